import signal

from tests.support.broker import until

TERMINALS = {1: "di", 2: "pulse", 5: "multi-ad", 6: "ao8", 7: "do"}
TAGS = [
    {"name": "pump", "address": "DI1.3"},
    {"name": "meter", "address": "CNT2.2"},
    {"name": "brine", "address": "AI5.0", "scale": 0.1},
    {"name": "valve", "address": "AO6.4", "writable": True},
    {"name": "beacon", "address": "DO7.1", "writable": True},
    {"name": "firmware", "address": "000h", "type": "bcd16"},
]


async def test_terminals_are_null_until_started_and_then_read_and_written(plant):
    allow = ["start", "stop", "clear_counter"]
    gateway = await plant.add("io", "savenet", TAGS, terminals=TERMINALS, allow=allow)
    for address, value in {"DI1": 8, "CNT2.2": 77, "520h": 0x8041, "DO7": 0x8000}.items():
        gateway.set(address, value)
    requests = gateway.record()
    await plant.start()
    await plant.expect("io", pump=None, meter=None, brine=None, firmware=110)
    await plant.expect_state("io", online=True, mode="stop")
    assert {request[1:3] for request in requests} == {b"10"}

    assert (await plant.command("io", "start"))["status"] == "ok"
    await plant.expect("io", pump=True, meter=77, brine=-6.5)
    assert (await plant.command("io", "write", values={"valve": 4095, "beacon": True}))["status"] == "ok"
    assert (await plant.command("io", "write", values={"valve": 4096}))["status"] in ("rejected", "failed")
    assert (gateway.raw("414h"), gateway.raw("04Fh")) == (b"\xff\x0f", b"\x02\x80")
    assert (await plant.command("io", "clear_counter", terminal=2, counter=2))["status"] == "ok"
    await plant.expect("io", meter=0, valve=4095)

    gateway.simulator.unplugged = {1}
    await plant.expect("io", pump=None, brine=-6.5)
    gateway.simulator.unplugged = set()
    await plant.expect("io", pump=True)
    gateway.simulator.stalled = True
    await plant.expect("io", pump=None, brine=None)

    assert (await plant.command("io", "reset"))["status"] == "rejected"
    assert (await plant.command("io", "stop"))["status"] == "ok"
    await plant.expect_state("io", mode="stop")
    assert {request[1:3] for request in requests} == {b"02", b"10", b"11"}


async def test_autostart_follows_a_power_cut_but_not_an_operators_stop(plant):
    keys = {"terminals": TERMINALS, "autostart": True, "allow": ["stop"], "timeout": "300ms"}
    gateway = await plant.add("io", "savenet", TAGS, **keys)
    await plant.start()
    await plant.expect("io", pump=False)

    async def silence(request, replies):
        return []

    gateway.server.intercept = silence
    await plant.expect("io", firmware=None)
    gateway.simulator.power_up()
    gateway.server.intercept = None
    await plant.expect("io", pump=False)

    assert (await plant.command("io", "stop"))["status"] == "ok"
    await plant.stop()
    seen = len(plant.mqtt.messages)
    await plant.start()
    await plant.mqtt.wait("plc/n/io/data", lambda data: data["values"].get("firmware"), after=seen)
    assert not gateway.simulator.running


async def test_a_halt_outlasts_a_kill_a_power_cut_and_a_rename_until_start(plant):
    keys = {"terminals": TERMINALS, "autostart": True, "allow": ["start", "stop", "reset"]}
    gateway = await plant.add("io", "savenet", TAGS, **keys)
    bus, answer = gateway.simulator, gateway.simulator.answer
    await plant.start()
    await plant.expect("io", pump=False)
    bus.answer = lambda request: (plant.process.kill() if request[1:3] == b"00" else None) or answer(request)
    plant.mqtt.publish("plc/n/io/cmd/reset", "{}")
    await plant.process.wait()

    async def power_returns(name):
        bus.power_up()
        gateway.block["name"] = name
        await plant.start()
        await plant.expect(name, firmware=110)
        return bus.running

    assert not await power_returns("second")
    await plant.logged("autostart is off since the last stop or reset")
    for action in ("start", "stop"):
        assert (await plant.command("second", action))["status"] == "ok"
    await plant.stop(signal.SIGKILL)
    assert not await power_returns("third")
    assert (await plant.command("third", "start"))["status"] == "ok"
    await plant.stop()
    assert await power_returns("fourth")
    await until(lambda: plant.log.count("autostart has started the bus scan") == 2, lambda: plant.log)

    plant.jam_disk()
    plant.mqtt.publish("plc/n/fourth/cmd/stop", "{}")
    assert ((await plant.mqtt.wait("plc/n/fourth/result"))["status"], bus.running) == ("ok", False)
