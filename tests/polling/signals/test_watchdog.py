from asyncio import sleep
from itertools import pairwise

import pytest

from tests.support.virtual import device_of, polling, virtual_time

WATCHDOG = {"tag": "alive", "every": "1s"}


async def seen(rig, address, seconds, type=None):
    """What the PLC holds half-way between the beats."""
    values = []
    for _ in range(seconds):
        await sleep(0.5)
        values.append(rig.get(address, type))
        await sleep(0.5)
    return values


@pytest.mark.parametrize(
    ("tag", "first", "expected"),
    [
        ({"address": "R0"}, True, [False, True, False, True]),
        ({"address": "DT0"}, 65533, [65534, 65535, 0, 1]),
        ({"address": "DT0", "type": "int16"}, 32766, [32767, 0, 1, 2]),
        ({"address": "DT0", "min": 1, "max": 3}, 2, [3, 1, 2, 3]),
    ],
)
@virtual_time
async def test_it_goes_on_from_what_the_plc_holds_and_wraps(tag, first, expected):
    async with polling(device_of([{"name": "alive"} | tag], watchdog=WATCHDOG)) as rig:
        rig.set(tag["address"], first, tag.get("type"))
        await sleep(1)
        assert await seen(rig, tag["address"], 4, tag.get("type")) == expected


@virtual_time
async def test_it_stops_while_nobody_can_command_and_only_then():
    tags = [
        {"name": "alive", "address": "DT0"},
        {"name": "w", "address": "DT1", "count": 50, "writable": True},
    ]
    async with polling(device_of(tags, watchdog=WATCHDOG, scan="1h", max_read=1)) as rig:
        rig.latency = 0.1
        await sleep(7)
        rig.command("read", within=100)
        flood = [rig.command("write", {"values": {"w[0]": n}}, within=100) for n in range(300)]
        assert all(a < b for a, b in pairwise(await seen(rig, "DT0", 20)))
        assert not flood[-1].done()
        rig.commandable = False
        assert len(set((await seen(rig, "DT0", 5))[1:])) == 1
        rig.commandable = True
        assert len(set((await seen(rig, "DT0", 5))[1:])) == 4


@virtual_time
async def test_read_only_stops_it():
    async with polling(
        device_of([{"name": "alive", "address": "R0"}], watchdog=WATCHDOG), read_only=True
    ) as rig:
        await sleep(10)
    assert rig.messages
    assert not any(b"#W" in request for request in rig.requests)
    assert not rig.states["d"].last_error


@virtual_time
async def test_one_lost_scan_does_not_stop_it():
    async with polling(
        device_of([{"name": "alive", "address": "DT0"}], watchdog=WATCHDOG, scan="30s")
    ) as rig:
        await sleep(29)
        rig.swallow = lambda request: b"#RD" in request
        await sleep(2)
        rig.swallow = lambda request: False
        await sleep(2)
        assert len(set(await seen(rig, "DT0", 10))) == 10
