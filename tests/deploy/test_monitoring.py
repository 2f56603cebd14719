import json
import re

import yaml
from prometheus_client import generate_latest

from edge.config.load import load
from edge.state import DeviceState, LiveState, OutputState
from edge.web.metrics import registry_for
from tests.deploy.chart import CHART, HERE, ROOT, each_helm, example, tool


def test_the_alert_rules_fire_when_they_should():
    assert "SUCCESS" in tool("promtool", "test", "rules", HERE / "alerts.test.yaml")


@each_helm
def test_a_release_alerts_on_its_own_pods_and_on_a_missing_shard(helm, tmp_path):
    rules = yaml.safe_dump(example(helm, "plant").all("PrometheusRule")[0]["spec"])
    assert "=~" not in rules
    (tmp_path / "rules.yaml").write_text(rules)
    own = {"job": "line-plc-edge", "namespace": "default"}
    series = [
        {"series": f'up{{job="line-plc-edge", namespace="default", instance="{n}"}}', "values": values}
        for n, values in enumerate(["1+0x20", "1+0x20", "1+0x5 stale"])
    ]
    summary = "A connector is missing from the targets of Prometheus, so its devices may not be polled."
    alert = {"exp_labels": own | {"severity": "critical"}, "exp_annotations": {"summary": summary}}
    cases = [
        {"eval_time": at, "alertname": "PlcEdgeMissing", "exp_alerts": alerts}
        for at, alerts in (("5m", []), ("10m", [alert]))
    ]
    test = {"interval": "1m", "input_series": series, "alert_rule_test": cases}
    (tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": ["rules.yaml"], "tests": [test]}))
    assert "SUCCESS" in tool("promtool", "test", "rules", tmp_path / "test.yaml")


def test_metrics_follow_the_naming_rules_and_all_that_alerts_and_panels_use_exist():
    devices = load(ROOT / "examples/compose/plc-edge.yaml").devices
    metrics = generate_latest(
        registry_for(
            LiveState("n", devices={d.name: DeviceState(d) for d in devices}, outputs={"main": OutputState()})
        )
    ).decode()
    tool("promtool", "check", "metrics", stdin=metrics)
    dashboard = example("helm4", "plant").one("ConfigMap", "line-plc-edge-dashboard")["data"]["plc-edge.json"]
    assert json.loads(dashboard)["panels"]
    used = set(re.findall(r"plc_edge_\w+", dashboard + (CHART / "files/alerts.yaml").read_text()))
    assert used <= set(re.findall(r"^plc_edge_\w+", metrics, re.MULTILINE))
