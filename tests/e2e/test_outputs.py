import json
import random
import signal

from tests.support.broker import Broker, Listener, Relay, free_port, until
from tests.support.contract import check_contract
from tests.support.mqtt_server import MqttServer
from tests.support.sparkplug import Host, properties

TAGS = [{"name": "a", "address": "DT0", "writable": True}]


async def cloud(plant, **keys):
    broker = await plant.enter(Broker(plant.directory))
    plant.config["outputs"] = {"cloud": {"url": broker.url, **keys}}
    return await plant.enter(Listener(broker.port))


async def test_one_poll_feeds_sparkplug_and_json_and_each_sees_and_commands_only_its_own(plant):
    plant.config["mqtt"] |= {"format": "sparkplug", "commands": False}
    plant.config["sparkplug"] = {"group": "g"}
    host, there = Host(plant.mqtt), await cloud(plant, devices=["d"], commands=True)
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    secret = await plant.add("secret", "mewtocol", TAGS)
    await plant.start(wait=False)
    await there.wait("plc/n/status")
    birth = await host.nth("DBIRTH", device="d")
    assert properties(birth.metrics["a"])["readOnly"] and "Device Control/Stop" not in birth.metrics
    host.send("d", {"name": "a", "int_value": 1})
    there.publish("plc/n/secret/cmd/write/a", "2")
    there.publish("plc/n/d/cmd/write/a", "3")
    await host.live("a", 3)
    await there.wait("plc/n/d/data", lambda data: data["values"] == {"a": 3})
    host.send(None, {"name": "Node Control/Rebirth", "boolean_value": True})
    await host.nth("NBIRTH", 2)
    assert (plc.raw("DT0"), secret.raw("DT0"), host.results()) == (b"\3\0", b"\0\0", [])
    assert not [m for m in there.messages if "/secret/" in m.topic and "/cmd/" not in m.topic]
    assert plant.log.count(" command ") == 1 and 'output="cloud"' in plant.log
    host.check_rules()


async def test_an_added_output_takes_no_commands_and_one_id_through_two_outputs_runs_once(plant):
    there = await cloud(plant)
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    requests = plc.record()
    await plant.start()
    meta = await there.wait("plc/n/d/meta")
    assert (meta["tags"]["a"]["writable"], meta["actions"]) == (False, {})
    await there.wait("plc/n/status")
    there.publish("plc/n/d/cmd/stop", "{}").wait_for_publish()
    first = await plant.command("d", "write", id="w", values={"a": 5})
    plant.config["outputs"]["cloud"]["commands"], seen = True, len(there.messages)
    plant.reload()
    await there.wait("plc/n/d/meta", lambda meta: meta["actions"], after=seen)
    assert not there.payloads("plc/n/d/result")
    there.publish("plc/n/d/cmd/write", json.dumps({"id": "w", "values": {"a": 5}}))
    assert await there.wait("plc/n/d/result") == first
    assert plc.simulator.running and sum(b"#WD" in each for each in requests) == 1
    assert len(plant.mqtt.payloads("plc/n/d/result")) == len(plant.mqtt.payloads("plc/n/status")) == 1


async def test_a_dead_output_keeps_its_backlog_through_a_kill_and_repeats_nothing_at_the_other(plant):
    there = await cloud(plant)
    relay = Relay(int(plant.config["outputs"]["cloud"]["url"].rpartition(":")[2]))
    plant.config["outputs"]["cloud"]["url"] = relay.url
    await plant.add("d", "mewtocol", TAGS, publish="always", scan="20ms")
    await plant.start()
    await plant.all_arrive(150)
    assert (await plant.metric('output_up{output="cloud"}'), await plant.metric("broker_up")) == (0, 1)
    assert await plant.metric('output_waiting_messages{output="cloud"}', at_least=100)
    await plant.stop(signal.SIGKILL)
    async with relay:
        await plant.start()
        await plant.all_arrive(200, listener=there)
    assert plant.numbers(listener=there)[:200] == list(range(1, 201))
    assert [each["seq"] for each in plant.mqtt.payloads("plc/n/d/data")].count(1) == 1


async def test_at_the_cap_only_the_dead_output_loses_and_removing_it_gives_up_its_backlog(plant):
    plant.config |= {
        "journal": {"max_size": "256KiB"},
        "outputs": {"cloud": {"url": f"mqtt://127.0.0.1:{free_port()}"}},
    }
    plc = await plant.add("d", "mewtocol", [{"name": "t", "address": "DT0", "count": 400}], scan="20ms")
    noise, answer = random.Random(1), plc.simulator.answer
    area = plc.driver.parse_address("DT0").area
    plc.simulator.answer = lambda request: (
        plc.simulator.poke(area, 0, noise.randbytes(800)),
        answer(request),
    )[1]
    await plant.start()
    await plant.metric('output_dropped_messages_total{output="cloud"}', at_least=20)
    await plant.all_arrive(max(plant.numbers()))
    assert await plant.metric('output_dropped_messages_total{output="main"}') == 0
    del plant.config["outputs"]
    plant.reload()
    await plant.logged("output cloud is removed, and the")
    await plant.metric("journal_messages", at_most=60)


