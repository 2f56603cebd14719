"""Watchdogs and acks that share memory with other tags, and the drivers' warnings about them."""

import re

import pytest
import yaml

from edge.config.load import load
from edge.config.problems import ConfigError

PULSE = {"writable": True, "pulse": "1s"}
SETPOINT = {"writable": True, "type": "uint32"}


def tag(name, address, **keys):
    return {"name": name, "address": address} | keys


def watchdog(address, name="alive", **keys):
    return {"tags": [tag(name, address, **keys)], "watchdog": {"tag": name}}


def record(name, trigger, ack, value="DT99", **keys):
    count, member, done = f"{name}_count", f"{name}_value", f"{name}_ack"
    tags = [tag(count, trigger, **keys), tag(member, value, **keys), tag(done, ack, **keys)]
    return {"tags": tags, "records": [{"name": name, "trigger": count, "tags": [member], "ack": done}]}


def other(address, **keys):
    return {"tags": [tag("other", address, **keys)]}


def joined(one, two):
    return one | two | {key: one.get(key, []) + two.get(key, []) for key in ("tags", "records")}


@pytest.fixture
def warnings(tmp_path):
    """Of a first load, which a reload that uses its devices again must repeat."""

    def of(*devices, protocol="mewtocol", link="tcp://127.0.0.1:1", **settings):
        blocks = [
            {"name": f"d{number}", "protocol": protocol, "link": link} | keys
            for number, keys in enumerate(devices)
        ]
        document = {"node": "n", "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": blocks} | settings
        (path := tmp_path / "c.yaml").write_text(yaml.safe_dump(document))
        first = load(path)
        again = load(path, running=first)
        assert again.built == first.built and again.warnings == first.warnings
        return [each.message for each in first.warnings]

    return of


REFUSED_IN_ONE_DEVICE = [
    (record("a", "DT0", "DT1"), record("b", "DT2", "DT1"), "a_ack", "ack b_ack"),
    (watchdog("DT1.3"), record("b", "DT2", "DT1"), "alive", "ack b_ack"),
    (watchdog("DT2"), record("b", "DT2", "DT1"), "alive", "trigger b_count"),
    (watchdog("R10"), other("WR1.0", **PULSE), "alive", "pulse other"),
]
ALWAYS_LOADED = [
    (watchdog("DT11"), other("DT10", **SETPOINT), "alive", "writable tag other"),
    (watchdog("DT16"), other("DT15", **SETPOINT), "alive", "writable tag other"),
    (watchdog("DT15", type="uint32"), other("DT16.0", writable=True), "alive", "writable tag other"),
    (watchdog("DT15", type="uint32"), other("DT15", **SETPOINT), "alive", "writable tag other"),
    (watchdog("R10"), other("WR1", writable=True), "alive", "writable tag other"),
    (watchdog("DT99"), record("b", "DT2", "DT1"), "alive", "tag b_value"),
    (record("a", "DT0", "DT11"), other("DT10", **SETPOINT), "a_ack", "writable tag other"),
    (record("a", "DT0", "WR1"), other("R1F", **PULSE), "a_ack", "pulse other"),
    (record("a", "DT0", "DT1"), record("b", "DT1", "DT2"), "a_ack", "trigger b_count"),
    (record("a", "DT0", "DT1"), record("b", "DT2", "DT3", "DT1"), "a_ack", "tag b_value"),
]


@pytest.mark.parametrize(
    ("one", "two", "first", "second"),
    [*REFUSED_IN_ONE_DEVICE, *ALWAYS_LOADED, (watchdog("R10"), watchdog("WR1.0", "beat"), "alive", "beat")],
)
def test_an_overlap_between_devices_is_one_warning_that_names_both(warnings, one, two, first, second):
    (warning,) = warnings(one, two)
    assert all(part in warning for part in ("device d0:", f" {first} (", f" {second} (", "of device d1"))
    assert len(warnings(two, one)) == 1


@pytest.mark.parametrize(("one", "two", "first", "second"), ALWAYS_LOADED)
def test_within_a_device_what_has_always_loaded_is_a_warning(warnings, one, two, first, second):
    (warning,) = warnings(joined(one, two))
    assert f" {first} (" in warning and f" {second} (" in warning and "of device" not in warning


