import asyncio
import logging
import time
from asyncio import sleep
from unittest import mock

import pytest

from tests.support.virtual import device_of, polling, virtual_time

A = {"name": "a", "address": "DT0"}
B = {"name": "b", "address": "LD0"}
SERIAL = "serial:///dev/null?baud=115200"


def reads(rig, area=b"D"):
    return [request for request in rig.requests if b"#RD" + area in request]


@virtual_time
async def test_scans_keep_to_their_grid_however_long_each_takes():
    async with polling(device_of([A], scan="100ms", publish="always")) as rig:
        rig.latency = 0.03
        await sleep(99.99)
    assert len(rig.messages) == 1000
    assert rig.states["d"].overruns == 0


@virtual_time
async def test_a_scan_that_outlasts_its_period_is_counted_and_not_made_up_for():
    async with polling(device_of([A], scan="100ms", publish="always", status_scan=0)) as rig:
        rig.latency = 0.25
        await sleep(10.1)
        slow, rig.latency = len(rig.messages), 0.001
        await sleep(1)
    assert slow == 40
    assert len(rig.messages) - slow <= 12
    assert rig.states["d"].overruns >= slow


@virtual_time
async def test_a_fast_tag_keeps_its_rate_during_a_long_slow_scan():
    slow = [{"name": f"s{n}", "address": f"FL{n * 500}", "scan": "10s"} for n in range(12)]
    async with polling(device_of([A, *slow], scan="100ms", publish="always", status_scan=0)) as rig:
        rig.latency = 0.04
        await sleep(19.99)
    assert len(rig.history("a")) == 200
    assert len(rig.history("s11")) == 2


@virtual_time
async def test_only_changes_are_published_until_the_heartbeat_reads_everything_again():
    async with polling(device_of([A, {**B, "scan": "1h"}], heartbeat="10s")) as rig:
        await sleep(2.5)
        rig.set("DT0", 7)
        rig.set("LD0", 8)
        await sleep(8)
    assert [message["values"] for message in rig.messages if message["at"] > 1] == [
        {"a": 7},
        {"a": 7},
        {"b": 8},
    ]
    assert rig.snapshots == [{"a": 0, "b": 0}, {"a": 7, "b": 8}]


@virtual_time
async def test_a_slow_drift_is_published_once_it_passes_the_deadband():
    async with polling(device_of([{**A, "scale": 0.1, "deadband": 0.5}])) as rig:
        for raw in range(231, 245):
            rig.set("DT0", raw)
            await sleep(1 if rig.messages else 0.5)
    assert rig.history("a") == [23.1, 23.7, 24.3]


@virtual_time
async def test_a_value_resting_in_its_deadband_goes_good_null_good():
    async with polling(device_of([{**A, "deadband": 5}, {**B, "scan": "30s"}])) as rig:
        await sleep(1.5)
        rig.silent = {"d"}
        await sleep(3)
        assert (rig.history("a"), rig.history("b")) == ([0, "timeout"], [0, "timeout"])
        assert rig.states["d"].online, "one silent scan is not offline yet"
        await sleep(3)
        rig.silent = set()
        await sleep(10)
    assert rig.history("a") == rig.history("b") == [0, "timeout", 0]
    assert rig.changes == [("d", True, "run"), ("d", False, None), ("d", True, "run")]
    assert rig.snapshots == [{"a": 0, "b": 0}, {"a": None, "b": None}, {"a": 0, "b": 0}]


@pytest.mark.parametrize(
    "link", ["tcp://127.0.0.1:1", "udp://127.0.0.1:1", SERIAL, "tcp://127.0.0.1:1?baud=9600"]
)
@pytest.mark.parametrize("late", [2.1, 3.9])
@virtual_time
async def test_a_late_reply_never_appears_under_the_next_block(link, late):
    async with polling(device_of([A, B], link=link)) as rig:
        rig.set("DT0", 1111)
        rig.set("LD0", 2222)
        rig.latency = 0.5
        rig.tamper = lambda request, reply: b"#RDD" in request and [(late, reply)]
        await sleep(30)
    assert rig.history("a") == ["timeout"]
    assert rig.history("b") == [2222]


