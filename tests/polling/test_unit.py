"""What a unit keeps across reloads, and what its silence does to its work, on the fake clock."""

from asyncio import gather, get_running_loop, sleep
from itertools import pairwise
from types import SimpleNamespace

import pytest

from tests.support.virtual import device_of, polling, virtual_time

SERIAL = "serial:///dev/null?baud=115200"
A = {"name": "a", "address": "DT0", "writable": True}
B = {"name": "b", "address": "LD0", "writable": True}
JOG = {"name": "jog", "address": "R10", "writable": True, "pulse": "1s"}


def station(number, tags=(A,), **keys):
    return device_of(list(tags), f"s{number}", **{"link": SERIAL, "station": number} | keys)


def count(rig, what):
    return sum(what in request for request in rig.requests)


@pytest.mark.parametrize("ahead", [("read", {}), ("write", {"values": {"a": 1}})], ids=["reads", "writes"])
@virtual_time
async def test_commands_for_a_station_that_has_just_died_do_not_use_up_the_time_of_a_stop(ahead):
    dying = station(1, [A, B], retries=2, scan="1h")
    async with polling(dying, station(2, allow=["stop"], scan="1h")) as rig:
        await sleep(5)
        rig.silent = {"s1"}
        others = [rig.command(*ahead, device="s1") for _ in range(3)]
        assert (await rig.command("stop", device="s2", within=4.1)).status == "ok"
    assert [each.result().code for each in others] == ["timeout", "offline", "offline"]


@virtual_time
async def test_a_command_is_tried_after_one_miss_and_fails_at_once_after_two():
    async with polling(station(1, scan="1h")) as rig:
        await sleep(5)
        rig.silent = {"s1"}
        outcomes = await gather(*(rig.command("write", {"values": {"a": 1}}, "s1", 60) for _ in range(4)))
    assert (outcomes[0].status, {each.code for each in outcomes[2:]}) == ("unknown", {"offline"})
    assert rig.history("a", "s1") == [0, "timeout"] and not rig.states["s1"].online


@pytest.mark.parametrize(
    ("unanswered", "address"),
    [(b"#WD", "DT0"), (b"#WD", "DT0.0"), (b"#WCSR00100", "DT0")],
    ids=["watchdog", "watchdog that is read first", "clear"],
)
@virtual_time
async def test_a_write_that_is_never_answered_neither_makes_the_unit_offline_nor_takes_its_link(
    unanswered, address
):
    device = device_of(
        [A | {"address": address}, B, JOG], watchdog={"tag": "a", "every": "1s"}, publish="always"
    )
    async with polling(device) as rig:
        rig.swallow = lambda request: unanswered in request
        await sleep(1.5)
        rig.command("write", {"values": {"jog": True}})
        await sleep(600)
    assert rig.changes == [("d", True, "run")]
    assert set(rig.history("b")) == {0} and len(rig.history("b")) > 540


@virtual_time
async def test_a_unit_that_answers_all_but_its_clear_comes_back_online():
    async with polling(device_of([A, JOG])) as rig:
        await rig.command("write", {"values": {"a": 1}})
        rig.command("write", {"values": {"jog": True}})
        await sleep(0.5)
        rig.silent = {"d"}
        await sleep(100)
        rig.silent, rig.swallow = set(), lambda request: b"#WC" in request
        await sleep(70)
    assert rig.states["d"].online


@virtual_time
async def test_the_first_frame_to_a_unit_that_returns_is_its_clear():
    async with polling(device_of([A, JOG])) as rig:
        rig.command("write", {"values": {"jog": True}})
        await sleep(0.5)
        rig.silent = {"d"}
        await sleep(30)
        rig.silent, rig.requests = set(), []
        await sleep(10)
    assert b"#WCSR00100" in rig.requests[0]


@virtual_time
async def test_one_lost_frame_of_a_slow_scan_is_read_again_within_seconds():
    async with polling(device_of([A, B], scan="15m", heartbeat="1h")) as rig:
        rig.swallow = lambda request: b"#RDL" in request and count(rig, b"#RDL") == 1
        await sleep(5)
    assert (rig.history("a"), rig.history("b")) == ([0], ["timeout", 0])


