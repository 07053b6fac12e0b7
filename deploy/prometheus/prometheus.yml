global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [pipeline.rules.yml, flags.rules.yml]

scrape_configs:
  - job_name: herschel-worker
    dns_sd_configs:
      - {names: [worker], type: A, port: 8000}
  - job_name: herschel-monitor
    static_configs:
      - targets: ["monitor:8000"]
