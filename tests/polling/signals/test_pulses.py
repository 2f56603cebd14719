"""Momentary bits on the fake clock. Kills and disks are in tests/e2e/test_signals.py."""

import asyncio
from asyncio import sleep
from types import SimpleNamespace

import pytest

from tests.protocols.disk import Disk
from tests.support.virtual import device_of, polling, virtual_time

JOG = {"name": "jog", "address": "R10", "writable": True, "pulse": "2s"}
SPEED = {"name": "speed", "address": "DT0", "writable": True}
PRESS = {"values": {"jog": True}}
SET, CLEAR = b"#WCSR00101", b"#WCSR00100"


def count(rig, what):
    return sum(what in request for request in rig.requests)


@virtual_time
async def test_the_result_follows_the_clear_and_a_stop_passes_the_pulse():
    async with polling(device_of([JOG], allow=["stop"])) as rig:
        await sleep(1)
        pulse = rig.command("write", PRESS | {"verify": True})
        assert (await rig.command("stop")).status == "ok"
        await sleep(1.9)
        assert (rig.get("R10"), pulse.done()) == (True, False)
        await sleep(0.2)
        assert (rig.get("R10"), pulse.result().status, pulse.result().values) == (False, "ok", {"jog": True})
        assert not rig.states["d"].memory.facts


@virtual_time
async def test_true_is_rejected_during_a_pulse_under_any_name_and_false_ends_it():
    async with polling(device_of([JOG, JOG | {"name": "same", "address": "WR1.0"}])) as rig:
        pulse = rig.command("write", PRESS)
        for name in ("jog", "same"):
            again = await rig.command("write", {"values": {name: True}})
            assert (again.status, again.code) == ("rejected", "busy")
        assert (await rig.command("write", {"values": {"jog": False}})).status == "ok"
        assert (rig.get("R10"), pulse.result().status) == (False, "ok")
        await sleep(10)
    assert (count(rig, SET), count(rig, CLEAR)) == (1, 1)


@virtual_time
async def test_a_due_clear_goes_ahead_of_all_that_waits():
    async with polling(device_of([JOG, SPEED])) as rig:
        rig.latency = 0.1
        pulse = rig.command("write", PRESS)
        flood = [rig.command("write", {"values": {"speed": n}}, within=100) for n in range(200)]
        await sleep(2.6)
        assert (pulse.result().status, rig.get("R10"), flood[30].done()) == ("ok", False, False)


@virtual_time
async def test_a_clear_is_tried_until_it_is_confirmed_though_its_result_does_not_wait():
    async with polling(device_of([JOG])) as rig:
        pulse = rig.command("write", PRESS)
        await sleep(1)
        rig.silent = {"d"}
        await sleep(600)
        assert (pulse.result().status, rig.get("R10")) == ("unknown", True)
        assert "R10 may still be set" in pulse.result().message
        rig.silent = set()
        await sleep(35)
        assert (rig.get("R10"), rig.states["d"].memory.facts) == (False, {})


@pytest.mark.parametrize("lost", ["request", "reply"])
@virtual_time
async def test_a_set_that_may_have_happened_is_cleared_and_never_repeated(lost):
    async with polling(device_of([JOG])) as rig:
        rig.swallow = lambda request: lost == "request" and SET in request
        rig.tamper = lambda request, reply: [(1e6, reply)] if SET in request else None
        assert (await rig.command("write", PRESS)).status == "unknown"
    assert (rig.get("R10"), count(rig, SET), count(rig, CLEAR)) == (False, 1, 1)


@virtual_time
async def test_a_set_that_was_never_sent_leaves_no_debt():
    async with polling(device_of([JOG], scan="1h")) as rig:
        await sleep(1)
        rig.unplugged = True
        rig.port.lose("unplugged")
        assert (await rig.command("write", PRESS)).status == "failed"
        assert not rig.states["d"].memory.facts


