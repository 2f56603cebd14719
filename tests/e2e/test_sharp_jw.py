import asyncio
import json
import random
import signal
import time

import pytest

from edge.protocols.sharp_jw.frames import Permit
from tests.protocols.sharp_jw.module import Module
from tests.protocols.sharp_jw.wire import refuse_acknowledgements
from tests.support.broker import until
from tests.support.contract import check_contract
from tests.support.mqtt_server import MqttServer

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


def serials(plant, device="jw"):
    """Of each record, leaving out only events that the broker got twice under one number."""
    events = {(each["epoch"], each["seq"]): each for each in plant.mqtt.payloads(f"plc/n/{device}/event")}
    return [record["values"]["serial"] for each in events.values() for record in each["records"]]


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

    await until(lambda: 1999 in serials(plant) and not buffers.rings[0].waiting)
    assert serials(plant) == list(range(2000))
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


async def test_a_pulled_cable_does_not_lock_us_out_of_the_module(plant):
    device = await plant.add("jw", "sharp-jw", TAGS[:1], timeout="300ms")
    module = await plant.enter(Module(device.server.link.port))
    device.block["link"] = module.url
    await plant.start()
    await plant.expect("jw", speed=0)
    module.plugged = False
    await plant.expect_state("jw", online=False)
    device.set("09000", 7)
    module.plugged = True
    await plant.expect("jw", speed=7)
    assert (len(set(module.accepted)), module.refused) == (1, [])


async def test_the_permit_mode_is_put_back_after_an_outage_with_a_reload_or_a_kill_in_it(plant):
    device = await plant.add("jw", "sharp-jw", TAGS[:1], status_scan=0, timeout="300ms")
    plc, answer = device.simulator, device.simulator.answer

    def fall_silent_once_raised(request):
        return [] if plc.permit else answer(request)

    await plant.start()
    await plant.expect("jw", speed=0)
    plc.answer = fall_silent_once_raised
    assert (await plant.command("jw", "write", values={"speed": 1}))["status"] == "unknown"
    device.block["name"] = "renamed"
    plant.reload()
    await plant.expect_state("renamed", online=False)
    assert plc.permit is Permit.DATA
    plc.answer = answer
    await until(lambda: plc.permit is Permit.NOTHING)

    await plant.expect("renamed", speed=0)
    plc.answer = lambda request: (plant.process.kill() if request[42] == 0xF9 else None) or answer(request)
    plant.mqtt.publish("plc/n/renamed/cmd/write/speed", "2")
    await plant.process.wait()
    plc.answer = answer
    assert plc.permit is Permit.DATA
    await plant.start()
    await until(lambda: plc.permit is Permit.NOTHING)
    await plant.logged("is back in write-permit mode 0")


async def test_a_record_is_published_once_through_refusals_a_kill_and_a_jammed_disk(plant):
    device = await plant.add("jw", "sharp-jw", TAGS[:1], rings=RINGS)
    plc = device.simulator
    refusals, ring = 'errors_total{device="jw",kind="refused"}', plc.buffers.rings[0]
    refuse_acknowledgements(plc)
    plc.buffers.push(0, b"\1\0")
    await plant.start()
    await plant.metric(refusals, at_least=3)
    await plant.logged("ring parts: the acknowledgement failed")
    await plant.stop(signal.SIGKILL)
    plc.buffers.push(0, b"\1\0")
    await plant.start()
    await plant.metric(refusals, at_least=3)
    del plc.answer
    await until(lambda: not ring.waiting)

    plant.jam_disk()
    plc.buffers.push(0, b"\2\0")
    requests = device.record()
    await until(lambda: sum(request[42] == 0x29 for request in requests) > 15)
    assert ring.waiting == 2
    plant.jam_disk(False)
    await until(lambda: not ring.waiting)
    plc.buffers.push(0, b"\3\0")
    await until(lambda: 3 in serials(plant))
    assert serials(plant) == [1, 1, 2, 3]


async def test_records_flow_while_another_devices_refused_data_fills_the_journal(plant):
    proxy = await plant.enter(MqttServer(plant.broker.port))
    proxy.on_publish = lambda _, message: 0x87 if message.topic == "plc/n/noisy/data" else None
    plant.config |= {"mqtt": {"url": proxy.url}, "journal": {"max_size": "256KiB"}}
    tags = [{"name": "t", "address": "F1:000000", "type": "uint32", "count": 250}]
    noisy, chance = await plant.add("noisy", "sharp-jw", tags, scan="20ms"), random.Random(1)

    async def change_everything(request, replies):
        noisy.simulator.files[1][:1000] = chance.randbytes(1000)
        return replies

    noisy.server.intercept = change_everything
    plc = (await plant.add("jw", "sharp-jw", TAGS[:1], rings=RINGS)).simulator
    await plant.start()
    await plant.metric("journal_dropped_messages_total", at_least=1)
    for serial in range(5):
        plc.buffers.push(0, bytes([serial, 0]))
        await until(lambda serial=serial: serial in serials(plant))
    assert serials(plant) == [0, 1, 2, 3, 4] and "nearly full" not in plant.log


async def test_a_restore_says_whose_backup_it_is_and_whether_it_is_whole(plant):
    washer, dryer = [await plant.add(name, "sharp-jw", TAGS[:1]) for name in ("washer", "dryer")]
    washer.simulator.program[8][:2], dryer.simulator.running = b"\1\2", False
    file, today = plant.directory / "backup", time.strftime("%Y-")
    code, output = await plant.cli("program", "backup", plant.path, "washer", file, "--steps", 7680)
    assert code == 0 and "warning: this backup may hold only part of the program" in output

    code, output = await plant.cli("program", "restore", plant.path, "dryer", file, stdin="n\n")
    *warnings, question = output.splitlines()[:3]
    assert code == 1 and "of another PLC" in warnings[0] and "only part" in warnings[1]
    assert "on dryer" in question and f"taken from washer ({washer.block['link']}) on {today}" in question

    content = json.loads(file.read_text())
    file.write_text(json.dumps({key: content[key] for key in content.keys() - {"origin", "partial"}}))
    code, output = await plant.cli("program", "restore", plant.path, "dryer", file, stdin="y\n")
    assert (content["format"], code, dryer.simulator.program[8][:2]) == (1, 0, b"\1\2")
    assert f"taken from an unknown device on {today}" in output and "only part" in output


async def test_a_signal_ends_a_restore_as_ctrl_c_does(plant):
    device = await plant.add("jw", "sharp-jw", TAGS[:1])
    plc, file = device.simulator, plant.directory / "backup"
    plc.running = False
    del plc.program[8][2 * 768 :]
    code, output = await plant.cli("program", "backup", plant.path, "jw", file, "--steps", 768)
    assert code == 0 and "warning" not in output

    for count, number in enumerate((signal.SIGHUP, signal.SIGTERM), 1):
        process = await plant.spawn("program", "restore", plant.path, "jw", file, "--yes")

        async def interrupt(request, replies, process=process, number=number):
            if request[42] == 0x14 or request[42:] == b"\xf9\0":  # and again while the mode is put back
                process.send_signal(number)
                await asyncio.sleep(0.2)
            return replies

        device.server.intercept = interrupt
        assert (await process.wait(), plc.permit) == (1, Permit.NOTHING)
        assert plant.log.count("Do not start it") == plant.log.count("Aborted!") == count
    assert "still owed" not in plant.log