async def test_an_output_that_a_reload_adds_starts_at_the_present(plant):
    await plant.fill_journal(5)
    plant.config["mqtt"]["url"] = f"mqtt://127.0.0.1:{free_port()}"
    plc = await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await plant.metric("journal_messages", at_least=6)
    there = await cloud(plant)
    plant.reload()
    assert (await there.wait("plc/n/d/latest"))["seq"] == 6
    plc.set("DT0", 9)
    assert (await there.wait("plc/n/d/data"))["seq"] == 7
    code, output = await plant.cli("watch", plant.path, "--output", "cloud", "-n", "1")
    assert code == 0 and "plc/n/" in output


async def test_a_topic_for_each_tag_is_retained_in_order_and_cleared_when_its_tag_goes(plant):
    await plant.fill_journal(20, tags=["a", "gone"])
    plant.config["mqtt"]["format"] = "tags"
    odd = [{"name": "oil/温度 #1+%", "address": "DT1"}, {"name": "absent", "address": "DT80000"}]
    plc = await plant.add("d", "mewtocol", [*TAGS, *odd])
    plc.set("DT0", 20)
    await plant.start()
    assert "error 61" in (await plant.mqtt.wait("plc/n/d/tags/absent"))["error"]
    await until(lambda: len(plant.mqtt.payloads("plc/n/d/tags/a")) > 20)
    assert [each["value"] for each in plant.mqtt.payloads("plc/n/d/tags/a")][:21] == list(range(21))
    plc.block["tags"].pop()
    plant.reload()
    await until(lambda: [m for m in plant.mqtt.messages if m.topic.endswith("absent") and not m.payload])
    assert (await plant.command("d", "write", values={"a": 77}))["status"] == "ok"
    await plant.mqtt.wait("plc/n/d/tags/a", lambda tag: tag["value"] == 77)
    async with Listener(plant.broker.port, "plc/n/d/#") as late:
        late.publish("plc/n/d/end", "1")
        await late.wait("plc/n/d/end")
    kept = {m.topic.removeprefix("plc/n/d/"): json.loads(m.payload) for m in late.messages if m.retain}
    assert (
        kept.keys() == {"meta", "state", "tags/a", "tags/oil/温度 %231%2B%25"}
        and kept["tags/a"]["value"] == 77
    )
    check_contract(each for each in plant.mqtt.messages if each.payload and "/end" not in each.topic)


async def test_a_refused_tag_holds_back_no_other_and_its_own_values_follow_later(plant):
    server = await plant.enter(MqttServer())
    server.on_publish = lambda _, message: 0x87 if message.topic.endswith("tags/b") else None
    plant.config["mqtt"] = {"url": server.url, "format": "tags"}
    await plant.fill_journal(5, tags=["a", "b"])
    plc = await plant.add("d", "mewtocol", [*TAGS, {"name": "b", "address": "DT1"}])
    plc.set("DT0", 5)

    def seen(tag):
        return [(m.json["value"], m.retain) for m in server.taken if m.topic.endswith(f"tags/{tag}")]

    await plant.start(wait=False)
    await until(lambda: len(server.refused) > 3)
    server.on_publish = lambda *_: None
    await until(lambda: {value for value, _ in seen("b")} >= {1, 2, 3, 4} and seen("b")[-1] == (0, True))
    assert seen("a")[:6] == [(n, True) for n in range(6)] and set(seen("a")[6:]) <= {(5, True)}


async def test_a_retained_value_that_is_sent_again_does_not_replace_a_newer_one(plant):
    server = await plant.enter(MqttServer())
    server.bytes_a_second = 4000
    server.on_publish = lambda _, m: 0x97 if b'"value":18' in m.payload and not server.refused else None
    plant.config["mqtt"] = {"url": server.url, "format": "tags", "replay_rate": 0}
    await plant.fill_journal(20)
    (await plant.add("d", "mewtocol", TAGS)).set("DT0", 20)
    await plant.start(wait=False)
    await until(lambda: len({m.payload for m in server.taken if m.topic.endswith("/a")}) > 20)
    retained = [m.json["value"] for m in server.taken if m.topic.endswith("/a") and m.retain]
    assert retained == sorted(retained)


async def test_tags_come_back_to_a_broker_that_has_lost_them(plant):
    plant.config["mqtt"]["format"] = "tags"
    await plant.add("d", "mewtocol", TAGS, heartbeat="1h")
    await plant.start()
    await plant.mqtt.wait("plc/n/d/tags/a")
    await plant.metric("journal_messages", at_most=0)
    seen = len(plant.mqtt.messages)
    await plant.restart_broker()
    await plant.mqtt.wait("plc/n/d/tags/a", after=seen)


async def test_a_renamed_output_says_online_after_the_goodbye_of_its_old_name(plant):
    there = await cloud(plant)
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await there.wait("plc/n/status")
    plant.config["outputs"] = {"renamed": plant.config["outputs"]["cloud"]}
    plant.reload()
    await until(lambda: len(there.payloads("plc/n/status")) == 3)
    assert [each["online"] for each in there.payloads("plc/n/status")] == [True, False, True]
