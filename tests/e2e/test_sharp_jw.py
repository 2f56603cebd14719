import signal

import pytest

from edge.protocols.sharp_jw.frames import Permit
from tests.support.broker import until
from tests.support.contract import check_contract

TAGS = [
    {"name": "speed", "address": "09000", "type": "uint32", "writable": True},
    {"name": "pump", "address": "04033", "writable": True},
    {"name": "recipe", "address": "BUF01:0002", "type": "string", "length": 4, "writable": True},
    {"name": "total", "address": "F1:030000", "type": "bcd16"},
    {"name": "system", "address": "#0204"},
    {"name": "delay", "address": "TMR0000"},
    {"name": "unused", "address": "TMR0001"},
]
SERIAL = {"record_length": 2, "fields": [{"name": "serial", "at": 0, "type": "uint16"}]}
RINGS = [
    {"name": "parts", "number": 0} | SERIAL,
    {"name": "orders", "number": 1, "direction": "write"} | SERIAL,
]


@pytest.mark.parametrize("kind", ["tcp", "udp"])
async def test_values_writes_and_actions_pass_between_mqtt_and_the_plc(plant, kind):
    allow = ["start", "stop", "fill", "write_ring"]
    plc = (await plant.add("jw", "sharp-jw", TAGS, kind, allow=allow, rings=RINGS)).simulator
    plc.files[0][0x103], plc.files[1][0x3000:0x3002], plc.system[0o204] = 0x81, b"\x34\x12", 0x80
    plc.files[0][0x400:0x402], plc.timer_types[:2] = b"\x78\xd6", b"\x0a\x00"
    await plant.start()
    await plant.expect("jw", pump=False, total=1234, system=128, delay=5678, unused=None)
    assert plc.permit is Permit.NOTHING

    result = await plant.command("jw", "write", values={"speed": 0x01020304, "pump": True, "recipe": "AB"})
    assert result["status"] == "ok"
    assert plc.files[0][0x800:0x804] == b"\x04\x03\x02\x01"
    assert plc.files[0][0x103] == 0x89
    assert plc.files[7][2050:2054] == b"AB\0\0"

    assert (await plant.command("jw", "fill", address="19000", count=3, value=79))["status"] == "ok"
    assert plc.files[0][0xA00:0xA04] == b"OOO\0"
    result = await plant.command("jw", "write_ring", ring="orders", records=[{"serial": 258}])
    assert (result["status"], plc.buffers.pop(1)) == ("ok", b"\x02\x01")
    assert plc.permit is Permit.NOTHING

    assert (await plant.command("jw", "stop"))["status"] == "ok"
    await plant.expect_state("jw", mode="stop")
    assert (await plant.command("jw", "start"))["status"] == "ok"
    assert plc.running


async def test_routed_plcs_share_a_link(plant):
    near = await plant.add("near", "sharp-jw", TAGS[:1])
    far = await plant.add("far", "sharp-jw", TAGS[:1], beside=near, route={"slot": 2, "station": "0x40"})
    near.set("09000", 11)
    far.set("09000", 22)
    await plant.start()
    await plant.expect("near", speed=11)
    await plant.expect("far", speed=22)
    assert (await plant.command("far", "write", values={"speed": 5}))["status"] == "ok"
    assert (near.raw("09000"), far.raw("09000")) == (b"\x0b", b"\x05")


async def test_records_that_the_plc_has_given_up_survive_a_kill(plant):
    device = await plant.add("jw", "sharp-jw", TAGS[:1], rings=RINGS)
    buffers = device.simulator.buffers
    buffers.push(0, b"".join(serial.to_bytes(2, "little") for serial in range(2000)))

    async def kill_at_the_first_acknowledgement(request, replies):
        if request[42:45] == b"\x29\x00\x83":
            device.server.intercept = None
            await plant.stop(signal.SIGKILL)
        return replies

    device.server.intercept = kill_at_the_first_acknowledgement
    await plant.start(wait=False)
    await plant.process.wait()
    assert 0 < buffers.rings[0].waiting < 4000
    await plant.start()

    def serials():
        events = plant.mqtt.payloads("plc/n/jw/event")
        return list(
            dict.fromkeys(record["values"]["serial"] for each in events for record in each["records"])
        )

    await until(lambda: 1999 in serials() and not buffers.rings[0].waiting)
    assert serials() == list(range(2000))
    check_contract(plant.mqtt.messages)


async def test_a_backup_restores_program_and_system_memory(plant):
    plc = (await plant.add("jw", "sharp-jw", TAGS[:1])).simulator
    program = plc.program[8][:1536] = bytes(range(256)) * 6
    plc.system[0o2177] = 7
    code, output = await plant.cli("program", "backup", plant.path, "jw", "jw.backup", "--steps", 768)
    assert code == 0, output

    plc.program[8][:1536], plc.system[0o2177], plc.running = bytes(1536), 0, False
    code, output = await plant.cli("program", "restore", plant.path, "jw", "jw.backup", "--yes")
    assert code == 0, output
    assert (plc.program[8][:1536], plc.system[0o2177]) == (program, 7)
    assert (plc.permit, plc.running) == (Permit.NOTHING, False)