@pytest.mark.parametrize(
    "damage",
    [
        lambda reply: [(0.01, reply[:-4])],
        lambda reply: [(0.01, reply[:7] + b"9" + reply[8:])],
        lambda reply: [(0.01, reply + reply)],
        lambda reply: [(0.01, b"\x55" * 20_000)],
    ],
    ids=["short", "damaged", "doubled", "babble"],
)
@virtual_time
async def test_a_bad_reply_costs_its_own_frame_and_no_other(damage):
    async with polling(device_of([A, B], link=SERIAL)) as rig:
        rig.set("LD0", 5)
        rig.tamper = lambda request, reply: b"#RDD" in request and damage(reply)
        await sleep(20)
    assert set(rig.history("a")) <= {"timeout", "bad_reply"}
    assert rig.history("b") == [5]


@virtual_time
async def test_a_rate_whose_frames_go_unanswered_does_not_keep_nulling_the_others():
    async with polling(device_of([A, {**B, "scan": "5s"}], timeout="200ms")) as rig:
        rig.tamper = lambda request, reply: b"#RDL" in request and [(0, b"")]
        await sleep(50)
    assert rig.history("a") == [0, "timeout", 0]
    assert rig.changes == [("d", True, "run")]


@virtual_time
async def test_retries_ride_out_a_lost_read():
    async with polling(device_of([A], retries=1, status_scan=0)) as rig:
        rig.tamper = lambda request, reply: len(rig.requests) % 2 and [(0, b"")]
        await sleep(20)
    assert rig.history("a") == [0]


@pytest.mark.parametrize("scan", ["100ms", "1s"])
@virtual_time
async def test_a_silent_station_leaves_the_others_their_rate_and_rejoins(scan):
    devices = [
        device_of([A], f"s{n}", link=SERIAL, station=n, scan=scan, publish="always") for n in (1, 2, 3)
    ]
    async with polling(*devices) as rig:
        rig.silent = {"s2"}
        await sleep(100)
        before = len(rig.history("a", "s1"))
        await sleep(400)
        assert len(rig.history("a", "s1")) - before >= 0.9 * 400 / devices[0].scan
        rig.silent = set()
        await sleep(70)
    assert rig.states["s2"].online
    assert set(rig.history("a", "s1") + rig.history("a", "s3")) == {0}


def refusing(rig, cell):
    """Make the PLC refuse any read of DT that holds the cell."""
    answer = rig.simulators["d"].answer

    def strict(request):
        text = request[request.index(b"#") :]
        return (
            [b"<01!611B\r"]
            if text[:4] == b"#RDD" and int(text[4:9]) <= cell <= int(text[9:14])
            else answer(request)
        )

    return mock.patch.object(rig.simulators["d"], "answer", strict)


@pytest.mark.parametrize(("cell", "bad"), [(20, {"t20"}), (25, set())], ids=["a tag", "a gap"])
@virtual_time
async def test_a_refused_address_is_split_off_and_the_split_is_remembered(cell, bad):
    tags = [{"name": f"t{n}", "address": f"DT{n}"} for n in range(0, 80, 10)]
    async with polling(device_of(tags, framing="bare")) as rig:
        with refusing(rig, cell):
            await sleep(0.5)
            assert rig.states["d"].errors.keys() == bad
            assert len(rig.messages[0]["values"]) == 8
            rig.requests.clear()
            await sleep(1)
            assert len(reads(rig)) == 4
    assert all("61" in rig.states["d"].errors[name] for name in bad)


@virtual_time
async def test_frames_merge_again_once_a_refused_address_works():
    tags = [{"name": f"t{n}", "address": f"DT{n}"} for n in range(8)]
    async with polling(device_of(tags, framing="bare")) as rig:
        with refusing(rig, 3):
            await sleep(0.5)
        await sleep(1)
        rig.requests.clear()
        await sleep(1)
    assert not rig.states["d"].errors
    assert len(reads(rig)) == 1


@virtual_time
async def test_many_refused_addresses_cost_one_frame_a_scan():
    async with polling(device_of([A, {"name": "far", "address": "DT80000", "count": 40}])) as rig:
        await sleep(1.5)
        rig.requests.clear()
        await sleep(1)
    assert len(rig.states["d"].errors) == 40
    assert len(reads(rig)) == 2


