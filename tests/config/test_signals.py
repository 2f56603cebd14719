"""What `check` refuses about pulses, watchdogs, records, `bits` and `null_values`."""

import pytest
import yaml

from edge.config.load import load
from edge.config.problems import ConfigError
from tests.support.virtual import device_of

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
        (
            record() | {"watchdog": {"tag": "ack", "every": "1s"}},
            "watchdog ack .* shares it with the ack ack",
        ),
        ({"watchdog": {"tag": "input", "every": "1s"}}, "cannot be written"),
        ({"watchdog": {"tag": "text", "every": "1s"}}, "must be a bool or an unscaled number"),
        ({"watchdog": {"tag": "flag", "every": "1s", "output": "cloud"}}, "cloud"),
        (record() | {"watchdog": {"tag": "part_of_count"}}, "shares it with the trigger count"),
        ({"tags": [*TAGS, {"name": "t", "address": "DT5", "deadband": 1}]} | record(ack="t"), "a deadband"),
        (tag(min=3, max=3) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (tag(max=1, null_values=[0, 1]) | {"watchdog": {"tag": "t"}}, "t has no room to count"),
        (tag(max=2, null_values=[0, 1]) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (tag(min=0.5, max=1.5) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (tag(min=65535) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (tag(type="int16", min=-9, max=-1) | {"watchdog": {"tag": "t"}}, "no room to count"),
        (
            tag(address="AO6.0", min=4095) | {"protocol": "savenet", "watchdog": {"tag": "t"}},
            "no room to count",
        ),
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


@pytest.mark.parametrize(
    ("keys", "held", "expected"),
    [
        ({"address": "R0"}, None, [True, False, True]),
        ({}, 65534, [65535, 0, 1]),
        ({}, None, [0, 1, 2]),
        ({"type": "int16"}, -5, [0, 1, 2]),
        ({"type": "uint64"}, 2**64 - 2, [2**64 - 1, 0, 1]),
        ({"type": "float32"}, 32766.5, [32767, 0, 1]),
        ({"bits": "4-5"}, 2, [3, 0, 1]),
        ({"min": 1, "max": 3}, 9, [1, 2, 3, 1]),
        ({"max": 3, "null_values": [0, 3]}, 1, [2, 1, 2]),
        ({"type": "bcd16", "null_values": [0x9999]}, 9997, [9998, 0, 1]),
        ({"address": "AO6.0"}, 4094, [4095, 0, 1]),
        ({"address": "AO6.0"}, 5000, [0, 1]),
        ({"address": "70Ch", "bits": "8-15"}, 14, [15, 0, 1]),
    ],
)
def test_a_watchdog_counts_through_what_its_tag_and_its_driver_accept(keys, held, expected):
    protocol = "savenet" if keys.get("address") in ("AO6.0", "70Ch") else "mewtocol"
    watchdog = device_of(tag(**keys)["tags"], protocol=protocol, watchdog={"tag": "t"}).watchdog
    written = [held := watchdog.after(held) for _ in expected]
    assert list(map(repr, written)) == list(map(repr, expected))


@pytest.mark.parametrize(("trigger", "warned"), [({}, True), ({"bits": "0-11"}, False)])
def test_an_ack_whose_address_cannot_hold_the_trigger_is_warned_of(tmp_path, trigger, warned):
    tags = [{"name": "count", "address": "CNT2.1"} | trigger, {"name": "ack", "address": "AO6.0"}]
    device = {"name": "d", "protocol": "savenet", "link": "tcp://127.0.0.1:1", "tags": tags}
    device |= record(tags=["count"])
    (path := tmp_path / "c.yaml").write_text(
        yaml.safe_dump({"node": "n", "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": [device]})
    )
    words = "the ack ack cannot hold every value of the trigger count, since AO6.0 takes a raw value from 0"
    for config in (first := load(path), load(path, running=first)):
        assert [words in each.message for each in config.warnings] == [True] * warned
