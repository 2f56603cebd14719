"""What `check` refuses about pulses, watchdogs, records, `bits` and `null_values`."""

import pytest
import yaml

from edge.config.load import load
from edge.config.problems import ConfigError

TAGS = [
    {"name": "count", "address": "DT0"},
    {"name": "ack", "address": "DT1"},
    {"name": "small", "address": "DT2", "type": "int16"},
    {"name": "limited", "address": "DT3", "max": 100},
    {"name": "part_of_count", "address": "DT0", "bits": "0-3"},
    {"name": "text", "address": "DT10", "type": "string", "length": 4},
    {"name": "input", "address": "X0"},
    {"name": "flag", "address": "R0"},
]


def record(**changes):
    return {"records": [{"name": "part", "trigger": "count", "tags": ["text"], "ack": "ack"} | changes]}


def tag(**keys):
    return {"tags": [{"name": "t", "address": "DT0"} | keys]}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (record(ack="small"), "the ack small cannot hold every value of the trigger count, such as 65535"),
        (record(ack="limited"), "cannot hold every value"),
        (record(ack="flag"), "cannot hold every value"),
        (record(ack="part_of_count"), "needs memory of its own"),
        (record(trigger="flag", ack="input"), "cannot be written"),
        (record(trigger="text"), "must be a bool or a number"),
        (record(tags=["txet"]), "no tag 'txet'"),
        ({"records": record()["records"] * 2}, "this name is taken"),
        (record() | {"watchdog": {"tag": "ack", "every": "1s"}}, "already written for a watchdog or an ack"),
        ({"watchdog": {"tag": "input", "every": "1s"}}, "cannot be written"),
        ({"watchdog": {"tag": "text", "every": "1s"}}, "must be a bool or an unscaled number"),
        ({"watchdog": {"tag": "flag", "every": "1s", "output": "cloud"}}, "cloud"),
        (record() | {"watchdog": {"tag": "part_of_count"}}, "which is a pulse or a trigger"),
        (tag(min=3, max=3) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (tag(writable=True, pulse="1s"), "only a writable bool can have a pulse"),
        (tag(address="R0", pulse="1s"), "only a writable bool can have a pulse"),
        (tag(bits="12-16"), "only the bits 0 to 15"),
        (tag(bits="4-7", type="float32"), "cannot go with float32"),
        (tag(null_values=[-1]), "which this uint16 never holds"),
        (tag(address="R0", null_values=[1]), "a bool cannot have null_values"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, keys, words):
    device = {"name": "d", "protocol": "mewtocol", "link": "tcp://127.0.0.1:1", "tags": TAGS} | keys
    (path := tmp_path / "c.yaml").write_text(
        yaml.safe_dump({"node": "n", "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": [device]})
    )
    with pytest.raises(ConfigError, match=words):
        load(path)
