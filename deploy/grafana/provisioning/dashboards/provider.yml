apiVersion: 1
providers:
  - name: herschel-stream
    type: file
    options: {path: /etc/grafana/provisioning/dashboards}