@pytest.mark.parametrize(
    ("one", "two", "first", "second"),
    [
        *REFUSED_IN_ONE_DEVICE,
        (record("a", "DT0", "DT0"), {}, "a_ack", "trigger a_count"),
        (record("a", "DT0", "DT99"), {}, "a_ack", "tag a_value"),
    ],
)
def test_within_a_device_the_rest_is_refused(warnings, one, two, first, second):
    with pytest.raises(ConfigError, match=f"{first} .* needs memory of its own.* {second} "):
        warnings(joined(one, two))


@pytest.mark.parametrize(
    ("protocol", "one", "two"),
    [
        (
            "micrex-sx",
            watchdog("g00001") | {"g_base": "0x800"},
            other("g00801", writable=True) | {"g_base": 0},
        ),
        ("savenet", watchdog("AO6.0"), other("70Ch", writable=True)),
        ("savenet", watchdog("DO7.0"), other("04Fh", writable=True)),
        ("sharp-jw", watchdog("04033"), other("A0403", writable=True)),
        ("sharp-jw", watchdog("09001"), other("F0:004000", type="uint16", writable=True)),
        ("cpl", watchdog("1001W", type="int16"), other("000003E9", **SETPOINT)),
        ("modbus", watchdog("HR100"), other("40101", writable=True)),
    ],
)
def test_two_names_of_one_place_overlap(warnings, protocol, one, two):
    assert ["shares it" in each for each in warnings(one, two, protocol=protocol)] == [True]


def test_an_overlap_that_only_an_alias_shows_is_a_warning(warnings):
    (warning,) = warnings(
        joined(watchdog("70Ch"), record("a", "DI1", "AO6.0", "DI2", bits="0-7")), protocol="savenet"
    )
    assert "alive" in warning and "a_ack" in warning


@pytest.mark.parametrize(
    "devices",
    [
        [joined(watchdog("DT0"), other("DT10", **SETPOINT)), other("DT11", writable=True)],
        [watchdog("DT0", writable=True)],
        [record("a", "DT0", "DT1", writable=True)],
        [watchdog("DT0"), other("DT0")],
        [watchdog("DT0"), other("LD0", writable=True)],
        [watchdog("DT12"), other("DT10", **SETPOINT)],
        [watchdog("R10"), other("R11", **PULSE)],
        [watchdog("DT0", bits="0-3"), other("DT0", bits="4-7", writable=True)],
        [record("a", "DT0", "DT1"), record("b", "DT0", "DT2")],
        [watchdog("DT0") | {"station": 1}, watchdog("DT0") | {"station": 2}],
    ],
)
def test_what_does_no_harm_gets_no_warning(warnings, devices):
    assert warnings(*devices) == []


@pytest.mark.parametrize(("pins", "count"), [((0, 1), 0), ((1, 1), 1), ((1, None), 1)])
def test_under_two_pins_one_serial_path_names_two_units(warnings, pins, count):
    devices = [watchdog("DT0") | ({} if pin is None else {"shard": pin}) for pin in pins]
    assert len(warnings(*devices, link="serial:///dev/none", shards=2)) == count


@pytest.mark.parametrize(
    ("device", "words"),
    [
        (watchdog("29696W", type="int16"), "alive is the watchdog, .* 28 hours, .* RAM address 13312W"),
        (watchdog("29696W", type="int16", writable=True), "28 hours"),
        (record("a", "1W", "29696W", "2W", type="int16"), "a_ack is an ack, .* for every record"),
    ],
)
def test_a_watchdog_or_an_ack_in_eeprom_is_warned_of(warnings, device, words):
    (warning,) = warnings(device, protocol="cpl")
    assert re.search(words, warning)


@pytest.mark.parametrize(
    ("device", "words"),
    [(watchdog("HR0"), "watchdog alive"), (record("a", "HR0", "HR1", "HR2"), "ack a_ack")],
)
def test_a_watchdog_or_an_ack_for_modbus_unit_0_is_warned_of(warnings, device, words):
    (warning,) = warnings(device | {"unit": 0}, other("HR0") | {"unit": 2}, protocol="modbus")
    assert "to every device" in warning and words in warning
