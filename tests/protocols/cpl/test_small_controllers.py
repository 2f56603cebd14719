"""What the SDC15/35/36, CMQ-V and AUR355 do differently from a DMC50, and slow replies on a line."""

import asyncio

import pytest
import yaml

from edge.config.load import load
from edge.protocols.cpl.frames import Station
from tests.support.virtual import device_of, polling, virtual_time

LINE = "serial:///dev/x"


def word(address, name="sp", **keys):
    return {"name": name, "address": address, "type": "int16", **keys}


def warnings_for(tmp_path, tags, **keys):
    device = {"name": "d", "protocol": "cpl", "link": LINE, "tags": tags, **keys}
    path = tmp_path / "c.yaml"
    path.write_text(yaml.safe_dump({"node": "n", "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": [device]}))
    return [warning.message for warning in load(path).warnings]


@pytest.mark.parametrize("delay", [1.3, 2.95])
@virtual_time
async def test_a_reply_that_comes_within_three_seconds_never_passes_for_another_tags(delay):
    tags = [word("1001W", "flow"), word("2001W", "limit")]
    async with polling(device_of(tags, protocol="cpl", link=LINE, timeout="500ms", scan="100ms")) as rig:
        rig.set("1001W", 11, "int16")
        rig.set("2001W", 22, "int16")
        rig.latency = 0.45  # so that the late reply finds a request waiting, and is its only answer so far
        await asyncio.sleep(10)
        late = [delay]
        rig.tamper = lambda request, reply: [(late.pop(), reply)] if late and b"1001W" in request else None
        await asyncio.sleep(20)
    assert rig.history("flow") == [11, "timeout", 11]
    assert rig.history("limit") == [22]


def test_a_quiet_time_that_is_too_short_for_a_slow_reply_is_warned_of(tmp_path):
    (warning,) = warnings_for(tmp_path, [word("1001W")], timeout="500ms", quiet="500ms")
    assert "less than the 3" in warning
    assert warnings_for(tmp_path, [word("1001W")], timeout="500ms") == []


@pytest.mark.parametrize("code", [41, 42, 43, 46, 48])
@pytest.mark.parametrize(("values", "status"), [({"a": 1}, "failed"), ({"a": 1, "b": 2}, "unknown")])
@virtual_time
async def test_one_refused_word_has_failed_but_of_two_one_may_be_written(code, values, status):
    tags = [word("1401W", "a", writable=True), word("1402W", "b", writable=True)]
    async with polling(device_of(tags, protocol="cpl", link=LINE, joint_writes=True)) as rig:
        refusal = [(0.01, Station(1).frame(b"%d" % code))]
        rig.tamper = lambda request, reply: refusal if b"WS" in request else None
        await asyncio.sleep(5)
        outcome = await rig.command("write", {"values": values})
    assert (outcome.status, outcome.code) == (status, "refused")
    assert f"end code {code}" in outcome.message and "manual" not in outcome.message


@pytest.mark.parametrize(
    ("address", "model", "ram"),
    [
        ("16657W", "SDC15", "273W"),
        ("31243W", "SDC15", "14859W"),
        ("4001W", "CMQ-V", "1001W"),
        ("5399W", "CMQ-V", "2399W"),
    ],
)
def test_a_writable_tag_in_eeprom_is_warned_of_with_its_ram_address(tmp_path, address, model, ram):
    (warning,) = warnings_for(tmp_path, [word(address, writable=True)])
    assert all(part in warning for part in ("tag sp", address, model, "EEPROM", f"RAM address {ram}"))


def test_many_tags_in_eeprom_make_one_warning(tmp_path):
    (warning,) = warnings_for(tmp_path, [word("29696W", writable=True, count=8)])
    assert "7 more" in warning


def test_ram_read_only_tags_and_a_dmc50s_variables_are_not_warned_of(tmp_path):
    tags = [word(f"{cell}W", f"t{cell}", writable=True) for cell in (4000, 5400, 16656, 31244)]
    tags += [word("16657W"), word("00004200", "variable", type="int32", writable=True)]
    assert warnings_for(tmp_path, tags) == []