@virtual_time
async def test_verify_looks_at_the_cleared_bit():
    async with polling(device_of([JOG])) as rig:
        rig.tamper = lambda request, reply: rig.set("R10", True) if CLEAR in request else None
        outcome = await rig.command("write", PRESS | {"verify": True})
    assert (outcome.status, outcome.code) == ("unknown", "unverified")


@virtual_time
async def test_the_debt_outlasts_the_worker_the_tag_and_read_only():
    async with polling(device_of([JOG])) as first:
        pulse = first.command("write", PRESS)
        await sleep(1)
    assert (pulse.result().status, first.get("R10")) == ("unknown", True)
    async with polling(device_of([SPEED]), read_only=True, after=first) as rig:
        await sleep(0.1)
    assert (rig.get("R10"), rig.states["d"].memory.facts) == (False, {})


@virtual_time
async def test_a_worker_that_is_to_end_cuts_a_long_pulse_short():
    async with polling(device_of([JOG | {"pulse": "30s"}])) as rig:
        pulse = rig.command("write", PRESS)
        await sleep(1)
        await asyncio.wait_for(rig.worker.finish(), 2)
        assert (pulse.result().status, rig.get("R10")) == ("ok", False)


@pytest.mark.parametrize("how", ["the worker ends", "the device is removed"])
@virtual_time
async def test_a_clear_that_is_lost_once_is_tried_again_when_its_device_goes(how):
    async with polling(device_of([JOG]), device_of([SPEED], "other", station=2)) as rig:
        rig.command("write", PRESS)
        await sleep(0.5)
        rig.swallow = lambda request: CLEAR in request and count(rig, CLEAR) == 1
        if how == "the worker ends":
            await rig.worker.finish()
        else:
            both = dict(rig.states)
            rig.reload(rig.states["other"].device)
            await sleep(10)
            rig.states = both
        assert (rig.get("R10"), count(rig, CLEAR)) == (False, 2)


@virtual_time
async def test_reading_back_does_not_stretch_a_pulse():
    others = [SPEED | {"name": f"t{n}", "address": f"DT{n * 3000}"} for n in range(10)]
    async with polling(device_of([JOG | {"pulse": "200ms"}, *others], scan="1h")) as rig:
        await sleep(1)
        rig.latency, rig.requests = 0.05, []
        values = {tag["name"]: 1 for tag in others} | PRESS["values"]
        assert (await rig.command("write", {"values": values, "verify": True})).status == "ok"
    first, last = (next(n for n, each in enumerate(rig.requests) if what in each) for what in (SET, CLEAR))
    assert last - first <= 6


@virtual_time
async def test_a_press_that_makes_its_unit_offline_still_gets_its_clear_when_the_worker_ends():
    async with polling(device_of([JOG, SPEED], scan="1h"), device_of([SPEED], "other", station=3)) as rig:
        await sleep(1)
        rig.tamper = lambda request, reply: None if CLEAR in request or b"<03" in request else [(1e6, reply)]
        rig.command("write", {"values": {"speed": 1}})
        rig.command("write", PRESS)
        await sleep(3)
        assert rig.get("R10")
        await asyncio.wait_for(rig.worker.finish(), 5)
        assert not rig.get("R10")


@pytest.mark.parametrize(("pulsed", "cleared"), [("", ""), ("a", "a"), ("b", "b"), ("ab", "ab")])
@virtual_time
async def test_a_note_whose_place_depends_on_g_base_clears_only_a_bit_that_is_pulsed(pulsed, cleared):
    def device(name, base):
        tag = {"name": "jog", "address": "g00010.0", "writable": True} | (
            {"pulse": "1s"} if name in pulsed else {}
        )
        return device_of([tag], name, "micrex-sx", g_base=base)

    places = {"a": "%MX1.272.0", "b": "%MX1.528.0"}
    async with polling(device("a", 256), device("b", 512)) as rig:
        for place in places.values():
            rig.set(place, True, device="a")
        rig.states["a"].memory.set("pulse g00010.0", "g00010.0")
        rig.reload(device("a", 256), device("b", 512))
        await sleep(1)
    assert "".join(name for name, place in places.items() if not rig.get(place, device="a")) == cleared


