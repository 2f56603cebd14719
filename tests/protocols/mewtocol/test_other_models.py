"""Units that are no FP3 behind an ET-LAN unit: newer CPUs, temperature controllers and meters."""

import asyncio

import pytest
from click.testing import CliRunner

from edge.cli import main
from edge.config.load import load
from tests.protocols.mewtocol.wire import PLAIN, frame, lan
from tests.support.virtual import device_of, polling, virtual_time

SPEED = {"name": "speed", "address": "DT0"}


@pytest.mark.parametrize("reaction", ["silence", "error", "hang up"])
@virtual_time
async def test_however_a_plc_reacts_to_an_unwanted_header_the_error_names_the_setting(reaction):
    async with polling(device_of([SPEED])) as rig:

        def react(request, reply):
            if reaction == "hang up":
                rig.port.lose("the device closed the connection")
            return [(0.01, frame("%01!41") if reaction == "error" else b"")]

        rig.tamper = react
        await asyncio.sleep(10)
    message = rig.states["d"].last_error[1]
    assert "FP0H" in message and "set `framing: bare`" in message


@pytest.mark.parametrize(("keys", "earlier"), [({}, lan(frame("<01!61"))), ({"framing": "bare"}, b"")])
@virtual_time
async def test_the_header_is_not_blamed_if_the_unit_has_sent_one_or_we_send_none(keys, earlier):
    async with polling(device_of([SPEED], **keys)) as rig:
        replies = [earlier]
        rig.tamper = lambda request, reply: [(0.01, replies.pop() if replies else b"")]
        await asyncio.sleep(10)
    message = rig.states["d"].last_error[1]
    assert "no reply" in message and "framing" not in message


@pytest.mark.parametrize("own_tags", [False, True])
def test_the_starter_has_the_line_that_a_built_in_ethernet_port_needs(tmp_path, own_tags):
    path, tags = tmp_path / "c.yaml", tmp_path / "tags.csv"
    tags.write_text("name,address\nspeed,DT0\n")
    CliRunner().invoke(main, ["init", str(path), "--protocol", "mewtocol", *["--tags", str(tags)] * own_tags])
    text = path.read_text(encoding="utf-8")
    assert "FP0H, FP7 or FP-XH" in text and load(path).devices[0].driver.options.framing == "et-lan"
    path.write_text(text.replace("# framing:", "framing:").replace("# station: 1", "station: 3"), "utf-8")
    options = load(path).devices[0].driver.options
    assert (options.framing, options.station) == ("bare", 3)


@pytest.mark.parametrize(("reply", "connections"), [(b"%01$RD16\r", 1), (frame("%01$RD3412"), 2)])
@virtual_time
async def test_an_address_whose_reply_lacks_data_is_one_bad_tag_on_a_lasting_connection(reply, connections):
    async with polling(device_of([SPEED, {"name": "odd", "address": "DDT500"}], **PLAIN)) as rig:
        rig.set("DT0", 7)
        rig.tamper = lambda request, _: [(0.01, reply)] if b"RDD00500" in request else None
        await asyncio.sleep(30)
        assert (rig.opened, rig.history("speed"), rig.states["d"].online) == (connections, [7], True)
        assert [each.partition(":")[0] for each in rig.history("odd")] == ["refused"]
        rig.tamper = lambda request, reply: None
        await asyncio.sleep(5)
    assert rig.history("odd")[-1] == 0


@pytest.mark.parametrize(("values", "status"), [({"a": 1}, "failed"), ({"a": 1, "b": 2}, "unknown")])
@virtual_time
async def test_a_value_that_a_meter_refuses_has_failed_but_of_two_one_may_be_written(values, status):
    tags = [{"name": name, "address": f"DT{cell}", "writable": True} for cell, name in enumerate("ab")]
    async with polling(device_of(tags, **PLAIN)) as rig:
        rig.tamper = lambda request, reply: [(0.01, frame("%01!45"))] if b"#WD" in request else None
        outcome = await rig.command("write", {"values": values})
    assert outcome.status == status and "45: the value is outside the range" in outcome.message
