import base64
import json
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import yaml
from prometheus_client import generate_latest

from edge.config.load import load
from edge.state import DeviceState, LiveState
from edge.web.metrics import registry_for
from tests.support.broker import free_port

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
CHART = ROOT / "helm/plc-edge"
SEARCH = os.pathsep.join([str(ROOT / ".tools/bin"), str(ROOT / ".tools/validators/bin"), os.environ["PATH"]])

each_value_set = pytest.mark.parametrize("values", sorted(path.stem for path in (HERE / "values").iterdir()))


def tool(name, *arguments, stdin=None, fails=False, env=None):
    program = shutil.which(name, path=SEARCH)
    assert program, f"{name} is missing; `make test-deploy` installs it"
    done = subprocess.run(
        [program, *arguments], input=stdin, text=True, capture_output=True, env=os.environ | (env or {})
    )
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stderr if fails else done.stdout


@cache
def render(values):
    return tool("helm", "template", "line", CHART, "-f", HERE / f"values/{values}.yaml")


def objects(values, kind):
    return [each for each in yaml.safe_load_all(render(values)) if each and each["kind"] == kind]


def pod(values):
    return objects(values, "StatefulSet")[0]["spec"]["template"]["spec"]


def mount(values, directory):
    config = objects(values, "ConfigMap")[0]
    for name, text in config["data"].items():
        (directory / name).write_text(text, encoding="utf-8")
    for name, text in config.get("binaryData", {}).items():
        (directory / name).write_bytes(base64.b64decode(text))
    return directory / "plc-edge.yaml"


def checked(values, directory):
    variables = {each["name"]: each.get("value", "given") for each in pod(values)["containers"][0]["env"]}
    output = tool(sys.executable, "-m", "edge", "check", mount(values, directory), "--json", env=variables)
    return json.loads(output)["devices"]


@each_value_set
def test_the_chart_lints(values):
    assert "0 chart(s) failed" in tool(
        "helm", "lint", "--strict", CHART, "-f", HERE / f"values/{values}.yaml"
    )


@each_value_set
def test_manifests_match_the_kubernetes_schemas(values, tmp_path):
    (tmp_path / "all.yaml").write_text(render(values), encoding="utf-8")
    report = tool("kubernetes-validate", "--strict", "-k", "1.33", tmp_path / "all.yaml")
    assert "statefulset/line-plc-edge" in report.lower()


@each_value_set
def test_the_rendered_configuration_passes_check(values, tmp_path):
    assert all(device["tags"] for device in checked(values, tmp_path))


def test_addresses_and_tag_lists_survive_helm(tmp_path):
    devices = {device["name"]: device["tags"] for device in checked("plant", tmp_path)}
    assert [(tag["address"], tag["max"]) for tag in devices["washer"]] == [
        ("04033", None),
        ("09000", 20000000),
    ]
    assert devices["プレス"][0]["description"] == "{{ not a template }}"
    assert devices["press-2"][0]["name"] == "油温"


async def test_the_default_values_are_a_working_demo(plant):
    assert [each["name"] for each in pod("default")["containers"]] == ["plc-edge", "simulator", "broker"]
    path = mount("default", plant.directory)
    path.write_text(re.sub(r"(tcp://127.0.0.1:)\d+", lambda m: f"{m[1]}{free_port()}", path.read_text()))
    here = {
        "PLC_EDGE_MQTT__URL": plant.broker.url,
        "PLC_EDGE_HTTP__LISTEN": "off",
        "PLC_EDGE_DATA_DIR": str(plant.directory / "data"),
        "PLC_EDGE_SHARD": "line-plc-edge-0",
    }
    await plant.spawn("simulate", path)
    await plant.spawn("run", path, env=here)
    data = await plant.mqtt.wait("plc/line/press/data", lambda data: data["values"].get("oil_temp"))
    assert 38 <= data["values"]["oil_temp"] <= 55


def test_every_container_meets_the_restricted_profile():
    assert pod("default")["securityContext"]["runAsNonRoot"]
    assert pod("default")["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    for container in pod("default")["containers"]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_a_serial_port_comes_with_the_rights_to_open_it():
    assert pod("serial")["securityContext"]["supplementalGroups"] == [20]
    context = pod("serial")["containers"][0]["securityContext"]
    assert context["privileged"] and "allowPrivilegeEscalation" not in context


def test_a_listener_reaches_the_pod_of_its_shard_with_the_address_of_the_plc():
    assert objects("plant", "StatefulSet")[0]["spec"]["replicas"] == 3
    service = objects("plant", "Service")[1]["spec"]
    assert service["selector"]["statefulset.kubernetes.io/pod-name"] == "line-plc-edge-1"
    assert service["externalTrafficPolicy"] == "Local"


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (
            "config: {devices: [{name: a, protocol: sharp-jw, link: x, tags: [{name: a, address: 04033}]}]}",
            "address",
        ),
        ("config: {devices: [{name: a, protocol: cpl, link: x}]}", "mqtt.url"),
        ("config: {mqtt: {url: 'mqtt://b', password: x}}", "existingSecret"),
        ("listeners: [{name: a, port: 1, shard: 1}]", "shard 1"),
        ("config: {mqtt: {url: ['mqtt://b:1', 'mqtt://u:x@b']}}", "existingSecret"),
        ('tagLists: {a.csv: "n\\0a\\0"}', "tagListsBase64"),
        ("replicas: 2", "replicas"),
    ],
)
def test_wrong_values_are_refused(values, cause):
    assert cause in tool("helm", "template", "line", CHART, "-f", "-", stdin=values, fails=True)


def test_the_alert_rules_fire_when_they_should(tmp_path):
    assert "SUCCESS" in tool("promtool", "test", "rules", HERE / "alerts.test.yaml")
    rules = yaml.safe_dump(objects("plant", "PrometheusRule")[0]["spec"])
    assert ".+" not in rules
    (tmp_path / "rules.yaml").write_text(rules)
    assert "6 rules found" in tool("promtool", "check", "rules", tmp_path / "rules.yaml")


def test_metrics_follow_the_naming_rules_and_all_that_alerts_and_panels_use_exist():
    devices = load(ROOT / "examples/compose/plc-edge.yaml").devices
    metrics = generate_latest(
        registry_for(LiveState("n", devices={d.name: DeviceState(d) for d in devices}))
    ).decode()
    tool("promtool", "check", "metrics", stdin=metrics)
    dashboard = objects("plant", "ConfigMap")[1]["data"]["plc-edge.json"]
    assert json.loads(dashboard)["panels"]
    used = set(re.findall(r"plc_edge_\w+", dashboard + (CHART / "files/alerts.yaml").read_text()))
    assert used <= set(re.findall(r"^plc_edge_\w+", metrics, re.MULTILINE))


def test_the_dockerfile_lints():
    assert tool("hadolint", ROOT / "Dockerfile") == ""