@virtual_time
async def test_a_nan_or_bad_bcd_is_null_once_and_spares_its_neighbours():
    tags = [
        {"name": "f", "address": "DT2", "type": "float32"},
        {"name": "n", "address": "DT4", "type": "bcd16"},
        A,
    ]
    async with polling(device_of(tags)) as rig:
        rig.poke("DT2", bytes.fromhex("0000c07f 1a00"))
        await sleep(0.5)
        for value, cells in enumerate(["0100c07f 1b00", "0000807f 1b00", "0000c03f 1200"], 1):
            rig.set("DT0", value)
            rig.poke("DT2", bytes.fromhex(cells))
            await sleep(1)
    assert rig.history("f") == ["not a number", "infinite", 1.5]
    assert rig.history("n") == ["not BCD", 12]
    assert rig.history("a") == [0, 1, 2, 3]


@virtual_time
async def test_a_drivers_own_fault_is_counted_and_polling_resumes():
    device = device_of([A])
    async with polling(device) as rig:
        with mock.patch.object(device.driver, "read", side_effect=KeyError("oops")):
            await sleep(2.5)
        await sleep(2)
    assert rig.history("a") == ["internal", 0]
    assert rig.states["d"].failures["internal"] == 3


@virtual_time
async def test_hours_of_errors_neither_flood_the_log_nor_leave_tasks(caplog):
    with (
        caplog.at_level(logging.INFO),
        mock.patch("edge.machine.Machine.monotonic", lambda _: asyncio.get_running_loop().time()),
    ):
        async with polling(device_of([A], scan="100ms")) as rig:
            rig.unplugged = True
            await sleep(1)
            tasks = asyncio.all_tasks()
            await sleep(3 * 3600)
            assert asyncio.all_tasks() == tasks
            assert not rig.worker.stuck
    assert len(caplog.records) <= 3 * 12 + 2
    assert len(rig.messages) == 1
    assert "no route to host" in caplog.text


@virtual_time
async def test_a_worker_that_hangs_is_found_stuck():
    device = device_of([A])
    with mock.patch.object(device.driver, "read", lambda *_: sleep(1e6)):
        async with polling(device) as rig:
            await sleep(200)
            assert rig.worker.stuck


@pytest.mark.parametrize("step", [3600, -3600])
@virtual_time
async def test_a_step_of_the_wall_clock_moves_only_timestamps(step):
    async with polling(device_of([A], publish="always")) as rig:
        await sleep(4.5)
        real = time.time_ns
        with (
            mock.patch("time.time_ns", lambda: real() + step * 10**9),
            mock.patch("time.time", lambda: real() / 1e9 + step),
        ):
            await sleep(5)
    assert [round(message["at"]) for message in rig.messages] == list(range(10))
    assert round((rig.messages[-1]["ts"] - rig.messages[0]["ts"]) / 3_600_000) == step // 3600


@virtual_time
async def test_a_full_queue_refuses_at_once_and_a_long_wait_expires():
    async with polling(device_of([{**A, "writable": True}])) as rig:
        await sleep(0.5)
        rig.latency = 1
        outcomes = await asyncio.gather(*(rig.command("write", {"values": {"a": 1}}) for _ in range(1030)))
    sent = sum(b"#WD" in request for request in rig.requests)
    assert [outcome.code for outcome in outcomes] == [None] * sent + ["expired"] * (1024 - sent) + [
        "busy"
    ] * 6


@virtual_time
async def test_a_command_that_expires_while_the_line_settles_is_not_sent():
    async with polling(device_of([{**A, "writable": True}], link=SERIAL, scan="1h")) as rig:
        await sleep(2.5)
        rig.silent = {"d"}
        assert (await rig.command("write", {"values": {"a": 1}})).status == "unknown"
        rig.silent = set()
        outcome = await rig.command("write", {"values": {"a": 2}}, within=1)
    assert (outcome.status, outcome.code) == ("rejected", "expired")
    assert sum(b"#WD" in request for request in rig.requests) == 1


@virtual_time
async def test_a_command_for_an_offline_device_fails_and_is_not_kept():
    async with polling(device_of([{**A, "writable": True}])) as rig:
        rig.unplugged = True
        await sleep(5)
        outcome = await rig.command("write", {"values": {"a": 1}})
        rig.unplugged = False
        await sleep(10)
    assert (outcome.status, outcome.code) == ("failed", "offline")
    assert rig.history("a") == ["link_down", 0]


