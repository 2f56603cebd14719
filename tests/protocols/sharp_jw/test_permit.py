import asyncio
from datetime import datetime

import pytest

from edge.links.channel import Channel
from edge.links.errors import Expired, NoReply, ReadOnly, Refused
from edge.links.line import Line, Timing
from edge.protocols.memory import Write
from edge.protocols.sharp_jw import clock, station
from edge.protocols.sharp_jw.frames import Permit
from edge.tasks import cancel
from edge.unit_memory import Fact
from tests.protocols.disk import Disk
from tests.protocols.shared_link import SharedLink, lose_reply
from tests.protocols.sharp_jw.wire import commands, reply, texts
from tests.support.bench import bench, make_driver
from tests.support.virtual import device_of, polling, virtual_time

DEBT = Fact([1, 0], "set the write-permit mode back from 1 to 0")


@pytest.fixture(params=["tcp", "udp"])
async def plc(request):
    async with bench("sharp-jw", request.param) as running:
        yield running


@pytest.fixture
async def impatient():
    async with bench("sharp-jw", timeout=0.25) as running:
        yield running


async def test_the_permit_mode_is_raised_for_a_write_and_put_back(plc):
    await plc.write("09000", 5)
    assert texts(plc.sent) == ["34 00 00 08 01 00 05", "f9 01", "34 00 00 08 01 00 05", "f9 00"]
    assert (plc.simulator.files[0][0x800], plc.simulator.permit) == (5, Permit.NOTHING)
    assert (plc.line.confirmed, plc.line.unsure) == (1, 0)


@pytest.mark.parametrize("mode", [Permit.DATA, Permit.EVERYTHING])
async def test_a_permit_mode_that_another_host_raised_is_left_alone(plc, mode):
    plc.simulator.permit = mode
    await plc.write("09000", 5)
    assert (commands(plc.sent), plc.simulator.permit) == ("34", mode)


async def test_the_permit_mode_is_put_back_after_a_refused_write(plc):
    del plc.simulator.buffers.numbered[1]
    with pytest.raises(Refused, match="48h"):
        await plc.write("BUF01:0", 5)
    assert (plc.simulator.permit, plc.line.confirmed, plc.line.unsure) == (Permit.NOTHING, 0, 0)


async def test_a_mode_that_will_not_rise_is_tried_only_once(plc):
    plc.reply_with(reply("34 10"), reply("f9 00 01"), reply("34 10"))
    with pytest.raises(Refused, match="10h"):
        await plc.write("09000", 5)
    assert commands(plc.sent) == "34 f9 34 f9"


async def test_a_write_whose_reply_is_lost_is_not_repeated_and_the_mode_is_put_back(impatient):
    impatient.reply_with(reply("34 10"), reply("f9 00 01"), None)
    with pytest.raises(NoReply):
        await impatient.write("09000", 5)
    assert commands(impatient.sent) == "34 f9 34 f9"
    assert (impatient.simulator.permit, impatient.line.unsure) == (Permit.NOTHING, 1)


async def test_a_raise_whose_reply_is_lost_is_undone_and_nothing_is_written(impatient):
    impatient.reply_with(reply("34 10"), None)
    with pytest.raises(NoReply):
        await impatient.write("09000", 5)
    assert commands(impatient.sent) == "34 f9 f9"
    assert (impatient.simulator.permit, impatient.line.unsure) == (Permit.NOTHING, 0)


@pytest.mark.parametrize(("meanwhile", "finally_"), [(Permit.DATA, Permit.NOTHING), (Permit.EVERYTHING,) * 2])
async def test_a_failure_to_put_the_mode_back_spares_the_write_and_is_mended_later(
    plc, caplog, meanwhile, finally_
):
    plc.reply_with(reply("34 10"), reply("f9 00 01"), reply("34 00 00 0008 0100"), reply("f9 0f"))
    await plc.write("09000", 5)
    assert "may be left in write-permit mode 1" in caplog.text
    plc.simulator.permit = meanwhile
    await plc.driver.settle(plc.line)
    assert plc.simulator.permit is finally_
    plc.sent.clear()
    await plc.driver.settle(plc.line)
    assert plc.sent == []


@pytest.mark.parametrize(
    ("settings", "error"), [({}, ReadOnly), ({"read_only": False, "deadline": 0}, Expired)]
)
async def test_a_write_that_is_held_back_never_touches_the_mode(plc, settings, error):
    channel = Channel(plc.driver.link, lambda _, __, data: plc.sent.append(data))
    plc.line = Line(channel, Timing(), **settings)
    with pytest.raises(error):
        await plc.write("09000", 5)
    await channel.close()
    assert plc.sent == []


async def test_the_debt_is_on_the_disk_before_the_mode_is_raised(plc):
    disk, seen = Disk(plc.line), []

    async def note(request, replies):
        seen.append(dict(disk.safe))
        return replies

    plc.server.intercept = note
    await plc.write("09000", 5)
    assert (seen[:2], plc.line.memory.facts) == ([{}, {"sharp.permit": DEBT}], {})


