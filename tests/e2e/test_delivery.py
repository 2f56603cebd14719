"""Brokers that refuse, in each of the ways that real ones do.

Mosquitto has its defaults but for one limit.
"""

import asyncio
import base64
import json
import time

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.broker import Listener, Relay, free_port, tcp_server, until
from tests.support.contract import check_contract
from tests.support.false_clock import FalseClock
from tests.support.mqtt_server import CLOSE, IGNORE, MqttServer, PerSecond
from tests.support.sparkplug import Host

TAGS = [{"name": "a", "address": "DT0", "writable": True}]
HELD = 'output_held_messages{output="main"}'


def many(count):
    return [{"name": "temperature", "address": "DT0", "count": count}]


@pytest.fixture
async def proxy(plant):
    server = await plant.enter(MqttServer(plant.broker.port))
    plant.config["mqtt"]["url"] = server.url
    return server


def sparkplug(plant):
    plant.config["mqtt"]["format"], plant.config["sparkplug"] = "sparkplug", {"group": "g"}
    return Host(plant.mqtt)


async def flows(plant, device="d"):
    """Wait for a few messages that are newer than all so far."""
    await plant.all_arrive(max(plant.numbers(device), default=0) + 3, device)


async def history_arrives(host, count, device="d"):
    def missing():
        return set(range(count)) - {
            each.values["a"] for each in host.seen("DDATA", device) if "a" in each.metrics
        }

    await until(lambda: len(host.mqtt.messages) >= count and not missing(), lambda: sorted(missing())[:9])


async def test_a_backlog_reaches_a_consumer_that_is_slower_than_the_broker(plant):
    await plant.fill_journal(2500)
    keep = plant.mqtt.client.on_message
    plant.mqtt.client.on_message = lambda *arrival: (time.sleep(0.002), keep(*arrival))
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await plant.all_arrive(2500)


@pytest.mark.parametrize(("backlog", "devices", "version"), [(0, 55, "3.1.1"), (200, 1, "5")])
async def test_a_broker_that_ignores_what_is_too_fast_is_noticed_and_gets_everything(
    plant, proxy, backlog, devices, version
):
    rate = PerSecond(100)
    proxy.on_publish = lambda *_: IGNORE if rate.exceeded() else None
    plant.config["mqtt"] |= {"version": version, "replay_rate": 0}
    await plant.fill_journal(backlog, "d0")
    first = await plant.add("d0", "mewtocol", TAGS)
    for n in range(1, devices):
        await plant.add(f"d{n}", "mewtocol", TAGS, beside=first, station=n + 2, scan="1s")
    await plant.start()
    assert (await plant.command("d0", "write", values={"a": 9999}))["status"] == "ok"
    await plant.all_arrive(backlog + 2, "d0")
    for n in range(devices):
        for kind in ("meta", "state", "data"):
            await plant.mqtt.wait(f"plc/n/d{n}/{kind}")
    assert "did not answer our message on plc/n/" in plant.log and "max_rate" in plant.log
    assert await plant.metric(HELD) == 0


async def test_we_slow_down_for_a_broker_that_closes_above_a_rate(plant, proxy):
    rate = PerSecond(20)
    proxy.on_publish = lambda *_: CLOSE if rate.exceeded() else None
    await plant.fill_journal(70)
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await plant.all_arrive(71)
    assert "mqtt.max_rate" in await plant.logged("rate limit")
    assert await plant.metric(HELD, at_most=0) == 0


async def test_max_rate_covers_sparkplug_where_a_discard_cannot_be_seen(plant, proxy):
    rate, host = PerSecond(100), sparkplug(plant)
    proxy.on_publish = lambda *_: IGNORE if rate.exceeded() else None
    plant.config["mqtt"]["max_rate"] = 60
    await plant.fill_journal(200)
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await history_arrives(host, 200)
    assert not proxy.refused