@pytest.mark.parametrize(
    ("lost", "values", "status", "written"),
    [
        (b"#WDD", {"a": 1}, "unknown", None),
        (b"#WDL", {"a": 1, "b": 2}, "unknown", {"a": 1}),
        (b"#RDF", {"bit": True}, "failed", None),
        (b"#RDF", {"a": 1, "bit": True}, "partial", {"a": 1}),
        (b"none", {"far": 1, "a": 1}, "failed", None),
        (b"none", {"a": 1, "far": 1}, "partial", {"a": 1}),
    ],
)
@virtual_time
async def test_a_result_says_what_may_have_happened_and_nothing_is_sent_twice(lost, values, status, written):
    tags = [A, B, {"name": "bit", "address": "FL0.3"}, {"name": "far", "address": "DT80000"}]
    async with polling(device_of([{**tag, "writable": True} for tag in tags], retries=3)) as rig:
        await sleep(0.5)
        rig.tamper = lambda request, reply: lost in request and [(0, b"")]
        outcome = await rig.command("write", {"values": values})
        await sleep(30)
    writes = [request for request in rig.requests if b"#W" in request]
    assert (outcome.status, outcome.values) == (status, written)
    assert len(writes) == len(set(writes))


@virtual_time
async def test_reading_back_tells_when_the_program_overwrote_a_value():
    async with polling(device_of([{**A, "writable": True}], verify=True)) as rig:
        assert (await rig.command("write", {"values": {"a": 5}})).status == "ok"
        rig.tamper = lambda request, reply: rig.set("DT0", 9)
        outcome = await rig.command("write", {"values": {"a": 6}})
    assert (outcome.status, outcome.code) == ("unknown", "unverified")
    assert "reads back as 9, not 6" in outcome.message


@virtual_time
async def test_read_only_holds_on_the_line_even_if_a_command_gets_past_the_gate():
    async with polling(device_of([{**A, "writable": True}]), read_only=True) as rig:
        outcome = await rig.command("write", {"values": {"a": 5}})
    assert (outcome.status, outcome.code) == ("rejected", "read_only")
    assert not any(b"#W" in request for request in rig.requests)


@virtual_time
async def test_the_mode_follows_a_stop_without_waiting_for_a_slow_scan():
    async with polling(device_of([A], scan="1h", allow=["stop"])) as rig:
        await sleep(1)
        await rig.command("stop")
        await sleep(1)
    assert rig.changes[-1] == ("d", True, "stop")


@virtual_time
async def test_finishing_lets_the_command_on_the_wire_end_and_refuses_the_rest():
    async with polling(device_of([{**A, "writable": True}])) as rig:
        await sleep(0.5)
        rig.latency = 0.1
        first, second = (rig.command("write", {"values": {"a": n}}) for n in (1, 2))
        await sleep(0.05)
        await rig.worker.finish()
    assert (first.result().status, second.result().code) == ("ok", "unavailable")


@virtual_time
async def test_a_reply_to_whoever_had_the_line_before_is_not_taken_for_ours():
    async with polling(device_of([A], link=SERIAL)) as rig:
        rig.latency = 1
        await sleep(0.6)
        rig.port.received(b"<01$RD070008\r")
        await sleep(10)
    assert rig.history("a") == [0]


@virtual_time
async def test_a_silent_frame_at_the_fastest_rate_does_not_keep_the_device_offline():
    async with polling(device_of([{**A, "scan": "100ms"}, B])) as rig:
        rig.tamper = lambda request, reply: b"#RDD" in request and [(0, b"")]
        await sleep(60)
    assert rig.states["d"].online and rig.history("b")[-1] == 0


@virtual_time
async def test_a_word_that_was_read_to_change_one_bit_is_not_sent_again_to_a_busy_device():
    async with polling(
        device_of([{"name": "a", "address": "DT0.0", "writable": True}], framing="bare")
    ) as rig:
        rig.tamper = lambda request, reply: b"#WD" in request and [(0.01, b"<01!531A\r")]
        outcome = await rig.command("write", {"values": {"a": True}})
    assert (outcome.status, outcome.code) == ("failed", "refused")
    assert sum(b"#WD" in request for request in rig.requests) == 1