@virtual_time
async def test_a_changed_device_is_as_online_as_it_was():
    async with polling(device_of([A])) as rig:
        await sleep(1.5)
        rig.reload(device_of([A, B]))
        assert (rig.states["d"].online, rig.states["d"].mode) == (True, "run")
        rig.silent = {"d"}
        await sleep(10)
        rig.reload(device_of([B]))
        assert (rig.states["d"].online, rig.states["d"].errors) == (False, {"b": "timeout"})
        assert (await rig.command("read")).code == "offline"


@pytest.mark.parametrize(("change", "asked"), [({"heartbeat": "2m"}, False), ({"timeout": "3s"}, True)])
@virtual_time
async def test_a_reload_ends_the_back_off_only_if_it_may_have_mended_the_link(change, asked):
    async with polling(station(1), other := station(2)) as rig:
        rig.silent = {"s1"}
        await sleep(70)
        rig.silent = set()
        rig.reload(station(1, **change), other)
        await sleep(5)
    assert rig.states["s1"].online is asked


@virtual_time
async def test_new_settings_of_the_link_are_used_and_a_pulse_goes_on():
    async with polling(station(1, [JOG])) as rig:
        await sleep(3)
        pulse = rig.command("write", {"values": {"jog": True}}, "s1")
        await sleep(0.5)
        rig.reload(station(1, [JOG], link="serial:///dev/null?baud=9600"))
        await sleep(0.4)
        assert (rig.link.baud, rig.opened, rig.get("R10", device="s1")) == (9600, 2, True)
        await sleep(0.2)
    assert (pulse.result().status, rig.get("R10", device="s1")) == ("ok", False)


@pytest.mark.parametrize(
    ("new", "read_only", "code", "written"),
    [
        (device_of([A | {"description": "new"}]), False, None, b"#WDD00000"),
        (device_of([A | {"address": "DT7"}]), False, None, b"#WDD00007"),
        (device_of([A | {"max": 1}]), False, "out_of_range", None),
        (device_of([A | {"writable": False}]), False, "not_allowed", None),
        (device_of([A]), True, "read_only", None),
        (device_of([A], station=3), False, "unavailable", None),
    ],
)
@pytest.mark.parametrize("bit", [False, True], ids=["queued", "between its read and its write"])
@virtual_time
async def test_a_waiting_command_is_checked_again(new, read_only, code, written, bit):
    async with polling(device_of([A | ({"bits": "0-7"} if bit else {})], scan="1h")) as rig:
        await sleep(1)
        rig.latency = 0.5
        if not bit:
            rig.command("read")
        outcome = rig.command("write", {"values": {"a": 5}})
        await sleep(0.2)
        rig.simulators["new"] = new.driver.simulator()
        rig.reload(new, read_only=read_only)
        assert (await outcome).code == code
    assert [written in each for each in rig.requests if b"#WD" in each] == ([True] if written else [])


@pytest.mark.parametrize(("read_only", "status"), [(False, "ok"), (True, "partial")])
@virtual_time
async def test_a_command_that_has_begun_to_write_ends_as_it_began_unless_read_only_is_set(read_only, status):
    async with polling(device_of([A, B], scan="1h")) as rig:
        await sleep(1)
        rig.latency = 0.5
        outcome = rig.command("write", {"values": {"a": 5, "b": 6}})
        await sleep(0.2)
        rig.reload(device_of([A]), read_only=read_only)
        assert ((await outcome).status, count(rig, b"#WD")) == (status, 2 - read_only)


@pytest.mark.parametrize("read_only", [False, True])
@virtual_time
async def test_a_reload_between_the_read_and_the_write_of_a_watchdog(read_only):
    def device():
        return device_of(
            [{"name": "w", "address": "DT0.0"}], watchdog={"tag": "w", "every": "10s"}, scan="1h"
        )

    async with polling(device()) as rig:
        await sleep(9)
        rig.latency = 0.5
        await sleep(1.2)
        rig.reload(device(), read_only=read_only)
        await sleep(4)
    assert count(rig, b"#WD") == (0 if read_only else 1)