@pytest.mark.parametrize(
    ("limit", "version"),
    [("max_packet_size", "3.1.1"), ("message_size_limit", "5"), ("max_packet_size", "5")],
)
async def test_what_is_too_large_goes_in_parts_and_what_fits_stays_whole(plant, limit, version):
    await plant.restart_broker(f"{limit} 4096")
    plant.config["mqtt"]["version"] = version
    await plant.add("big", "mewtocol", many(300))
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    await until(lambda: len(plant.values("big")) == 300, lambda: plant.log)
    await plant.all_arrive(3)
    async with Listener(plant.broker.port, "plc/n/big/meta/#") as late:
        await until(
            lambda: late.messages and len(late.messages) == json.loads(late.messages[0].payload)["parts"]
        )
    parts = {json.loads(each.payload)["part"]: each for each in late.messages}
    assert [parts[n].topic for n in (1, 2)] == ["plc/n/big/meta", "plc/n/big/meta/2"]
    assert sum(len(json.loads(each.payload)["tags"]) for each in late.messages) == 300
    assert not any("part" in each for each in plant.mqtt.payloads("plc/n/d/data"))
    assert len((await plant.command("big", "read"))["values"]) < 300
    check_contract(each for each in plant.mqtt.messages if each.payload)
    assert "plc/n/big/meta" in await plant.logged("bytes") and "another instance" not in plant.log


async def test_a_meta_is_divided_again_until_all_of_its_parts_fit(plant):
    await plant.restart_broker("max_packet_size 2000")
    plant.config["mqtt"]["version"] = "3.1.1"
    await plant.add("big", "mewtocol", many(60))
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()

    def described():
        metas = (each for each in plant.mqtt.messages if "/big/meta" in each.topic and each.payload)
        return {tag for each in metas for tag in json.loads(each.payload)["tags"]}

    await until(lambda: len(described()) == 60, lambda: plant.log)
    await flows(plant)
    assert "plc/n/big/meta" in await plant.logged("mqtt.max_message")


async def test_a_broker_that_acknowledges_and_discards_holds_nothing_up_and_max_message_mends_it(plant):
    await plant.restart_broker("message_size_limit 2000")
    plant.config["mqtt"]["version"] = "3.1.1"
    await plant.add("big", "mewtocol", many(300))
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await plant.expect_state("big", online=True)
    await plant.expect("d", a=0)
    await plant.metric("journal_messages", at_most=0)
    assert not plant.mqtt.payloads("plc/n/big/meta") and not plant.values("big")
    assert (await plant.metric("broker_refusals_total"), await plant.metric(HELD)) == (0, 0)
    plant.config["mqtt"]["max_message"] = 2000
    plant.reload()
    assert (await plant.mqtt.wait("plc/n/big/meta"))["parts"] > 1


async def test_a_refusal_that_would_quote_too_long_a_name_is_shortened(plant):
    """The command just fits the broker's limit, and a result with all of the name would not."""
    await plant.restart_broker("max_packet_size 8192")
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/write", json.dumps({"values": {"x" * 8119: 1}}))
    error = (await plant.mqtt.wait("plc/n/d/result"))["error"]
    assert error["code"] == "unknown_tag" and "x … x" in error["message"]
    await flows(plant)
    assert await plant.metric("broker_connections_total") == 1


async def test_an_answer_on_a_topic_with_too_many_levels_is_given_up_and_the_next_is_sent(plant):
    def ask(topic):
        properties = Properties(PacketTypes.PUBLISH)
        properties.ResponseTopic = topic
        plant.mqtt.publish("plc/n/d/cmd/read", "{}", properties=properties)

    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    ask("/".join("r" * 251))
    assert "r/r/r/" in await plant.logged("That answer is given up")
    await flows(plant)
    connections = await plant.metric("broker_connections_total")
    ask("app/answers")
    assert (await plant.mqtt.wait("app/answers"))["values"] == {"a": 0}
    await flows(plant)
    assert (await plant.metric("broker_connections_total"), await plant.metric(HELD)) == (connections, 0)


