import json
import math
import subprocess
from urllib.parse import urlencode

import pytest
import yaml

from herschel_stream import catalogue
from herschel_stream.local_broker import free_port
from tests.launching import ROOT, fetch
from tests.passes import make_pass, until

FOLDER = ROOT / "deploy/prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/provisioning/dashboards/herschel-stream.json").read_text())


@pytest.mark.parametrize("name", catalogue.FILES)
def test_the_docs_and_the_rules_are_those_of_the_catalogue(name):
    assert (ROOT / name).read_text(encoding="utf-8") == catalogue.FILES[name](), "run `make catalogue`"


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules rules.test.yml", "check metrics"])
def test_promtool_passes(program, mixed_pass, arguments):
    metrics = (mixed_pass.oracle / "_runs/metrics.prom").read_text()
    done = subprocess.run(
        [program("promtool"), *arguments.split()], cwd=FOLDER, input=metrics, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(line.startswith(("#", "herschel_")) for line in metrics.splitlines())


@pytest.fixture
def prometheus(program, tmp_path):
    """Starts a real Prometheus with our configuration, on one target. Gives a function that queries it."""
    started, address = [], f"127.0.0.1:{free_port()}"

    def query(expression):
        try:
            status, body = fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        except OSError:
            return []
        return json.loads(body)["data"]["result"] if status == 200 else []

    def start(target):
        settings = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
        settings["rule_files"] = [str(FOLDER / name) for name in settings["rule_files"]]
        settings["scrape_configs"] = [{"job_name": "herschel-worker", "static_configs": [{"targets": [target]}]}]
        (path := tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
        options = f"--config.file={path}", f"--storage.tsdb.path={tmp_path}/data", f"--web.listen-address={address}"
        started.append(subprocess.Popen([program("prometheus"), *options], stderr=subprocess.DEVNULL))
        return query

    yield start
    for server in started:
        server.kill()
        server.wait()


def test_the_alert_fires_before_the_observation_ends_and_every_panel_has_data(
    broker, topology, prometheus, launch, cli, tmp_path
):
    faulty, store = (
        make_pass(tmp_path, ["HifiPointModeDBS", "SpireFtsLow"], faults=["mixer-current"]),
        tmp_path / "store",
    )
    topology.write_text(topology.read_text().replace("observation: 8", "observation: 300"))
    common = "--broker", broker.address, "--topology", topology
    worker = launch("worker", *common, "--out", store, "--http", "127.0.0.1:0")
    query = prometheus(worker.url[7:-1])
    assert cli("replay", faulty.path, *common, "--as-live", "--speed", 10, "--to", 1.7e9 + 20)[0] == 0
    until(lambda: query('ALERTS{alertname="HerschelFpuMixerCurrent", alertstate="firing"}'), every=0.3)
    assert not list(store.glob("*/manifest.json"))
    assert cli("replay", faulty.path, *common, "--from", 1.7e9 + 20)[0] == 0
    faulty.wait_for(store)
    for expression in (target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]):
        assert until(lambda e=expression: [one for one in query(e) if math.isfinite(float(one["value"][1]))], 30, 0.3)
