import csv
import json
import resource
import signal
import time
from dataclasses import replace
from subprocess import PIPE

import pytest

from edge.links.channel import Channel
from edge.links.errors import NoReply
from edge.links.line import Line, Timing
from edge.protocols.memory import Block
from tests.support.bench import make_tag
from tests.support.broker import Relay
from tests.support.false_clock import FalseClock
from tests.support.mqtt_server import MqttServer

TAGS = [{"name": "a", "address": "DT0", "writable": True}]
DATA = "plc/n/d/data"


def no_seq_means_two_things(plant):
    seen = {}
    for kind in ("data", "latest"):
        for each in plant.mqtt.payloads(f"plc/n/d/{kind}"):
            assert seen.setdefault((each["epoch"], each["seq"]), each["values"]) == each["values"]


async def test_on_a_full_disk_live_data_flows_under_a_new_epoch_and_status_says_so(plant):
    plc = await plant.add("d", "mewtocol", TAGS, heartbeat="200ms", allow=["stop"])
    await plant.start()
    first = await plant.mqtt.wait(DATA)
    plant.jam_disk()
    plc.set("DT0", 8)
    from_memory = await plant.mqtt.wait(DATA, lambda data: data["values"] == {"a": 8})
    await plant.mqtt.wait("plc/n/status", lambda status: status == {"online": True, "durable": False})
    await plant.mqtt.wait("plc/n/d/latest", lambda latest: latest["values"] == {"a": 8})
    assert await plant.metric("journal_writable") == 0 and from_memory["epoch"] != first["epoch"]
    assert (await plant.command("d", "write", values={"a": 1}))["error"]["code"] == "unavailable"
    assert (await plant.command("d", "stop", id=None))["status"] == "ok"
    await plant.stop(signal.SIGKILL)
    plc.set("DT0", 9)
    await plant.start()
    await plant.expect("d", a=9)
    no_seq_means_two_things(plant)


@pytest.mark.parametrize("backlog", [0, 20])
async def test_it_starts_on_a_full_disk_delivers_its_backlog_and_recovers(plant, backlog):
    if backlog:
        await plant.fill_journal(backlog)
    plc = await plant.add("d", "mewtocol", TAGS)
    plc.set("DT0", 500)
    plant.save()
    full = (100, resource.RLIM_INFINITY)
    plant.process = await plant.launch(
        *plant.command_line,
        "run",
        plant.path,
        stderr=PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, full),
    )
    await plant.expect("d", a=500)
    assert [each["values"]["a"] for each in plant.mqtt.payloads(DATA)] == [*range(backlog), 500]
    assert plant.mqtt.payloads("plc/n/status") == [{"online": True, "durable": False}]
    plant.jam_disk(False)
    await plant.mqtt.wait("plc/n/status", lambda status: status == {"online": True})
    assert (await plant.command("d", "write", values={"a": 1}))["status"] == "ok"
    assert await plant.stop() == 0 and b"published from memory" in await plant.process.stderr.read()
    await plant.start()
    await plant.stop()
    assert len({each["epoch"] for each in plant.mqtt.payloads(DATA)[backlog:]}) == 1
    no_seq_means_two_things(plant)


async def test_what_a_plc_hands_over_while_the_disk_is_full_is_not_answered_and_comes_once(plant):
    plc = await plant.add("d", "mewtocol", TAGS, "listen", peers=["127.0.0.1"], publish="on_change")
    await plant.start()
    tag = make_tag(plc.driver, "DT0")
    plc.set("DT0", 7)
    ((frame, length),) = plc.simulator.messages([Block(tag.address.area, tag.cells)])
    line = Line(channel := Channel(replace(plc.driver.link, kind="tcp")), Timing(20))
    await plant.metric("journal_messages", at_most=0)
    plant.jam_disk()
    for _ in range(3):
        with pytest.raises(NoReply):
            await line.ask(frame, length, bytes)
    plant.jam_disk(False)
    await plant.metric("journal_writable", at_least=1)
    await line.ask(frame, length, bytes)
    await channel.close()
    await plant.stop()
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    assert [each["values"]["a"] for each in plant.mqtt.payloads(DATA)].count(7) == 1


