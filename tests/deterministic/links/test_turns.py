"""Who has the link next, on a line with a dead station, long commands or slow scans."""

from asyncio import get_running_loop, sleep

from tests.deterministic.links.scenario import BITS, SETPOINTS, Device, Link
from tests.deterministic.links.script import (
    longest_pause,
    next_frame,
    play,
    press,
    refusing_writes,
    status_of,
    time_set,
)

SLOW = Link(timeout=2, retries=2)
UNANSWERED = SLOW.timeout + SLOW.quiet
FRAME = 0.12


def test_clears_watchdogs_and_commands_go_between_the_tries_of_a_dead_station():
    async def script(world):
        await press(world, "a", 0)
        with world.faulty("b", "dead"):
            await next_frame(world, "b")
            began, stop = world.now, world.stop("a")
            await sleep(15)
        assert stop.status == "ok"
        assert stop.answered - began < UNANSWERED + 3 * FRAME
        assert time_set(world, "a") < 1.5 + UNANSWERED + FRAME
        assert longest_pause(world, "a", began) < 1 + UNANSWERED + 2 * FRAME

    play(script, Device("a", SLOW, pulse=1.5, watchdog=1), Device("b", SLOW, 2))


def test_the_owed_clears_of_a_dead_station_do_not_cost_its_neighbour_a_stop():
    async def script(world):
        await press(world, "b", 0, 1, 2, 3)
        with world.faulty("b", "dead"):
            await sleep(0.5)
            stop = world.stop("a")
            assert await status_of(world, stop) == "ok"
            assert stop.answered - stop.sent < UNANSWERED + 2 * FRAME

    link = Link(timeout=2)
    play(script, Device("a", link, scan=30), Device("b", link, 2, scan=30, pulse=0.3))


def test_the_owed_clears_of_a_dead_station_do_not_leave_its_neighbours_bit_set_at_sigterm():
    async def script(world):
        await press(world, "a", 0)
        await press(world, "b", 0, 1, 2, 3)
        with world.faulty("b", "dead"):
            await sleep(0.5)
            await world.end("SIGTERM")
        assert not world.unit("a").memory[BITS]

    link = Link(timeout=2)
    play(script, Device("a", link, scan=30, pulse=3), Device("b", link, 2, scan=30, pulse=0.3))


def test_a_long_write_makes_a_clear_and_a_watchdog_late_by_one_frame():
    async def script(world):
        await press(world, "a", 0)
        began, write = world.now, world.write("a", *(f"s{each}" for each in reversed(SETPOINTS)))
        assert await status_of(world, write) == "ok"
        assert write.answered - began > 5
        assert time_set(world, "a") < 0.3 + 3 * FRAME  # its own two, and the one in progress
        assert longest_pause(world, "a", began) < 1 + 2 * FRAME

    play(script, Device("a", Link(turnaround=0.09), scan=30, pulse=0.3, watchdog=1, setpoints=50))


def test_records_in_a_row_make_a_clear_late_by_one_record():
    async def script(world):
        await next_frame(world, "a")
        await sleep(4.7)
        world.unit("a").make_part()
        world.unit("a").make_lot()
        await press(world, "a", 0)
        await sleep(3)
        assert world.client.triggers("a", "part") == world.client.triggers("a", "lot") == [1]
        assert time_set(world, "a") < 0.6 + 6 * FRAME  # its own two, and the four of a record

    play(script, Device("a", Link(turnaround=0.09), scan=5, pulse=0.6, records=("part", "lot")))


def test_an_unanswered_watchdog_is_a_missed_try():
    async def script(world):
        with world.faulty("b", "dead"):
            began = world.now
            await sleep(2 * UNANSWERED + 2)
            assert world.client.is_online("b") is False
            await sleep(100)
            scans = [each for each in world.unit("a").frames if each.sent > began + 10 and each.meaning.words]
            assert len(scans) > 80

    link = Link(timeout=2)
    play(script, Device("a", link), Device("b", link, 2, scan=60, watchdog=1))


