"""What a reload leaves as it is, and what it stops."""

from asyncio import create_task, sleep

import pytest

from tests.deterministic.links.scenario import ACK, COUNT, WRONG_ACK, Device, Link
from tests.deterministic.links.script import beats, longest_pause, next_frame, play, press, status_of

FRAME = 0.27
# Its scan is twenty frames, and takes 5 s.
LONG_SCAN = {"link": Link(turnaround=0.25), "scan": 6, "setpoints": 16, "max_read": 1}
EDIT = {"description": "edited"}


def test_a_reload_does_not_pause_the_watchdog():
    async def script(world):
        await sleep(3)
        began = world.now
        await world.reload("a", EDIT)
        await sleep(10)
        assert longest_pause(world, "a", began) < 1 + 2 * FRAME

    play(script, Device("a", watchdog=1, **LONG_SCAN))


def test_a_reload_keeps_a_queued_stop():
    async def script(world):
        world.flood("a", 4)
        stop = world.stop("a")
        await sleep(0.1)
        await world.reload("a", EDIT)
        assert await status_of(world, stop) == "ok"

    play(script, Device("a", **LONG_SCAN))


def test_a_reload_does_not_lose_a_record_that_has_no_ack():
    async def script(world):
        await sleep(10)
        world.unit("a").make_lot()
        await world.reload("a", EDIT)
        await sleep(20)
        assert world.client.triggers("a", "lot") == [1]

    play(script, Device("a", records=("lot",), **LONG_SCAN))


def test_a_part_is_stored_once_when_the_address_of_its_ack_is_mended():
    async def script(world):
        world.unit("a").make_part()
        await sleep(3)
        await world.reload("a", {"ack": ACK})
        await sleep(3)
        assert world.unit("a").memory[ACK] == 1
        assert world.client.triggers("a", "part") == [1]

    play(script, Device("a", records=("part",), ack=WRONG_ACK))


@pytest.mark.parametrize("fate", ["refused", "lost request"])
def test_a_part_is_stored_once_when_a_tag_is_added_while_its_ack_is_pending(fate):
    async def script(world):
        unit = world.unit("a")
        with world.faulty("a", lambda meaning: meaning.writes and fate):
            unit.make_part()
            await sleep(3)
            assert world.client.triggers("a", "part") == [1]
            await world.reload("a", {"added": True})
        await sleep(8)
        assert unit.memory[ACK] == unit.memory[COUNT] == 1
        assert world.client.triggers("a", "part") == [1]

    play(script, Device("a", records=("part",)))


def test_read_only_stops_a_watchdog_at_once_though_another_link_owes_a_clear():
    async def script(world):
        await press(world, "b", 0)
        with world.faulty("b", "dead"):
            await next_frame(world, "b")
            began, reload = world.now, create_task(world.reload(read_only=True))
            await sleep(15)
            await reload
        assert beats(world, "a", began + 0.05) == []

    other = Link(timeout=2, number=1)
    play(script, Device("b", other, pulse=0.3), Device("a", watchdog=0.2))


def test_read_only_stops_a_watchdog_at_once_though_its_own_link_owes_a_clear():
    async def script(world):
        await press(world, "a", 0)
        with world.faulty("a", lambda meaning: meaning.writes and meaning.words != (0,) and "refused"):
            began, reload = world.now, create_task(world.reload(read_only=True))
            await sleep(15)
            await reload
        assert beats(world, "a", began + 0.05) == []

    play(script, Device("a", watchdog=0.2, pulse=0.3))