@virtual_time
async def test_however_many_stations_are_dead_the_others_keep_about_half_of_the_line_and_whole_scans():
    far = [{"name": f"t{n}", "address": f"FL{n * 5000}"} for n in range(4)]
    async with polling(*(station(n, far, publish="always", status_scan=0) for n in range(1, 21))) as rig:
        rig.silent = {f"s{n}" for n in range(2, 21)}
        await sleep(600)
        rig.messages, rig.requests = [], []
        await sleep(800)
        order = "".join("+" if request.startswith(b"<01") else "-" for request in rig.requests)
        assert len(rig.history("t0", "s1")) >= 400
        assert all(len(run) % 4 == 0 for run in order.split("-")[1:-1])
        rig.silent = set()
        await sleep(100)
    assert all(state.online for state in rig.states.values())


@virtual_time
async def test_each_device_of_a_unit_gets_a_try_before_the_long_back_off():
    silent = [device_of([B], f"b{n}", link=SERIAL) for n in range(4)]
    async with polling(*silent, station(1), station(2)) as rig:
        await sleep(5.5)
        rig.swallow = lambda request: b"#RDL" in request
        await sleep(35)
        assert rig.states["s1"].online
        rig.changes.clear()
        await sleep(1000)
    assert not [change for change in rig.changes if not change[1]]


@virtual_time
async def test_a_run_mode_that_is_never_answered_causes_only_one_extra_scan():
    async with polling(device_of([A], scan="60s", publish="always")) as rig:
        rig.swallow = lambda request: b"#RT" in request
        await sleep(590)
    assert len(rig.history("a")) == 11


@virtual_time
async def test_a_run_mode_that_is_lost_once_is_asked_again_within_seconds():
    async with polling(device_of([A], scan="15m", heartbeat="1h")) as rig:
        rig.swallow = lambda request: b"#RT" in request and count(rig, b"#RT") == 2
        await sleep(910)
    assert [mode for _, _, mode in rig.changes] == ["run", None, "run"]


@pytest.mark.parametrize("off", [1, 2, 3])
@pytest.mark.parametrize("moment", [0.05, 0.3, 0.95])
@virtual_time
async def test_the_waits_that_the_docs_give_hold_when_stations_with_watchdogs_lose_power(off, moment):
    keys = {"watchdog": {"tag": "a", "every": "1s"}, "retries": 2, "allow": ["stop"], "scan": "700ms"}
    async with polling(*(station(n, **keys) for n in (1, 2, 3, 4))) as rig:
        await sleep(10 + moment)
        clock, rig.silent, beats = get_running_loop().time, {f"s{n + 1}" for n in range(off)}, []
        rig.swallow = lambda request: request.startswith(b"<04#WD") and beats.append(clock())
        beats.append(clock())
        await sleep(1)
        assert (await rig.command("stop", device="s4", within=4.1)).status == "ok"
        await sleep(100)
    assert max(b - a for a, b in pairwise(beats)) < 1 + off * 4.1


@virtual_time
async def test_a_pulse_keeps_its_turn_while_a_quick_disk_takes_its_note():
    async with polling(station(1, retries=2), station(2, [JOG], allow=["stop"])) as rig:
        await sleep(5)
        rig.silent = {"s1"}
        memory = rig.states["s2"].memory
        memory._keeper = SimpleNamespace(changed=lambda memory: None, secure=lambda: sleep(0.05))
        await sleep(1.1)
        rig.command("write", {"values": {"jog": True}}, "s2")
        assert (await rig.command("stop", device="s2", within=4.1)).status == "ok"


@virtual_time
async def test_read_only_stops_a_command_whose_device_the_same_reload_removes():
    async with polling(station(1, [A, B], scan="1h"), other := station(2, scan="1h")) as rig:
        await sleep(3)
        rig.latency = 0.5
        outcome = rig.command("write", {"values": {"a": 5, "b": 6}}, "s1")
        await sleep(0.2)
        rig.reload(other, read_only=True)
        assert (await outcome).status == "partial"
