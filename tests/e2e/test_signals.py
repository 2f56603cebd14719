"""Pulses, watchdogs, records, fields and dashboard values, with the real process and broker."""

import asyncio
import signal

import pytest

from tests.support.broker import until
from tests.support.contract import check_contract
from tests.support.mqtt_server import MqttServer
from tests.support.sparkplug import Host, properties
from tests.support.storage import add

JOG = {"name": "jog", "address": "R10", "writable": True, "pulse": "1min"}
ALIVE = {"name": "alive", "address": "DT9"}
WATCHDOG = {"tag": "alive", "every": "100ms"}
PART_TAGS = [{"name": name, "address": f"DT{n}"} for n, name in enumerate(("count", "ack", "serial"))]
RECORDS = [{"name": "part", "trigger": "count", "tags": ["serial"], "ack": "ack"}]


def word(plc, address):
    return int.from_bytes(plc.raw(address), "little")


async def scans(plc, how_many=8):
    requests = plc.record()
    await until(lambda: sum(b"#RD" in request for request in requests) >= how_many)
    return requests


async def test_a_pulse_is_cleared_after_a_kill_though_its_tag_is_gone_and_read_only_is_on(plant):
    plc = await plant.add("d", "mewtocol", [JOG, ALIVE])
    await plant.start()
    await plant.expect("d", jog=False)
    plant.mqtt.publish("plc/n/d/cmd/write/jog", "ON")
    await until(lambda: word(plc, "WR1"))
    await plant.stop(signal.SIGKILL)
    plc.block |= {"name": "renamed", "tags": [ALIVE]}
    plant.config["read_only"] = True
    await plant.start()
    await until(lambda: not word(plc, "WR1"))
    await plant.logged("R10 may be left set by a pulse")


@pytest.mark.parametrize("how", ["stop", "reload"])
async def test_a_pulse_does_not_outlast_its_device(plant, how):
    plc = await plant.add("d", "mewtocol", [JOG])
    await plant.add("other", "mewtocol", [ALIVE])
    await plant.start()
    await plant.expect("d", jog=False)
    result = asyncio.create_task(plant.command("d", "write", values={"jog": True}))
    await until(lambda: word(plc, "WR1"))
    del plant.config["devices"][0]
    plant.reload() if how == "reload" else await plant.stop()
    assert ((await result)["status"], word(plc, "WR1")) == ("ok", 0)


async def test_a_pulse_is_not_begun_while_the_disk_will_not_take_its_debt(plant):
    plc = await plant.add("d", "mewtocol", [JOG | {"pulse": "50ms"}])
    await plant.start()
    await plant.expect("d", jog=False)
    requests = plc.record()
    plant.jam_disk()
    plant.mqtt.publish("plc/n/d/cmd/write/jog", "true")
    result = await plant.mqtt.wait("plc/n/d/result")
    assert (result["status"], result["error"]["code"]) == ("rejected", "unavailable")
    assert not any(b"#W" in request for request in requests)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
async def test_the_command_line_pulses_and_its_debt_is_paid(plant, how):
    plc = await plant.add("d", "mewtocol", [JOG])
    plant.save()
    process = await plant.spawn("write", plant.path, "d", "jog=on", "--yes")
    await until(lambda: word(plc, "WR1"), lambda: plant.log)
    process.send_signal(how)
    await process.wait()
    assert word(plc, "WR1") == (how == signal.SIGKILL)
    await plant.start()
    await until(lambda: not word(plc, "WR1"))


async def test_the_command_line_takes_names_with_equals_and_dashes(plant):
    names = {"=A1-M2": "DT0", "-K1": "DT1", "a=b": "DT2"}
    plc = await plant.add(
        "d", "mewtocol", [{"name": k, "address": v, "writable": True} for k, v in names.items()]
    )
    code, output = await plant.cli("write", plant.path, "d", "=A1-M2=5", "-K1=6", "a=b=7", "--yes")
    assert (code, [word(plc, each) for each in names.values()]) == (0, [5, 6, 7]), output
    code, output = await plant.cli("read", plant.path, "d", "-K1", "--json")
    assert (code, '"-K1"' in output, "A1" in output) == (0, True, False)
    code, output = await plant.cli("write", plant.path, "d", "a=b=1", "--yse")
    assert (code, "--yes" in output) == (2, True)


async def test_the_watchdog_stops_with_the_broker_and_goes_on_with_it(plant):
    plc = await plant.add("d", "mewtocol", [ALIVE], watchdog=WATCHDOG)
    await plant.start()
    await until(lambda: word(plc, "DT9") > 2)
    await plant.broker.stop()
    await plant.metric("broker_up", at_most=0)
    await scans(plc, 2)
    assert not any(b"#W" in request for request in await scans(plc))
    held = word(plc, "DT9")
    await plant.broker.start()
    await until(lambda: word(plc, "DT9") > held)