async def test_parts_that_are_no_longer_needed_are_cleared_after_a_restart_too(plant):
    plant.config["mqtt"]["max_message"] = "1KiB"
    plc = await plant.add("d", "mewtocol", many(40))
    await plant.start()
    await plant.mqtt.wait("plc/n/d/meta/3")
    await plant.stop()
    plc.block["tags"] = many(2)
    await plant.start()
    async with Listener(plant.broker.port, "plc/n/d/#") as late:
        late.publish("plc/n/d/end", "1")
        await late.wait("plc/n/d/end")
    assert {each.topic for each in late.messages if "meta" in each.topic} == {"plc/n/d/meta"}


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_the_data_of_a_device_whose_birth_is_too_large_is_kept_while_the_others_flow(plant, version):
    await plant.restart_broker("max_packet_size 4096")
    host = sparkplug(plant)
    plant.config["mqtt"]["version"] = version
    await plant.fill_journal(3, "big")
    await plant.add("big", "mewtocol", [*TAGS, *many(300)])
    plc = await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await plant.metric(HELD, at_least=5)
    plc.set("DT0", 7)
    await host.live("a", 7)
    await plant.logged("DBIRTH/n/big")
    assert not host.seen(device="big")
    await plant.restart_broker()
    await plant.metric("journal_messages", at_most=0)
    assert await plant.metric(HELD, at_most=0) == 0


async def test_sparkplug_data_is_divided_and_check_shows_each_birth(plant):
    host = sparkplug(plant)
    plant.config["mqtt"]["max_message"] = 5000
    await plant.fill_journal(2, tags=[f"temperature[{n}]" for n in range(80)])
    plc = await plant.add("d", "mewtocol", many(80), publish="always")
    plc.set("DT0", 1)
    await plant.add("big", "mewtocol", many(300))
    code, output = await plant.cli("check", plant.path)
    assert (
        code == 0 and output.count("largest messages: DBIRTH") == 2 and output.count("cannot be divided") == 1
    )
    await plant.start(wait=False)
    await host.nth("DDATA", device="d")
    await plc.server.__aexit__()  # each null has a reason, so the message is larger than the birth
    await host.nth("DDEATH", device="d")
    nulls = [each for each in host.seen("DDATA", "d") if None in each.values.values()]
    assert len(nulls) > 1 and sum(len(each.metrics) for each in nulls) % 80 == 0
    assert max(len(each.payload) for each in plant.mqtt.messages) <= 5000
    host.check_rules()


async def test_denied_data_is_held_and_goes_in_order_once_it_is_allowed(plant, proxy):
    proxy.on_publish = lambda _, message: 0x87 if message.topic == "plc/n/d/data" else None
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.add("e", "mewtocol", TAGS, publish="always")
    await plant.start()
    held = await plant.metric(HELD, at_least=20)
    assert len(proxy.refused) < held and "plc/n/d/data: not authorized" in plant.log
    assert json.loads((await plant.get("/api/status"))[1])["outputs"][0]["held"][0][0] == "data of d"
    await plant.all_arrive(10, "e")
    proxy.on_publish = lambda *_: None
    await plant.all_arrive(int(held) + 20)
    assert await plant.metric(HELD, at_most=0) == 0


async def test_a_disconnect_of_two_bytes_for_one_topic_is_read_and_the_others_flow(plant, proxy):
    proxy.on_publish = lambda client, each: client.disconnect(0x87) if each.topic == "plc/n/d/data" else None
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.add("e", "mewtocol", TAGS, publish="always")
    await plant.start()
    await plant.logged("it closed the connection (not authorized)")
    assert "plc/n/d/data" in await plant.logged("set aside")
    await plant.metric(HELD, at_least=1)
    await flows(plant, "e")


async def test_a_minute_without_delivery_is_logged_with_its_cause(plant, proxy):
    clock, stalled = FalseClock(plant.directory, monotonic=True), 'output_stalled_seconds{output="main"}'
    proxy.on_publish = lambda _, message: 0x87 if message.topic == "plc/n/d/data" else None
    plant.config["mqtt"]["keepalive"] = "10m"
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start(env=clock.environment)
    await plant.metric(stalled, at_least=0.001)
    assert "stalled" not in plant.log
    clock.set_ahead(60)
    line = await plant.logged("delivery is stalled: no data has been delivered for")
    assert "ERROR" in line and "plc/n/d/data: not authorized" in line
    await plant.metric(stalled, at_least=60)
    proxy.on_publish = lambda *_: None
    await plant.metric(stalled, at_most=0)


