import asyncio
from types import SimpleNamespace

import pytest

from edge.links.errors import NoReply, ReadOnly
from edge.protocols.savenet import halt
from edge.protocols.savenet.frames import frame
from tests.protocols.disk import Disk
from tests.support.bench import bench
from tests.support.broker import until
from tests.support.virtual import device_of, polling, virtual_time

STARTED = "autostart has started the bus scan"


def gateway_with_autostart():
    tags = [{"name": "lamp", "address": "DO7", "writable": True}]
    keys = {
        "terminals": {7: "do"},
        "autostart": True,
        "scan": "60s",
        "allow": ["write_blocks", "stop", "reset"],
    }
    return device_of(tags, protocol="savenet", **keys)


def cut_the_power(rig, *, noticed):
    """Unless the gateway's reset arrives by itself, it comes in answer to our next request."""
    port = rig.port
    rig.simulators["d"].power_up()
    port.write = lambda _: port.lose("connection reset by peer")
    if noticed:
        port.write(b"")


@pytest.mark.parametrize("noticed", [True, False])
@pytest.mark.parametrize(
    ("action", "body"),
    [("write", {"values": {"lamp": 5}}), ("write_blocks", {"blocks": [{"address": "DO7", "words": [5]}]})],
)
@virtual_time
async def test_after_a_power_cut_between_scans_autostart_goes_before_a_write(caplog, noticed, action, body):
    async with polling(gateway_with_autostart()) as rig:
        await asyncio.sleep(5)
        cut_the_power(rig, noticed=noticed)
        rig.requests.clear()
        assert (await rig.command(action, body)).status == "ok"
        changes = [request[1:3] for request in rig.requests if request[1:3] != b"10"]
        assert (changes[:2], len(changes), rig.simulators["d"].running) == ([b"11", b"02"], 3, True)
        await asyncio.sleep(60)
        assert (rig.history("lamp")[-1], caplog.text.count(STARTED)) == (5, 2)


@virtual_time
async def test_a_write_that_fails_after_an_autostart_is_not_called_partial():
    async with polling(gateway_with_autostart()) as rig:
        await asyncio.sleep(5)
        cut_the_power(rig, noticed=False)
        bus, refusal = rig.simulators["d"], [(0.001, frame(b"10", b"\0\1"))]
        rig.tamper = lambda request, _: refusal if bus.running and request[1:3] == b"10" else None
        assert ((await rig.command("write", {"values": {"lamp": 5}})).status, bus.running) == ("failed", True)


async def test_a_write_does_not_start_a_gateway_that_we_reset(gateway):
    await gateway.driver.begin(gateway.line)
    await gateway.act("reset")
    await gateway.write("DO7", 1)
    assert not gateway.simulator.running


async def test_an_autostart_whose_reply_is_lost_is_logged_too(caplog):
    async with bench("savenet", timeout=0.25, terminals={1: "di"}, autostart=True) as b:

        async def lose(request, replies):
            return [] if request[1:3] == b"02" else replies

        b.server.intercept = lose
        with pytest.raises(NoReply):
            await b.driver.begin(b.line)
        assert b.simulator.running and "may have started the bus scan" in caplog.text


@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_a_halt_is_on_the_disk_before_its_result(running, caplog, action):
    disk = Disk(running.line)
    await running.act(action)
    assert (list(disk.safe), caplog.text) == (["savenet.halted"], "")


async def test_a_stop_reaches_the_gateway_while_the_disk_hangs(running, monkeypatch):
    monkeypatch.setattr(halt, "_DISK_PATIENCE", None)
    Disk(running.line, "slow")
    stopping = asyncio.create_task(running.act("stop"))
    await until(lambda: not running.simulator.running)
    stopping.cancel()


@pytest.mark.parametrize("fault", ["full", "slow", "absent"])
@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_a_halt_that_the_disk_does_not_take_is_carried_out_with_a_warning(
    running, monkeypatch, caplog, action, fault
):
    monkeypatch.setattr(halt, "_DISK_PATIENCE", 0.01)
    if fault != "absent":
        Disk(running.line, fault)
    await asyncio.wait_for(running.act(action), 5)
    assert not running.simulator.running and "may start the bus scan" in caplog.text
    running.simulator.power_up()
    await running.driver.begin(running.line)
    assert not running.simulator.running


@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_a_rejected_halt_does_not_switch_autostart_off(running, action):
    running.line.read_only = True
    with pytest.raises(ReadOnly):
        await running.act(action)
    assert running.line.memory.facts == {}


@pytest.mark.parametrize("action", ["stop", "reset"])
@virtual_time
async def test_a_halt_after_a_power_cut_has_no_autostart_ahead_of_it(caplog, action):
    async with polling(gateway_with_autostart()) as rig:
        await asyncio.sleep(5.5)
        cut_the_power(rig, noticed=True)
        assert (await rig.command(action)).status == "ok"
        await asyncio.sleep(60)
        assert (rig.simulators["d"].running, caplog.text.count(STARTED)) == (False, 1)


@pytest.mark.parametrize("noticed", [True, False])
@virtual_time
async def test_the_worker_gives_each_device_of_a_gateway_its_autostart(noticed):
    other = device_of([{"name": "horn", "address": "DO7.1", "writable": True}], "e", "savenet", scan="60s")
    async with polling(gateway_with_autostart(), other) as rig:
        await asyncio.sleep(5)
        cut_the_power(rig, noticed=noticed)
        assert (await rig.command("write", {"values": {"horn": True}}, "e")).status == "ok"
    assert rig.simulators["d"].running


@virtual_time
async def test_a_replaced_device_starts_nothing_for_a_command_that_waited_for_the_disk():
    def gateway():
        tags = [{"name": "jog", "address": "DO7.0", "writable": True, "pulse": "1s"}]
        return device_of(tags, protocol="savenet", terminals={7: "do"}, autostart=True, scan="60s")

    async with polling(gateway()) as rig:
        await asyncio.sleep(5)
        rig.states["d"].memory._keeper = SimpleNamespace(changed=id, secure=lambda: asyncio.sleep(0.1))
        cut_the_power(rig, noticed=True)
        outcome = rig.command("write", {"values": {"jog": True}})
        await asyncio.sleep(0.05)
        rig.reload(gateway(), read_only=True)
        assert ((await outcome).code, rig.simulators["d"].running) == ("read_only", False)


@virtual_time
async def test_autostart_goes_before_a_start_through_another_device():
    other = device_of([{"name": "horn", "address": "DO7.1"}], "e", "savenet", scan="60s", allow=["start"])
    async with polling(gateway_with_autostart(), other) as rig:
        await asyncio.sleep(5)
        cut_the_power(rig, noticed=True)
        assert (await rig.command("start", device="e")).status == "ok"
