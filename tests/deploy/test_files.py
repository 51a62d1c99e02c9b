"""Static checks of deploy/: schemas, the tools' own checkers, and agreement with the product."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from lpvstream_services import config
from lpvstream_services.dashboard import metrics
from lpvstream_services.service.shards import Shard
from support.published import Site, healthy

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = {
    (manifest["kind"], manifest["metadata"]["name"]): manifest
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text())
}
WORKLOADS = [MANIFESTS["StatefulSet", "lpvstream"], MANIFESTS["Deployment", "lpvstream-dashboard"]]
IMAGE = "lpvstream:" + tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def check(program, *words):
    """Run a checker, and return what it printed."""
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    done = subprocess.run([program, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


def grafana_queries():
    panels = json.loads((DEPLOY / "grafana" / "lpvstream.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    return [query.replace("$plant", ".*").replace("$__rate_interval", "1m") for query in queries]


def test_compose_file_fits_its_schema():
    check(
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        DEPLOY / "compose.yaml",
    )


@pytest.mark.parametrize("name", COMPOSE["services"])
def test_compose_publishes_on_loopback_and_mounts_what_exists(name):
    service = COMPOSE["services"][name]
    assert all(port.startswith("127.0.0.1:") for port in service["ports"])
    for source in (volume.partition(":")[0] for volume in service["volumes"]):
        assert source in COMPOSE["volumes"] or (DEPLOY / source).exists()


def test_compose_configuration_loads_and_keeps_its_state_on_the_volume():
    service, settings = COMPOSE["services"]["lpvstream"], config.load(DEPLOY / "lpvstream.toml")
    assert service["image"] == IMAGE
    assert f"lpvstream:{settings.state_dir.parent}" in service["volumes"]
    assert settings.broker.host in COMPOSE["services"]
    assert settings.broker.password_env in service["environment"]


def test_dockerfile_copies_what_exists_and_does_not_run_as_root():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line]
    sources = [
        source for line in lines if line[0] == "COPY" and "--from" not in line[1] for source in line[1:-1]
    ]
    admitted = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert sources and all((ROOT / source).exists() and f"!{source}" in admitted for source in sources)
    (user,) = (line[1] for line in lines if line[0] == "USER")
    assert int(user.partition(":")[0]) > 0  # a number, as Kubernetes' runAsNonRoot needs


@pytest.mark.parametrize("version", ["1.28", "1.34"])
@pytest.mark.parametrize("key", MANIFESTS, ids="-".join)
def test_manifests_fit_the_kubernetes_schemas(key, version):
    assert kubernetes_validate.validate(MANIFESTS[key], version, strict=True) == version


@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda workload: workload["kind"])
def test_pods_are_selected_and_their_configuration_loads(workload):
    pod = workload["spec"]["template"]
    service = MANIFESTS["Service", workload["metadata"]["name"]]
    assert (
        pod["metadata"]["labels"]
        == workload["spec"]["selector"]["matchLabels"]
        == service["spec"]["selector"]
    )

    (container,) = pod["spec"]["containers"]
    command, path = container["args"][:2]
    text = MANIFESTS["ConfigMap", "lpvstream"]["data"][Path(path).name]
    settings = config.parse(tomllib.loads(text), Path(path).parent, need_plants=command == "serve")
    assert container["image"] == IMAGE
    assert settings.http_listen.endswith(f":{container['ports'][0]['containerPort']}")
    assert settings.broker.password_env in [variable["name"] for variable in container["env"]]


def test_there_is_one_pod_for_each_shard():
    spec = MANIFESTS["StatefulSet", "lpvstream"]["spec"]
    flag, share = spec["template"]["spec"]["containers"][0]["args"][2:]
    assert flag == "--shard"
    for pod in range(spec["replicas"]):
        assert Shard.parse(share.replace("$(POD_INDEX)", str(pod))) == (pod, spec["replicas"])


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "lpvstream.service"
    shipped = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(shipped.replace("/opt/lpvstream/bin", str(Path(sys.executable).parent)))
    assert unit.name not in check("systemd-analyze", "verify", "--man=no", unit)  # it only warns of a bad key


def test_alerts_and_panels_use_metrics_and_labels_that_exist():
    site = Site()
    site.publish("pump", **healthy())
    site.publish("_service", a={"state": "online"})
    exported = metrics.Scrape(site.fleet, None).text().decode()
    queries = " ".join([*grafana_queries(), (DEPLOY / "prometheus" / "alerts.yml").read_text()])
    names = set(re.findall(r"lpvstream_\w+", queries))
    assert names and names <= set(re.findall(r"^\w+", exported, re.MULTILINE))
    for label, values in re.findall(r'(condition|state|kind)=~?"(.*?)"', queries):
        assert all(f'{label}="{value}"' in exported for value in values.split("|"))


def test_prometheus_accepts_its_configuration_and_the_panels_queries(tmp_path):
    assert "9 rules found" in check("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    rules = [{"record": f"panel{i}", "expr": query} for i, query in enumerate(grafana_queries())]
    (tmp_path / "panels.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    assert f"{len(rules)} rules found" in check("promtool", "check", "rules", tmp_path / "panels.yml")


def test_alerts_fire_when_they_should():
    assert "SUCCESS" in check("promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml"))
