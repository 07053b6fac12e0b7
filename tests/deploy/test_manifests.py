"""No Docker engine or cluster runs here, so these files are checked against the product and each other."""

import json
import re

import pytest
import typer
import yaml

from herschel_stream.cli.app import app
from herschel_stream.local_broker import KAFKA_VERSION
from herschel_stream.worker import DRAIN_SECONDS
from tests.launching import ROOT

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
PODS = [
    document["spec"]["template"]["spec"]
    for document in yaml.safe_load_all((DEPLOY / "kubernetes/herschel-stream.yaml").read_text())
    if document["kind"] == "Deployment"
]


@pytest.mark.parametrize(
    "arguments",
    [SERVICES["worker"]["command"], SERVICES["monitor"]["command"], *(pod["containers"][0]["args"] for pod in PODS)],
)
def test_each_container_runs_a_command_that_parses(arguments):
    parsed = typer.main.get_command(app).commands[arguments[0]].make_context(arguments[0], arguments[1:])
    assert parsed.params["http"] == "0.0.0.0:8000"


def test_probes_use_the_served_port_and_a_worker_has_time_to_drain():
    for (container,) in (pod["containers"] for pod in PODS):
        assert container["ports"] == [{"name": "http", "containerPort": 8000}]
        assert {container[probe]["httpGet"]["path"] for probe in ("readinessProbe", "livenessProbe")} <= {
            "/healthz",
            "/metrics",
        }
    assert PODS[0]["terminationGracePeriodSeconds"] > DRAIN_SECONDS < int(SERVICES["worker"]["stop_grace_period"][:-1])


def test_compose_names_only_what_is_there():
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"
    assert SERVICES["worker"]["command"][2] in (DEPLOY / SERVICES["kafka"]["env_file"]).read_text()
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(
            (DEPLOY / volume.split(":")[0]).is_dir() for volume in service.get("volumes", []) if volume[0] == "."
        )
    dockerfile = (ROOT / SERVICES["worker"]["build"]["dockerfile"]).read_text()
    assert all((ROOT / name).exists() for name in re.findall(r"/source/([\w.]+)", dockerfile))


def test_the_dashboard_uses_the_provisioned_source():
    provisioning = DEPLOY / "grafana/provisioning"
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())["datasources"]
    panels = json.loads((provisioning / "dashboards/herschel-stream.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    assert source["url"].split("/")[2].split(":")[0] in SERVICES