@virtual_time
async def test_a_start_bit_is_not_set_after_a_refused_recipe_on_a_device_that_skips_bad_items():
    recipe = {"name": "recipe", "address": "00000005", "type": "int32", "writable": True}
    go = {"name": "go", "address": "00000020", "type": "bool", "writable": True}
    async with polling(device_of([recipe, go], protocol="cpl")) as rig:
        rig.simulators["d"].missing = {5}
        outcome = await rig.command("write", {"values": {"recipe": 1, "go": True}})
        await sleep(2)
    assert (outcome.status, rig.history("go")) == ("failed", [False])


@virtual_time
async def test_what_a_slow_scan_read_before_the_device_was_lost_is_not_published():
    slow = [{"name": f"s{n}", "address": f"FL{n * 500}", "scan": "1h"} for n in range(6)]
    async with polling(device_of([A, *slow], scan="100ms", timeout="50ms", status_scan=0)) as rig:
        rig.latency = 0.04
        rig.set("FL0", 1)

        def power_cut(request, reply):
            if b"#RDD" in request and reads(rig, b"F") and not rig.history("s0"):
                rig.set("FL0", 2)
                return [(0, b"")]
            return None

        rig.tamper = power_cut
        await sleep(5)
    assert rig.history("s0") == ["timeout", 2]


@virtual_time
async def test_a_scan_under_way_publishes_nothing_once_a_reload_has_replaced_its_device():
    async with polling(device_of([A]), device_of([A], "e", station=3)) as rig:
        rig.latency = 0.1
        await sleep(0.05)
        rig.reload(rig.states["e"].device)
        await sleep(2)
    assert (rig.history("a"), rig.history("a", "e")) == ([], [0])


@virtual_time
async def test_a_drivers_own_fault_while_reading_back_is_unknown_and_polling_goes_on():
    device = device_of([{**A, "writable": True}], verify=True)
    async with polling(device) as rig:
        await sleep(0.5)
        with mock.patch.object(device.driver, "read", side_effect=IndexError):
            outcome = await rig.command("write", {"values": {"a": 5}})
        await sleep(2)
    assert (outcome.status, outcome.values, rig.history("a")[-1]) == ("unknown", {"a": 5}, 5)


@virtual_time
async def test_a_plan_that_passing_refusals_have_split_heals_and_publishes_nothing_extra():
    tags = [{"name": f"t{n}", "address": f"DT{n}"} for n in range(8)]
    async with polling(device_of(tags, framing="bare", heartbeat="1h")) as rig:
        await sleep(0.5)
        for _ in range(3):
            start = len(rig.requests)
            rig.tamper = lambda request, reply, n=start: len(rig.requests) == n + 1 and [(0, b"<01!611B\r")]
            await sleep(1)
        await sleep(20)
        rig.requests.clear()
        await sleep(1)
    assert (len(reads(rig)), len(rig.messages)) == (1, 1)


@virtual_time
async def test_a_refusal_that_lasts_is_tried_whole_less_and_less_often():
    tags = [{"name": f"t{n}", "address": f"DT{n}"} for n in (0, 10)]
    async with polling(device_of(tags, framing="bare")) as rig:
        with refusing(rig, 5):
            await sleep(1000)
    assert len(reads(rig)) <= 2 * 1001 + 9 and not rig.states["d"].errors


@virtual_time
async def test_a_device_that_reads_few_cells_at_once_gets_no_longer_frame():
    tags = [{"name": "t", "address": "DT0", "type": "uint32", "count": 5}]
    async with polling(device_of(tags, max_read=5)) as rig:
        await sleep(0.5)
    sizes = [int(each[-8:-3]) - int(each[-13:-8]) + 1 for each in reads(rig)]
    assert sorted(sizes) == [2, 4, 4]


@virtual_time
async def test_a_slow_first_scan_does_not_make_an_overrun_of_the_second():
    async with polling(device_of([A], scan="100ms", status_scan=0)) as rig:
        rig.latency = 0.35
        await sleep(0.1)
        rig.latency = 0.001
        await sleep(2)
    assert (rig.states["d"].overruns, len(reads(rig)) > 15) == (0, True)