def test_one_lost_reply_is_followed_by_another_try_within_seconds():
    async def script(world):
        await sleep(890)
        with world.faulty("a", "lost reply"):
            await next_frame(world, "a")
        await sleep(10)
        assert world.client.latest("a", "first") == world.unit("a").memory[9]
        assert world.client.is_online("a")

    play(script, Device("a", scan=900, keys=(("heartbeat", "1h"),)))


def test_what_was_written_is_read_again_soon():
    async def script(world):
        write = world.write("a", "s10")
        await sleep(2)
        assert write.status == "ok"
        assert world.client.latest("a", "s10") == write.values["s10"]

    play(script, Device("a", scan=30))


def test_tags_that_were_good_lately_are_tried_first_after_a_moment_of_refusals():
    async def script(world):
        world.unit("a").simulator.missing["HR"] |= set(lacking)
        await world.start()
        await sleep(20)
        assert world.client.latest("a", "first") is not None
        await world.fault("a", "refused", 3)
        assert world.client.latest("a", "first") is None
        await sleep(len(device.words) + 1)
        assert None not in [world.client.latest("a", tag) for tag in device.words]

    lacking = range(100, 160)
    tags = tuple({"name": f"lacking{each}", "address": f"HR{each}"} for each in lacking)
    device = Device("a", Link("modbus", "tcp"), setpoints=2, more_tags=tags)
    play(script, device, starts=False)


def test_the_connection_is_kept_while_a_clear_is_owed():
    async def script(world):
        pulse = await press(world, "a", 0)
        world.wire("a").is_taken = True
        await sleep(1.5)
        assert not world.unit("a").memory[BITS]
        assert pulse.status == "ok"
        assert world.wire("a").port.lost
        world.wire("a").is_taken = False

    play(script, Device("a", Link(kind="tcp", keep_open=False), scan=5, pulse=1))


def test_sigterm_gives_a_clear_that_has_kept_failing_one_more_try():
    async def script(world):
        await press(world, "a", 0)
        frames = world.unit("a").frames
        with world.faulty("a", refusing_writes):
            assert await world.until(lambda: sum(each.refused for each in frames) >= 6, 20)
        assert world.unit("a").memory[BITS]
        await world.end("SIGTERM")
        assert not world.unit("a").memory[BITS]

    play(script, Device("a", pulse=0.3))


def test_a_pulse_whose_frame_is_refused_is_partial_and_owes_nothing():
    async def script(world):
        unit = world.unit("a")
        with world.faulty("a", lambda meaning: BITS in meaning.words and refusing_writes(meaning)):
            write = world.write("a", "s10", "b0")
            assert await status_of(world, write) == "partial"
        assert list(write.result["values"]) == ["s10"]
        unit.own_bits = 1
        unit.put(BITS, 1)
        await sleep(10)
        await world.restart("SIGTERM")
        await sleep(5)
        assert unit.memory[BITS] == 1

    play(script, Device("a", pulse=0.3))


def test_two_bits_of_a_word_in_one_command_are_one_write():
    async def script(world):
        simulator, stored = world.unit("a").simulator, []
        poke = simulator.poke

        def show_late(*write):
            stored.append(write[1:])
            get_running_loop().call_later(0.2, poke, *write)

        simulator.poke = show_late
        write = world.client.send(world.devices["a"], "write", {"low": True, "high": True})
        assert await status_of(world, write) == "ok"
        assert stored == [(5, (1 | 1 << 9).to_bytes(2, "little"))]

    bits = {"low": "HR5.0", "high": "HR5.9"}
    tags = tuple({"name": name, "address": address, "writable": True} for name, address in bits.items())
    play(script, Device("a", Link("modbus", "tcp"), more_tags=tags), is_checked=False)


def test_two_devices_with_the_same_record_on_one_counter_each_get_all():
    async def script(world):
        for _ in range(3):
            world.unit("a").make_lot()
            await sleep(3)
        assert world.client.triggers("a", "lot") == world.client.triggers("b", "lot") == [1, 2, 3]

    play(script, Device("a", records=("lot",)), Device("b", records=("lot",)))