async def test_after_a_boot_in_1970_what_was_not_offered_gets_its_true_time_and_ids_outlast_the_step(plant):
    clock, began = FalseClock(plant.directory), time.time() * 1000
    clock.set_to_1970()
    plc = await plant.add("d", "mewtocol", TAGS, publish="always")
    relay = Relay(plant.broker.port)
    plant.config["mqtt"]["url"] = relay.url
    async with relay:
        await plant.start(env=clock.environment)
        first = await plant.command("d", "write", id="w", values={"a": 1})
        late = await plant.command("d", "write", values={"a": 2}, expires=began - 600_000)
        assert (first["status"], late["status"]) == ("ok", "rejected")
    await plant.metric("broker_up", at_most=0)
    offered = await plant.metric('scan_duration_seconds_count{device="d"}')
    await plant.metric('scan_duration_seconds_count{device="d"}', at_least=offered + 10)
    clock.set_ahead(0)
    await plant.logged("the clock was set forward")
    await plant.stop()
    writes = plc.record()
    async with relay:
        await plant.start()
        assert await plant.command("d", "write", id="w", values={"a": 1}) == first
        await plant.all_arrive(int(offered) + 15)
    times = {each["seq"]: each["ts"] for each in plant.mqtt.payloads(DATA)}
    assert times[1] < 10**7 and not any(b"#WD" in request for request in writes)
    assert all(began - 2000 < ts < time.time() * 1000 + 2000 for seq, ts in times.items() if seq > offered)


async def test_a_clock_that_could_have_been_right_is_not_corrected(plant):
    clock = FalseClock(plant.directory)
    await plant.add("d", "mewtocol", TAGS, publish="always")
    plant.config["mqtt"]["url"] = (relay := Relay(plant.broker.port)).url
    await plant.start(env=clock.environment, wait=False)
    await plant.metric("journal_messages", at_least=1)
    clock.set_ahead(86_400)
    await plant.logged("the clock was set forward by 86,400")
    async with relay:
        assert (await plant.mqtt.wait(DATA))["ts"] < time.time() * 1000


async def test_the_journal_is_listed_exported_and_discarded_beside_a_running_connector_and_a_stopped_one(
    plant,
):
    proxy = await plant.enter(MqttServer(plant.broker.port))
    proxy.on_publish = lambda _, message: 0x87 if message.topic.endswith("/data") else None
    plant.config |= {"mqtt": {"url": proxy.url}, "data_dir": "long" * 30}
    text = {"name": "@lot", "address": "DT1", "type": "string", "length": 8}
    plc = await plant.add("=d", "mewtocol", [{**TAGS[0], "type": "int16"}, text])
    plc.set("DT0", -5, "int16")
    plc.set("DT1", "=1+1", "string", length=8)
    await plant.start()
    await plant.metric('output_held_messages{output="main"}', at_least=1)
    code, output = await plant.cli(
        "journal", plant.path, "--export", "all.csv", "--discard-held", stdin="n\n"
    )
    assert code == 1 and "0 waiting, 1 held" in output and "not authorized" in output
    rows = list(csv.DictReader((plant.directory / "all.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [(each["device"], each["tag"], each["value"]) for each in rows] == [
        ("'=d", "a", "-5"),
        ("'=d", "'@lot", "'=1+1"),
    ]
    assert "Discarded 1 message" in (await plant.cli("journal", plant.path, "--discard-held", stdin="y\n"))[1]
    plc.set("DT0", 6)
    await plant.metric("journal_messages", at_least=1)
    await plant.stop()
    await plant.cli("journal", plant.path, "--export", "all.jsonl", "--discard-held", "--yes")
    (line,) = map(json.loads, (plant.directory / "all.jsonl").read_text().splitlines())
    assert (line["device"], line["seq"], line["values"], line["held_for"]) == ("=d", 2, {"a": 6}, ["main"])
    assert json.loads((await plant.cli("journal", plant.path, "--json"))[1])["messages"] == 0
