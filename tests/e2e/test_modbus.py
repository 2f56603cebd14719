import pytest

from tests.support.broker import until

TAGS = [
    {"name": "setpoint", "address": "40101", "type": "float32", "writable": True},
    {"name": "start", "address": "HR102.3", "writable": True},
    {"name": "pump", "address": "00006", "writable": True},
    {"name": "level", "address": "IR0", "type": "int16", "scale": 0.1},
    {"name": "door", "address": "DI5"},
]


@pytest.mark.parametrize("kind", ["tcp", "udp", "serial"])
async def test_units_on_one_link_are_read_and_written_while_another_is_absent(plant, kind):
    tank = await plant.add("tank", "modbus", TAGS, kind, quiet="50ms")
    mixer = await plant.add("mixer", "modbus", TAGS, kind, beside=tank, unit=2, word_order="little")
    await plant.add("absent", "modbus", TAGS[:1], kind, beside=tank, unit=3, timeout="100ms")
    tank.server.simulators.pop()
    tank.set("IR0", -123, "int16")
    tank.set("HR102", 0x8001)
    mixer.set("DI5", True)
    requests = tank.record()
    await plant.start()
    await plant.expect("tank", level=-12.3, door=False, start=False)
    await plant.expect("mixer", level=0, door=True)
    await plant.expect_state("absent", online=False)
    assert {request[1 if kind == "serial" else 7] for request in requests} == {1, 2, 3, 4}

    values = {"setpoint": 1.0, "start": True, "pump": True}
    for device in ("tank", "mixer"):
        assert (await plant.command(device, "write", values=values, verify=True))["status"] == "ok"
        await plant.expect(device, **values)
    assert (tank.raw("HR100", 3), tank.raw("CO5")) == (b"\x80\x3f\0\0\x09\x80", b"\1")
    assert mixer.raw("HR100", 3) == b"\0\0\x80\x3f\x08\0"


async def test_a_recording_is_replayed_although_its_transaction_ids_differ(plant):
    tank = await plant.add("tank", "modbus", TAGS)
    await plant.start("--record", plant.directory / "frames")
    for raw in (110, 220):
        tank.set("IR0", raw)
        await plant.expect("tank", level=raw / 10)
    await plant.stop()
    await tank.server.__aexit__()
    await plant.spawn("simulate", plant.path, "--replay", plant.directory / "frames")
    await until(lambda: "Playing" in plant.log)
    tank.block["tags"] = TAGS[3:4]  # fewer frames, so that no request has the id that it had
    seen = len(plant.mqtt.messages)
    await plant.start()
    for level in (11, 22):
        await plant.mqtt.wait(
            "plc/n/tank/data", lambda data, v=level: data["values"] == {"level": v}, after=seen
        )
