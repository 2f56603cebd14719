import pytest
import yaml
from click.testing import CliRunner

from edge.cli import main
from edge.config.load import load
from edge.config.outputs import outputs_of
from edge.config.problems import ConfigError
from edge.outputs.settings import PLATFORMS
from tests.support.platforms import KEY

DEVICE = {
    "name": "press",
    "protocol": "mewtocol",
    "link": "tcp://127.0.0.1:1",
    "tags": [{"name": "a", "address": "DT0", "writable": True}],
}
HERE, THERE = "mqtt://127.0.0.1:1883", "mqtts://cloud.example"
AWS, AZURE, BOARD = ({"url": THERE, "platform": name} for name in PLATFORMS)


def loaded(tmp_path, name="cloud", **output):
    config = {"node": "n", "mqtt": {"url": HERE}, "outputs": {name: output}, "devices": [DEVICE]}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config, allow_unicode=True), encoding="utf-8")
    return load(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ({"url": HERE, "commands": True}, "hears the same command topics"),
        ({"url": HERE, "prefix": "other", "client_id": "plc-edge-n"}, "same client id"),
        ({"url": THERE, "name": "main"}, "belongs to the output under mqtt"),
        ({"url": THERE, "devices": ["pres"]}, "did you mean 'press'"),
        ({"url": THERE, "comands": True}, "did you mean 'commands'"),
        ({"url": THERE, "format": "sparkplug"}, "sparkplug.group is needed"),
        ({"url": THERE, "format": "tags", "live_first": True}, "live_first cannot go with"),
        ({"url": THERE, "password": "s3cret"}, "needs a username"),
        ({"url": THERE, "proxy": "socks5://u:s3cret@127.0.0.1:1"}, "a proxy is http://"),
        ({"url": THERE, "platform": "aws"}, "aws-iot"),
        ({"url": THERE, "data_prefix": "$aws/rules/r"}, "belong to the broker"),
        ({**AWS, "url": "mqtt://cloud.example"}, "takes only TLS"),
        ({**AWS, "prefix": "a/b/c/d/e", "commands": True}, "8 forward slashes"),
        ({**AWS, "prefix": "油" * 82}, "bytes of UTF-8"),
        ({**AWS, "keepalive": "1h"}, "30 to 1200 seconds"),
        ({**AWS, "max_message": "256KiB"}, "128 KB"),
        ({**AWS, "client_id": "c" * 129}, "128 bytes"),
        ({**AWS, "data_prefix": "$aws/things/x"}, "belong to the broker"),
        ({**AZURE, "format": "tags"}, "not a general-purpose MQTT broker"),
        ({**AZURE, "version": "5"}, "v3.1.1"),
        ({**AZURE, "client_id": "ライン"}, "no device ID"),
        ({**AZURE, "password": "s3cret!"}, "neither a device's key"),
        ({**AZURE, "password": f"DeviceId=x;SharedAccessKey={KEY}", "client_id": "y"}, "is that of 'x'"),
        ({**BOARD, "format": "tags"}, "is no broker"),
        ({**BOARD, "prefix": "x"}, "its own topics"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(tmp_path, output, cause):
    with pytest.raises(ConfigError) as refusal:
        loaded(tmp_path, **output)
    assert cause in str(refusal.value) and "s3cret" not in str(refusal.value)


def test_an_added_output_has_its_own_client_id_no_commands_and_its_platforms_defaults(tmp_path):
    keys = {
        "url": f"{THERE}:443",
        "tls": {"cert_file": "c.pem"},
        "max_rate": 20,
        "data_prefix": "$aws/rules/r/a/b/c/d/e/f",
    }
    main_output, cloud = outputs_of(loaded(tmp_path, **AWS | keys).settings)
    assert (main_output.client_id, main_output.mqtt.commands, main_output.mqtt.max_rate) == (
        "plc-edge-n",
        True,
        None,
    )
    assert (cloud.client_id, cloud.mqtt.commands, cloud.mqtt.max_rate) == ("plc-edge-n-cloud", False, 20)
    assert (cloud.mqtt.max_message, cloud.mqtt.tls.alpn) == (131_072, "x-amzn-mqtt-ca")
    assert cloud.mqtt.tls.cert_file == tmp_path / "c.pem"


def test_the_environment_reaches_an_output_whatever_its_case_and_dashes(tmp_path, monkeypatch):
    monkeypatch.setenv("PLC_EDGE_OUTPUTS__MY_CLOUD__PASSWORD", "s3cret")
    config = loaded(tmp_path, "My-Cloud", url=THERE, username="u")
    assert config.settings.outputs["My-Cloud"].password.get_secret_value() == "s3cret" and not config.warnings


@pytest.mark.parametrize("platform", PLATFORMS)
def test_init_writes_a_start_for_each_platform_that_check_accepts(tmp_path, platform):
    path = str(tmp_path / "c.yaml")
    assert CliRunner().invoke(main, ["init", path, "--platform", platform]).exit_code == 0
    checked = CliRunner().invoke(main, ["check", path])
    assert checked.exit_code == 0 and "cannot be read here" in checked.output