@pytest.mark.parametrize("dropout", [5, 8, 10, 15])
@virtual_time
async def test_a_short_dropout_on_a_shared_line_does_not_hold_the_button_down_for_long(dropout):
    line = "serial:///dev/null"
    async with polling(device_of([JOG], link=line), device_of([SPEED], "other", link=line, station=2)) as rig:
        await sleep(3)
        rig.command("write", PRESS)
        await sleep(1.9)
        rig.silent = {"d"}
        await sleep(dropout)
        rig.silent = set()
        await sleep(10)
    assert not rig.get("R10")


@pytest.mark.parametrize("during_a_try", [False, True])
@virtual_time
async def test_a_long_back_off_does_not_cost_a_clear_its_last_try(during_a_try):
    async with polling(device_of([JOG]), device_of([SPEED], "other", station=3)) as rig:
        rig.command("write", PRESS)
        await sleep(1)
        rig.silent = {"d"}
        await sleep(200)
        tries = count(rig, CLEAR)
        while count(rig, CLEAR) == tries:
            await sleep(0.1)
        await sleep(0.5 if during_a_try else 5)
        rig.silent = set()
        await asyncio.wait_for(rig.worker.finish(), 3)
    assert not rig.get("R10")


@virtual_time
async def test_the_result_does_not_wait_for_a_clear_that_a_back_off_holds_up():
    async with polling(device_of([JOG | {"pulse": "55s"}]), device_of([SPEED], "other", station=3)) as rig:
        pulse = rig.command("write", PRESS)
        await sleep(1)
        rig.silent = {"d"}
        await sleep(60)
        assert (pulse.result().status, count(rig, CLEAR)) == ("unknown", 0)


@virtual_time
async def test_a_clear_uses_the_settings_of_the_latest_reload():
    tags = [JOG | {"address": "HR5.0"}]
    async with polling(device_of(tags, protocol="modbus")) as rig:
        pulse = rig.command("write", PRESS)
        await sleep(1)
        rig.reload(device_of(tags, protocol="modbus", write_functions="multiple"))
        assert (await pulse).status == "ok"
    assert [request[7] for request in rig.requests if request[7] != 3] == [6, 16]


@virtual_time
async def test_a_press_is_not_sent_if_its_unit_goes_offline_while_the_disk_takes_the_note():
    async with polling(device_of([JOG], scan="100ms", timeout="100ms")) as rig:
        await sleep(1)
        rig.states["d"].memory._keeper = SimpleNamespace(changed=lambda _: None, secure=lambda: sleep(1.5))
        rig.silent = {"d"}
        outcome = await rig.command("write", PRESS)
    assert (outcome.status, outcome.code, count(rig, SET)) == ("failed", "offline", 0)


@virtual_time
async def test_a_sharp_in_mode_0_is_cleared_though_the_disk_fails_during_the_pulse():
    async with polling(device_of([JOG | {"address": "04000"}], protocol="sharp-jw")) as rig:
        pulse = rig.command("write", PRESS)
        await sleep(1)
        assert rig.get("04000") and not rig.simulators["d"].permit
        rig.states["d"].memory._keeper = Disk(SimpleNamespace(), "full")
        assert ((await pulse).status, rig.get("04000"), rig.simulators["d"].permit) == ("ok", False, 0)


@virtual_time
async def test_a_slow_scan_shows_both_ends_of_a_pulse():
    async with polling(device_of([JOG], scan="1h")) as rig:
        await sleep(1)
        await rig.command("write", PRESS)
        await sleep(1)
    assert rig.history("jog") == [False, True, False]
