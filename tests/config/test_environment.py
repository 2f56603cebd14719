"""How variables combine with the file."""

import pytest
from pydantic_settings import EnvSettingsSource

from edge.config.environment import with_the_environment
from edge.config.load import load
from edge.config.problems import ConfigError

FILE = {"node": "n", "mqtt": {"url": "u", "tls": {"verify": True}}, "outputs": {"My-Cloud": {"url": "c"}}}
DEVICES = "devices: [{name: d, protocol: modbus, link: 'tcp://127.0.0.1:1', tags: [{name: a, address: HR0}]}]"


def test_pydantic_settings_reads_the_variables(monkeypatch):
    monkeypatch.setenv("PLC_EDGE_NODE", "from-us")
    monkeypatch.setattr(EnvSettingsSource, "_load_env_vars", lambda _: {"plc_edge_log__level": "debug"})
    assert with_the_environment(FILE) == FILE | {"log": {"level": "debug"}}


@pytest.mark.parametrize(
    ("variables", "changes"),
    [
        ({"plc_edge_Node": "Line-1"}, {"node": "Line-1"}),
        ({"PLC_EDGE_NODE": "", "PLC_EDGE_MQTT__URL": "", "PLC_EDGE_SPARKPLUG__GROUP": ""}, {}),
        ({"PLC_EDGE_DEVICES": "[]", "PLC_EDGE_SHARD": "1", "PLC_EDGE_MQTT_URL": "x", "NODE": "x"}, {}),
        ({"PLC_EDGE_MQTT__TLS__ALPN": "x"}, {"mqtt": {"url": "u", "tls": {"verify": True, "alpn": "x"}}}),
        ({"PLC_EDGE_OUTPUTS__MY_CLOUD__URL": "x"}, {"outputs": {"My-Cloud": {"url": "x"}}}),
        ({"PLC_EDGE_OUTPUTS__NEW__URL": "x"}, {"outputs": FILE["outputs"] | {"new": {"url": "x"}}}),
        ({"PLC_EDGE_READ_ONLY__X": "1"}, {"read_only": {"x": "1"}}),
        ({"PLC_EDGE_MQTT__URL": "x", "PLC_EDGE_MQTT": "whole"}, {"mqtt": {"url": "x"}}),
        (
            {"PLC_EDGE_MQTT__TLS__ALPN": "x", "PLC_EDGE_MQTT__TLS": "whole"},
            {"mqtt": {"url": "u", "tls": {"alpn": "x"}}},
        ),
    ],
)
def test_variables_lie_over_the_file(monkeypatch, variables, changes):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert with_the_environment(FILE) == FILE | changes


@pytest.mark.parametrize("text", ["null", "007", "1e3", "true", '"quoted"', "[1]", '{"url": "x"}', " {"])
@pytest.mark.parametrize("key", ["node", "mqtt", "mqtt__password", "outputs__a", "outputs__a__password"])
def test_a_value_stays_text(monkeypatch, key, text):
    monkeypatch.setenv(f"PLC_EDGE_{key.upper()}", text)
    value = with_the_environment({})
    for step in key.split("__"):
        value = value[step]
    assert value == text


def test_outputs_that_only_variables_define_come_in_the_order_of_their_names(monkeypatch):
    for name in "BCA":
        monkeypatch.setenv(f"PLC_EDGE_OUTPUTS__{name}__URL", "x")
    assert list(with_the_environment({})["outputs"]) == ["a", "b", "c"]


@pytest.mark.parametrize("key", ["MQTT", "MQTT__PASWORD", "MQTT__PASSWORD__X", "OUTPUTS__A", "NODE__X"])
def test_a_wrong_variable_is_an_error_that_does_not_show_its_value(tmp_path, monkeypatch, key):
    (tmp_path / "c.yaml").write_text(f"node: n\nmqtt: {{url: 'mqtt://127.0.0.1'}}\n{DEVICES}\n")
    monkeypatch.setenv(f"PLC_EDGE_{key}", '{"password": "hunter2"}')
    with pytest.raises(ConfigError) as caught:
        load(tmp_path / "c.yaml")
    assert "hunter2" not in str(caught.value)
