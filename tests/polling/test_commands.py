"""How commands share a link with scans, on the fake clock."""

import asyncio
from asyncio import sleep
from itertools import pairwise

import pytest

from edge.polling.scheduler import POLLING_SHARE
from tests.support.virtual import device_of, polling, virtual_time

SPEED = {"name": "speed", "address": "DT0", "writable": True}
WORDS = {"name": "w", "address": "DT1", "count": 200}


def at_9600_baud(rig):
    rig.tamper = lambda request, reply: [((len(request) + len(reply)) * 11 / 9600 + 0.01, reply)]


def written(rig):
    return [int.from_bytes(bytes.fromhex(r[-7:-3].decode()), "little") for r in rig.requests if b"#WD" in r]


@virtual_time
async def test_a_slider_on_a_slow_line_ends_on_its_last_value_and_the_stop_follows():
    device = device_of([SPEED, WORDS], link="serial:///dev/null?baud=9600", allow=["stop"])
    async with polling(device) as rig:
        at_9600_baud(rig)
        await sleep(5.3)
        began, waiting = asyncio.get_running_loop().time(), []
        for value in range(1, 41):
            waiting.append(rig.command("write", {"values": {"speed": value}}))
            await sleep(0.05)
        outcomes = await asyncio.gather(*waiting, rig.command("stop"))
        took = asyncio.get_running_loop().time() - began
    assert {outcome.status for outcome in outcomes} == {"ok"}
    assert written(rig) == list(range(1, 41))
    assert (rig.get("DT0"), rig.simulators["d"].running) == (40, False)
    assert took < 5


@pytest.mark.parametrize("latency", [0.002, 0.05, 0.8])
@virtual_time
async def test_under_an_endless_flood_polling_has_its_share(latency):
    async with polling(device_of([SPEED, WORDS], scan="10ms", status_scan=0, max_read=10)) as rig:
        rig.latency = latency
        await sleep(30)
        rig.requests.clear()
        outcomes = await asyncio.gather(
            *(rig.command("write", {"values": {"speed": n}}, within=1e6) for n in range(1000))
        )
    assert {outcome.status for outcome in outcomes} == {"ok"}
    assert written(rig) == list(range(1000))
    assert 1 - 1000 / len(rig.requests) == pytest.approx(POLLING_SHARE, abs=0.04)
    assert rig.history("speed") == sorted(rig.history("speed"))


@virtual_time
async def test_what_a_scan_read_before_a_write_is_not_published_after_it():
    async with polling(device_of([SPEED, WORDS], scan="1min", max_read=20, publish="always")) as rig:
        rig.latency = 0.2
        rig.set("DT0", 100)
        rig.set("DT1", 7)
        await sleep(61)
        rig.messages.clear()
        outcome = await rig.command("write", {"values": {"speed": 900}, "verify": True})
        await sleep(6)
    assert outcome.status == "ok"
    assert rig.history("speed") == [900]
    assert rig.history("w[0]")[0] == 7


@pytest.mark.parametrize(("action", "frames"), [("write", 1 + 1), ("read", 1)])
@virtual_time
async def test_verify_and_read_are_planned(action, frames):
    tags = [{"name": f"t{n}", "address": f"DT{n}", "writable": True} for n in range(20)]
    values = {tag["name"]: 5 for tag in tags}
    async with polling(device_of(tags, scan="1h", heartbeat="1h", status_scan=0)) as rig:
        await sleep(1)
        rig.requests.clear()
        body = {"values": values, "verify": True} if action == "write" else {"tags": list(values)}
        outcome = await rig.command(action, body)
        assert (outcome.status, len(outcome.values), len(rig.requests)) == ("ok", 20, frames)


@virtual_time
async def test_scans_cut_into_a_long_read_and_later_commands_do_not():
    tags = [SPEED | {"scan": "500ms"}, WORDS | {"scan": "1h"}]
    async with polling(device_of(tags, max_read=2, heartbeat="1h", publish="always")) as rig:
        await sleep(1)
        rig.latency, rig.messages = 0.1, []
        reading = rig.command("read", within=60)
        writing = rig.command("write", {"values": {"speed": 1}}, within=60)
        assert len((await reading).values) == 201
        assert (await writing).status == "ok"
        assert rig.history("speed").count(0) > 15
        assert not any(b"#WD" in request for request in rig.requests[:100])


@virtual_time
async def test_a_command_for_an_offline_device_fails_and_sends_nothing():
    async with polling(device_of([SPEED])) as rig:
        rig.silent = {"d"}
        await sleep(10)
        rig.silent = set()
        outcome = await rig.command("write", {"values": {"speed": 1}})
    assert (outcome.status, outcome.code, written(rig)) == ("failed", "offline", [])


@virtual_time
async def test_only_the_frame_of_a_written_tag_is_read_again_and_only_a_change_is_published():
    async with polling(device_of([SPEED, WORDS], scan="1h", max_read=20, publish="always")) as rig:
        await sleep(1)
        rig.requests, rig.messages = [], []
        for _ in range(2):
            await rig.command("write", {"values": {"speed": 900}})
            await sleep(1)
        state = rig.states["d"]
        assert (len(rig.requests), [each["values"] for each in rig.messages]) == (4, [{"speed": 900}])
        assert state.time_of("speed") == rig.messages[0]["ts"]
        rig.set("DT0", 0)
        await sleep(60)
    assert (rig.history("speed"), state.time_of("speed")) == ([900, 0], rig.messages[-1]["ts"])


@virtual_time
async def test_the_gap_between_frames_counts_against_a_flood():
    async with polling(device_of([SPEED], gap="100ms", publish="always", status_scan=0)) as rig:
        await sleep(1.5)
        await asyncio.gather(*(rig.command("write", {"values": {"speed": n}}, within=99) for n in range(200)))
        await sleep(1)
    assert max(b["at"] - a["at"] for a, b in pairwise(rig.messages)) < 1.5


@virtual_time
async def test_a_fault_that_ends_before_a_written_tag_is_read_again_ends_for_the_other_frames_too():
    tags = [{"name": "lamp", "address": "DO7", "writable": True}, {"name": "far", "address": "DI1"}]
    device = device_of(
        tags, protocol="savenet", terminals={1: "di", 7: "do"}, scan="5s", max_read=1, allow=["start"]
    )
    async with polling(device) as rig:
        await rig.command("start")
        await sleep(5.5)
        rig.simulators["d"].running = False
        await sleep(5)
        rig.simulators["d"].running = True
        await rig.command("write", {"values": {"lamp": 5}})
        await sleep(6)
    assert rig.history("far")[-2:] == ["the scan is stopped", 0]