async def test_one_message_that_is_refused_stops_no_other_of_its_device(plant, proxy):
    proxy.on_publish = lambda _, message: 0x99 if b'"seq":3,' in message.payload else None
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    await until(lambda: len(proxy.refused) > 2 and len(plant.numbers()) > 30)
    assert plant.numbers()[:30] == [1, 2, *range(4, 32)] and await plant.metric(HELD) == 1
    proxy.on_publish = lambda *_: None
    await plant.all_arrive(30)


async def test_all_that_a_second_of_quota_refusals_met_is_sent_again(plant, proxy):
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    proxy.on_publish, seen = lambda *_: 0x97, len(plant.mqtt.messages)
    await proxy.cut()
    await until(lambda: proxy.refused)
    plant.mqtt.publish("plc/n/d/cmd/write", '{"id": "w", "values": {"a": 5}}')
    await asyncio.sleep(1)
    proxy.on_publish = lambda *_: None
    for kind in ("meta", "state", "result"):
        await plant.mqtt.wait(f"plc/n/d/{kind}", after=seen)
    await plant.expect("d", a=5)
    await until(lambda: plant.mqtt.payloads("plc/n/status")[-1] == {"online": True})
    assert "quota" in plant.log


@pytest.mark.parametrize(
    ("setting", "keys"),
    [
        ("retain_available false", {}),
        ("retain_available false", {"version": "3.1.1", "retain": False}),
        ("max_qos 0", {}),
        ("max_inflight_messages 1", {}),
    ],
)
async def test_a_broker_without_retain_or_qos_1_or_with_a_tiny_window_gets_data_and_gives_commands(
    plant, setting, keys
):
    await plant.restart_broker(setting)
    plant.config["mqtt"] |= keys
    await plant.fill_journal(50)
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/write/a", "77", qos=0)
    await plant.all_arrive(52)
    await plant.metric("journal_messages", at_most=0)
    assert await plant.metric("broker_connections_total") == 1 and await plant.stop(9)
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])


async def test_on_3_1_1_a_broker_without_retain_is_named_as_a_possible_cause(plant):
    await plant.restart_broker("retain_available false")
    plant.config["mqtt"]["version"] = "3.1.1"
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    assert "retain: false" in await plant.logged("closed the connection")


@pytest.mark.parametrize("verdict", [CLOSE, IGNORE, 0x87])
async def test_a_subscription_that_is_refused_costs_only_commands_and_is_asked_for_again(
    plant, proxy, verdict
):
    proxy.on_subscribe = lambda *_: verdict
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    await plant.all_arrive(5)
    assert "plc/n/+/cmd/#" in await plant.logged("no commands arrive")
    proxy.on_subscribe = lambda *_: None
    await until(lambda: proxy.clients[-1].filters)
    assert (await plant.command("d", "write", values={"a": 1}))["status"] == "ok"


async def test_without_wildcards_each_command_topic_is_subscribed_to(plant, proxy):
    proxy.announces = b"\x28\x00"
    proxy.on_subscribe = lambda _, topic: CLOSE if "+" in topic or "#" in topic else None
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/write/a", "7")
    await plant.command("d", "stop")
    assert (plc.raw("DT0"), plc.simulator.running, len(proxy.clients)) == (b"\7\0", False, 1)


@pytest.mark.parametrize(("announced", "pings"), [(0, 0), (1, 2)])
async def test_the_servers_keep_alive_is_obeyed_and_0_does_not_spin(plant, proxy, announced, pings):
    proxy.announces = b"\x13" + announced.to_bytes(2)
    plant.config["mqtt"]["keepalive"] = "10m"
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await until(lambda: proxy.clients[0].pings >= pings)
    await plant.metric('scan_duration_seconds_count{device="d"}', at_least=15)
    assert proxy.clients[0].pings < 10 * pings + 3 and len(proxy.clients) == 1