async def test_the_watchdog_waits_for_the_primary_host_and_births_show_signals(plant):
    plant.config["mqtt"]["format"] = "sparkplug"
    plant.config["sparkplug"] = {"group": "g", "primary_host": "scada"}
    plc = await plant.add("d", "mewtocol", [ALIVE, JOG], watchdog=WATCHDOG)
    host = Host(plant.mqtt)
    await plant.start(wait=False)
    await plant.logged("scada")
    assert not any(b"#W" in request for request in await scans(plc))
    plant.mqtt.publish("spBv1.0/STATE/scada", '{"online": true, "timestamp": 1}', retain=True)
    await until(lambda: word(plc, "DT9") > 2)
    birth = await host.nth("DBIRTH")
    assert properties(next(each for each in birth.payload.metrics if each.name == "jog"))["pulse"] == 60


async def test_a_record_comes_once_when_a_kill_falls_between_the_journal_and_the_ack(plant):
    plc = await plant.add("d", "mewtocol", [*PART_TAGS, JOG, ALIVE], records=RECORDS, watchdog=WATCHDOG)
    answer, refused = plc.simulator.answer, []
    plc.simulator.answer = lambda request: (
        refused.append(request) or [] if b"#WDD00001" in request else answer(request)
    )
    plc.set("DT2", 501)
    plc.set("DT0", 1)
    await plant.start()
    await until(lambda: refused)
    await plant.stop(signal.SIGKILL)
    plc.simulator.answer = answer
    await plant.start()
    await until(lambda: word(plc, "DT1") == 1)
    plc.set("DT2", 502)
    plc.set("DT0", 2)
    await plant.mqtt.wait("plc/n/d/event", lambda event: event["records"][0]["trigger"] == 2)
    events = {
        event["seq"]: (event["source"], event["records"]) for event in plant.mqtt.payloads("plc/n/d/event")
    }
    assert list(events.values()) == [
        ("part", [{"trigger": n, "values": {"serial": 500 + n}}]) for n in (1, 2)
    ]
    check_contract(plant.mqtt.messages)
    meta = plant.mqtt.payloads("plc/n/d/meta")[-1]
    assert (meta["records"]["part"]["ack"], meta["watchdog"]["every"]) == ("ack", 0.1)


@pytest.mark.parametrize(
    ("protocol", "address", "keys"),
    [
        ("mewtocol", "DT0", {}),
        ("mewtocol", "WR1", {}),
        ("modbus", "HR0", {}),
        ("micrex-sx", "%MW1.0", {}),
        ("cpl", "1001W", {}),
        ("sharp-jw", "09000", {}),
        ("sharp-jw", "A0100", {}),
    ],
)
async def test_a_field_is_read_and_written_alone(plant, protocol, address, keys):
    field = {"name": "f", "address": address, "type": "uint16", "bits": "6-9", "writable": True}
    plc = await plant.add("d", protocol, [field | {"null_values": [15]}], **keys)
    plc.set(address, 0xFFFF, "uint16")
    code, output = await plant.cli("read", plant.path, "d")
    assert "no reading" in output
    code, output = await plant.cli("write", plant.path, "d", "f=6", "--verify", "--yes")
    cells = 2 // plc.driver.parse_address(address).area.width
    assert (code, plc.raw(address, cells)) == (0, (0xFC3F | 6 << 6).to_bytes(2, "little")), output
    code, output = await plant.cli("write", plant.path, "d", "f=16", "--yes")
    assert (code, "0 to 15" in output) == (2, True)


async def test_dashboard_values_are_taken_and_a_refusal_says_what_to_send(plant):
    tags = [
        {"name": "on", "address": "R0"},
        {"name": "speed", "address": "DT0", "scale": 0.1},
        {"name": "lot", "address": "DT2", "type": "string", "length": 8},
    ]
    await plant.add("d", "mewtocol", [tag | {"writable": True} for tag in tags])
    await plant.start()
    await plant.expect("d", on=False)
    for tag, payload in (("on", "ON"), ("speed", '"12.5"'), ("lot", "007"), ("speed", "fast")):
        plant.mqtt.publish(f"plc/n/d/cmd/write/{tag}", payload)
    await plant.expect("d", on=True, speed=12.5, lot="007")
    refusal = await plant.mqtt.wait("plc/n/d/result", lambda result: result["status"] == "rejected")
    assert "send a number such as 12.5" in refusal["error"]["message"]


async def test_a_denied_subscription_stops_the_watchdog_of_its_own_device_alone(plant):
    server = await plant.enter(MqttServer())
    server.on_subscribe = lambda client, topic: 0x87 if "/deaf/" in topic else None
    plant.config["mqtt"] = {"url": server.url, "devices": ["d", "deaf"]}
    plc, deaf = [await plant.add(name, "mewtocol", [ALIVE], watchdog=WATCHDOG) for name in ("d", "deaf")]
    await plant.start(wait=False)
    await until(lambda: word(plc, "DT9") > 5)
    assert word(deaf, "DT9") == 0


async def test_records_wait_in_the_plc_while_their_only_output_is_nearly_a_journal_behind(plant):
    plant.config["journal"] = {"max_size": "256KiB"}
    async with plant.journal() as journal:
        add(journal, 115, size=1500, kind="event")
    plc = await plant.add("d", "mewtocol", PART_TAGS, records=RECORDS)
    plc.set("DT0", 1)
    await plant.broker.stop()
    await plant.start(wait=False)
    await plant.logged("it is nearly full")
    assert word(plc, "DT1") == 0
    await plant.broker.start()
    await until(lambda: word(plc, "DT1") == 1)
