"""Several devices on one gateway, and work that comes in between the frames of other work."""

import asyncio
import json
from dataclasses import replace

import pytest

from edge.links.errors import NoReply, ReadOnly, Refused
from edge.protocols.savenet import halt, layout
from edge.protocols.savenet.frames import frame
from edge.tasks import cancel
from edge.unit_memory import Fact, UnitMemory
from tests.protocols.disk import Disk
from tests.protocols.savenet.conftest import TERMINALS
from tests.protocols.savenet.test_driver import changes, faults, get
from tests.protocols.shared_link import SharedLink, lose_reply
from tests.support.bench import make_driver


def share(*benches):
    for each in benches:
        each.driver.share_unit([one.driver for one in benches])


@pytest.fixture
def other(gateway):
    """A second device on the gateway, with no autostart and no terminals."""
    second = replace(gateway, driver=make_driver("savenet"))
    share(second, gateway)
    return second


def lose_the_next_change(b, *, arrives):
    answer = b.simulator.answer

    def lose(request):
        if request[1:3] != b"02":
            return answer(request)
        b.simulator.answer = answer
        if arrives:
            answer(request)
        return []

    b.simulator.answer = lose


async def autostarts_after_a_restart(b):
    """Whether it does so after a power cut, if a scan went before that."""
    stored = json.loads(json.dumps({key: fact.value for key, fact in b.line.memory.facts.items()}))
    b.line.memory = UnitMemory(facts={key: Fact(value) for key, value in stored.items()})
    b.driver = make_driver("savenet", terminals=TERMINALS, autostart=True)
    await b.driver.begin(b.line)
    await b.driver.settle(b.line)
    b.simulator.power_up()
    await b.driver.begin(b.line)
    return b.simulator.running


async def test_a_write_through_another_device_starts_the_bus_as_the_autostart_device_has_it(gateway, other):
    await other.write("DO7", 5)
    assert (gateway.simulator.running, await faults(gateway), await other.read("DO7")) == (True, {}, 5)
    assert get(gateway, layout.WATCHES.start + 1) == 3


async def test_autostart_goes_with_the_device_that_a_reload_removes(other):
    share(other)
    await other.write("DO7", 5)
    assert not other.simulator.running


async def test_a_clear_starts_nothing(gateway):
    await gateway.driver.begin(gateway.line)
    gateway.simulator.power_up()
    gateway.line.is_clearing = True
    await gateway.write("DO7.0", False)
    assert not gateway.simulator.running


@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_a_halt_through_another_device_is_saved_and_honoured(running, other, action):
    disk = Disk(running.line)
    await other.act(action)
    assert list(disk.safe) == ["savenet.halted"]
    assert not await autostarts_after_a_restart(running)


@pytest.mark.parametrize("arrives", [True, False])
@pytest.mark.parametrize("old_release", [True, False])
async def test_a_halt_ends_when_the_bus_is_seen_running_after_an_unanswered_start(
    running, old_release, arrives
):
    SharedLink(running)
    await running.act("stop")
    if old_release:
        running.line.memory.set("savenet.halted", True)
    lose_the_next_change(running, arrives=arrives)
    with pytest.raises(NoReply):
        await running.act("start")
    assert await autostarts_after_a_restart(running) is arrives


@pytest.mark.parametrize("after_an_unanswered_start", [True, False])
async def test_a_stop_that_never_arrived_keeps_its_halt(running, after_an_unanswered_start):
    SharedLink(running)
    if after_an_unanswered_start:
        await running.act("stop")
        lose_the_next_change(running, arrives=True)
        with pytest.raises(NoReply):
            await running.act("start")
    lose_the_next_change(running, arrives=False)
    with pytest.raises(NoReply):
        await running.act("stop")
    assert running.simulator.running and not await autostarts_after_a_restart(running)


@pytest.mark.parametrize("action", ["stop", "reset"])
@pytest.mark.parametrize("lost", [*range(1, 9), 10])  # the ninth frame writes the map
async def test_autostart_gives_way_to_a_halt_before_the_retry_of_any_of_its_reads(gateway, action, lost):
    SharedLink(gateway, lambda: gateway.act(action))
    lose_reply(gateway, lost)
    await gateway.driver.begin(gateway.line)
    assert not gateway.simulator.running and gateway.line.memory.get("savenet.halted")


async def test_a_start_that_waits_for_a_busy_gateway_gives_way_to_a_stop(running):
    await running.act("stop")
    SharedLink(running, lambda: running.act("stop"))
    answer = running.simulator.answer

    def busy(request):
        if request[1:3] != b"02":
            return answer(request)
        running.simulator.answer = answer
        return [frame(b"02", b"\0\3")]

    running.simulator.answer = busy
    with pytest.raises(Refused, match="a stop or reset came"):
        await running.act("start")
    assert not running.simulator.running and not await autostarts_after_a_restart(running)


async def test_a_reset_that_a_start_overtook_keeps_its_halt(running):
    SharedLink(running, lambda: running.act("start"))
    await running.act("reset")
    assert running.line.memory.get("savenet.halted") and "02" not in changes(running)


async def test_read_only_holds_back_an_autostart_that_is_under_way(gateway):
    await gateway.driver.begin(gateway.line)
    gateway.simulator.power_up()
    gateway.sent.clear()

    async def reload(request, replies):
        gateway.line.read_only = True
        return replies

    gateway.server.intercept = reload
    with pytest.raises(ReadOnly):
        await gateway.write("DO7", 1)
    assert not changes(gateway)


@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_a_halt_releases_the_link_while_it_waits_for_the_disk(running, monkeypatch, action):
    monkeypatch.setattr(halt, "_DISK_PATIENCE", None)
    Disk(running.line, "slow")
    link = SharedLink(running)
    halting = asyncio.create_task(running.act(action))
    await asyncio.wait_for(link.released.wait(), 5)
    await cancel(halting)


async def test_a_stalled_bus_is_not_believed_because_a_command_came_during_the_status(running):
    running.simulator.stalled = True
    SharedLink(running, lambda: running.act("start"))
    assert "stalled" in (await faults(running))["AI4.0"]


async def test_no_scan_believes_the_inputs_before_the_first_round_of_the_bus(running):
    pauses, resume = asyncio.Queue(), asyncio.Event()

    async def pause(seconds):
        pauses.put_nowait(seconds)
        await resume.wait()

    running.line.pause, scans = pause, []
    for _ in range(2):
        scans.append(asyncio.create_task(faults(running)))
        await asyncio.wait_for(pauses.get(), 5)
    await cancel(*scans)


async def test_a_start_makes_every_device_read_the_map_again(gateway, other):
    first = replace(gateway, driver=make_driver("savenet", terminals={1: "di"}))
    share(first, gateway, other)
    await first.act("start")
    assert "AI4.0" in await faults(other)
    await gateway.act("stop")
    await gateway.act("start")
    assert await faults(other) == {}