@pytest.mark.parametrize("format", ["json", "sparkplug"])
async def test_a_slow_uplink_drains_on_one_connection_and_a_result_is_not_starved(plant, proxy, format):
    """At four times 64 kbit/s, with a quarter of the keep-alive.

    All of it at once would take over twice that.
    """
    proxy.bytes_a_second, host = 32_000, format == "sparkplug" and sparkplug(plant)
    plant.config["mqtt"]["keepalive"] = "3s"
    await plant.fill_journal(90, tags=["a", *(f"temperature[{n}]" for n in range(100))])
    await plant.add("d", "mewtocol", [*TAGS, *many(100)])
    await plant.start(wait=False)
    await until(lambda: len(plant.mqtt.messages) > 20)
    await (
        host.command("d", {"name": "a", "int_value": 500})
        if host
        else plant.command("d", "write", values={"a": 500})
    )
    assert len(plant.mqtt.messages) < 70
    await (history_arrives(host, 90) if host else plant.all_arrive(90))
    assert len(proxy.clients) == 1


async def test_an_outage_of_any_kind_is_never_taken_for_a_refusal(plant):
    await plant.add("d", "mewtocol", many(200), scan="20ms", publish="always")
    async with Relay(plant.broker.port) as relay:
        plant.config["mqtt"] = {"url": relay.url, "keepalive": "2s", "version": "3.1.1"}
        await plant.start()
        for number in range(1, 5):
            await plant.metric("broker_connections_total", at_least=number)
            relay.swallowing, before = True, relay.swallowed
            await until(lambda before=before: relay.swallowed > before)
            if number == 1:
                await plant.logged("keep-alive timeout")
            await relay.cut()
            relay.swallowing = False
        await plant.all_arrive(int(await plant.metric('scan_duration_seconds_count{device="d"}')))
        assert (await plant.metric("broker_refusals_total"), await plant.metric(HELD)) == (0, 0)
    assert not any("part" in each for each in plant.mqtt.payloads("plc/n/d/data"))


async def test_a_will_that_another_broker_sends_late_does_not_leave_us_offline(plant):
    await plant.add("d", "mewtocol", TAGS)
    plant.config["mqtt"] = {"url": [f"mqtt://127.0.0.1:{free_port()}", plant.broker.url], "keepalive": "1s"}
    await plant.start()
    plant.mqtt.publish("plc/n/status", '{"online":false}', retain=True)
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    await until(lambda: plant.mqtt.payloads("plc/n/status")[-1]["online"])


async def test_a_proxy_with_credentials_carries_the_connection_and_they_show_nowhere(plant):
    asked = []

    async def tunnel(reader, writer):
        asked.append(head := (await reader.readuntil(b"\r\n\r\n")).decode())
        if f"Proxy-Authorization: Basic {base64.b64encode(b'us3r:s3cr@t').decode()}" not in head:
            writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
            writer.close()
            return
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        relay._accept(reader, writer)

    async with Relay(plant.broker.port) as relay, tcp_server(tunnel) as port:
        at = f"127.0.0.1:{port}"
        plant.config["mqtt"] = {"url": "mqtt://localhost:1", "proxy": f"http://us3r:wr0ng@{at}"}
        await plant.add("d", "mewtocol", TAGS)
        await plant.start(wait=False)
        assert "407" in await plant.logged(f"the proxy http://{at}")
        shown = [(await plant.get("/api/status"))[1], (await plant.cli("check", plant.path, "--json"))[1]]
        plant.config["mqtt"]["proxy"] = f"http://us3r:s3cr%40t@{at}"
        plant.reload()
        await plant.expect("d", a=0)
    assert asked[-1].startswith("CONNECT localhost:1 ")
    assert not any(secret in text for text in (*shown, plant.log) for secret in ("us3r", "wr0ng", "s3cr"))