@pytest.mark.parametrize("fault", ["full", "slow"])
async def test_a_disk_that_does_not_take_the_debt_fails_the_write_and_leaves_the_mode(
    plc, monkeypatch, fault
):
    monkeypatch.setattr(station, "_DISK_PATIENCE", 0.01)
    Disk(plc.line, fault)
    with pytest.raises(Refused, match=f"not raised.*data_dir.*{fault}"):
        await asyncio.wait_for(plc.write("09000", 5), 5)
    assert (commands(plc.sent), plc.line.memory.facts) == ("34", {})
    assert (plc.line.confirmed, plc.line.unsure) == (0, 0)
    await plc.act("stop")
    assert not plc.simulator.running


async def test_a_restore_puts_back_the_mode_that_a_killed_restore_found(plc):
    plc.simulator.running, plc.simulator.permit = False, Permit.EVERYTHING
    plc.line.memory.set("sharp.permit", [2, 0], owed="something")
    async with plc.driver.program().unlocked(plc.line):
        assert plc.simulator.permit is Permit.EVERYTHING
    assert (plc.simulator.permit, plc.line.memory.facts) == (Permit.NOTHING, {})


@pytest.mark.parametrize("tags", [[{"name": "a", "address": "09000"}], []])
@virtual_time
async def test_under_read_only_the_mode_is_left_and_the_debt_shows_until_it_is_void(tags):
    rings = [{"name": "parts", "number": 0, "record_length": 2}]
    async with polling(device_of(tags, protocol="sharp-jw", rings=rings), read_only=True) as rig:
        plc, state = rig.simulators["d"], rig.states["d"]
        plc.permit, state.memory.facts["sharp.permit"] = Permit.DATA, DEBT
        await asyncio.sleep(5)
        assert (plc.permit, state.online, state.memory.facts) == (Permit.DATA, True, {"sharp.permit": DEBT})
        assert "set back to 0 when read_only is switched off" in state.last_error[1]
        plc.permit = Permit.NOTHING
        await asyncio.sleep(2)
        assert state.memory.facts == {} and "f9" not in commands(rig.requests)


def at_the_raise(plc, act):
    async def intercept(request, replies):
        if texts([request]) == ["f9 01"]:
            act()
        return replies

    plc.server.intercept = intercept


@pytest.mark.parametrize("fault", ["full", "slow"])
async def test_a_pulse_is_cleared_though_the_disk_does_not_take_the_debt(plc, monkeypatch, fault):
    monkeypatch.setattr(station, "_DISK_PATIENCE", None)
    Disk(plc.line, fault)
    plc.line.is_clearing, plc.simulator.files[0][0x800], owed = True, 1, []
    at_the_raise(plc, lambda: owed.append(dict(plc.line.memory.facts)))
    await asyncio.wait_for(plc.write("09000.0", False), 5)
    assert (plc.simulator.files[0][0x800], plc.simulator.permit) == (0, Permit.NOTHING)
    assert (owed, plc.line.memory.facts) == ([{"sharp.permit": DEBT}], {})


async def test_a_byte_is_read_again_after_the_mode_is_raised(plc):
    at_the_raise(plc, lambda: plc.simulator.files[0].__setitem__(0x800, 0x80))
    place = plc.driver.parse_address("09000")
    await plc.driver.write(plc.line, [Write(place.area, place.cell, b"\x05", b"\x0f")])
    assert (plc.simulator.files[0][0x800], commands(plc.sent)) == (0x85, "24 34 f9 24 34 f9")


async def test_the_clock_is_set_to_the_time_after_the_mode_is_raised(plc, monkeypatch):
    now = [datetime.fromisoformat("2026-03-01T08:30:00")]
    monkeypatch.setattr(clock, "local_now", lambda: now[-1])
    at_the_raise(plc, lambda: now.append(now[0].replace(second=2)))
    assert await plc.act("set_clock") == {"time": "2026-03-01T08:30:02"}


@pytest.mark.parametrize("other", ["settle", "write"])
async def test_other_work_after_an_unanswered_raise_leaves_the_debt(impatient, other):
    plc, owed = impatient, []

    async def come_in():
        plc.simulator.permit = Permit.NOTHING  # as if the raise had not arrived
        await (plc.write("09001", 1) if other == "write" else make_driver("sharp-jw").settle(plc.line))
        at_the_raise(plc, lambda: owed.append(dict(plc.line.memory.facts)))

    SharedLink(plc, come_in)
    lose_reply(plc, 2)
    await plc.write("09000", 5)
    assert (owed, plc.line.memory.facts) == ([{"sharp.permit": DEBT}], {})
    assert (plc.simulator.files[0][0x800], plc.simulator.permit) == (5, Permit.NOTHING)


async def test_the_link_is_released_while_a_write_waits_for_a_slow_disk(plc, monkeypatch):
    monkeypatch.setattr(station, "_DISK_PATIENCE", None)
    Disk(plc.line, "slow")
    link = SharedLink(plc)
    writing = asyncio.create_task(plc.write("09000", 5))
    await asyncio.wait_for(link.released.wait(), 5)
    await cancel(writing)
    assert plc.line.memory.facts == {}


@pytest.mark.parametrize(("frames", "sent"), [(1, "34"), (2, "34 f9 f9")], ids=["before", "after"])
async def test_a_write_that_a_reload_holds_back_leaves_the_mode_as_it_was(plc, frames, sent):
    async def reload(request, replies):
        plc.line.read_only = len(plc.sent) >= frames
        return replies

    plc.server.intercept = reload
    with pytest.raises(ReadOnly):
        await plc.write("09000", 5)
    assert (commands(plc.sent), plc.line.memory.facts) == (sent, {})
