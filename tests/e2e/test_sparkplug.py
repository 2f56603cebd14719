"""Rules that hold for any run are in `Host.check_rules`. Braces in ids expand as in a shell."""

import asyncio
import signal
from itertools import count

import pytest

from tests.support.broker import Broker, Listener, Relay, free_port, until
from tests.support.sparkplug import Host, properties
from tests.support.wire import packets
from topics.sparkplug.values import decode

SPEED = {"name": "speed", "address": "DT0", "type": "int16", "writable": True, "min": -100, "max": 3000}
TAGS = [
    {**SPEED, "unit": "rpm", "description": "主軸"},
    {"name": "total", "address": "DT2", "type": "uint32", "writable": True},
    {"name": "temp", "address": "DT4", "type": "int16", "scale": 0.1, "writable": True},
    {"name": "ratio", "address": "DT6", "type": "float32"},
    {"name": "on", "address": "R0"},
]
REBIRTH = {"name": "Node Control/Rebirth", "boolean_value": True}


@pytest.fixture
def host(plant):
    plant.config["mqtt"]["format"] = "sparkplug"
    plant.config["sparkplug"] = {"group": "g"}
    return Host(plant.mqtt)


def counting(plc):
    """Each read of DT0 gives the next number, so that a missing sample shows."""
    numbers, served = count(1), [0]
    answer = plc.simulator.answer

    def counted(request):
        if b"#RDD00000" in request:
            served[0] = next(numbers)
            plc.set("DT0", served[0], "int16")
        return answer(request)

    plc.simulator.answer = counted
    return served


async def more_samples(served, how_many):
    goal = served[0] + how_many
    await until(lambda: served[0] >= goal)


def samples(host, name="speed"):
    """A birth holds the newest, which is then not sent again."""
    return [each.metrics[name] for each in host.seen() if name in each.metrics]


async def all_samples_arrive(host, served):
    wanted = set(range(1, served[0] + 1))
    await until(
        lambda: wanted <= {m.int_value for m in samples(host)},
        lambda: wanted - {m.int_value for m in samples(host)},
    )


@pytest.mark.parametrize("aliases", [False, True])
async def test_births_data_quality_and_device_death(plant, host, aliases):
    plant.config["sparkplug"] |= {"aliases": aliases, "uint32_field": "long" if aliases else "int"}
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop", "fill"])
    await plant.add("e", "mewtocol", TAGS)
    plc.set("DT0", -87, "int16")
    await plant.start(wait=False)
    birth = await host.nth("DBIRTH", device="d")
    assert birth.values == {
        "speed": 0xFFFFFFA9, "total": 0, "temp": 0, "ratio": 0, "on": False, "Device Status/Mode": "run",
        "Device Status/Last Command": None, "Device Control/Stop": False, "Device Control/Fill": "",
    }  # fmt: skip
    assert [metric.datatype for metric in birth.payload.metrics[:5]] == [2, 7, 10, 9, 11]
    assert birth.metrics["total"].WhichOneof("value") == ("long_value" if aliases else "int_value")
    assert properties(birth.metrics["speed"]) == {
        "engUnit": "rpm",
        "engLow": -100,
        "engHigh": 3000,
        "documentation": "主軸",
        "readOnly": False,
    }

    # tck-id-topics-ddata-payload, tck-id-principles-rbe-recommended, tck-id-operational-behavior-data-publish-dbirth-change
    for raw in (231, -5):
        plc.set("DT4", raw, "int16")
        await host.live("temp", raw / 10)
        assert list(host.seen("DDATA", "d")[-1].metrics) == ["temp"]
    plc.set("DT6", 0x7FC00000, "uint32")
    assert properties(await host.live("ratio", None)) == {"Quality": 0, "Reason": "not a number"}
    plc.set("DT6", 1.5, "float32")
    assert properties(await host.live("ratio", 1.5)) == {"Quality": 192}

    # tck-id-operational-behavior-device-ddeath
    await plc.server.__aexit__()
    await host.nth("DDEATH", device="d")
    plc.set("DT0", 5)
    await plc.server.__aenter__()
    assert (await host.nth("DBIRTH", 2, "d")).values["speed"] == 5
    # tck-id-payloads-dbirth-order
    assert [each.kind for each in host.seen()[:3]] == ["NBIRTH", "DBIRTH", "DBIRTH"]
    host.check_rules(aliases)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_each_connection_has_its_own_will_and_bdseq_outlives_restarts(plant, host, version):
    await plant.add("d", "mewtocol", TAGS)
    async with Relay(plant.broker.port) as relay:
        plant.config["mqtt"] |= {"url": [f"mqtt://127.0.0.1:{free_port()}", relay.url], "version": version}
        await plant.start(wait=False)
        await host.nth("DBIRTH")
        await relay.cut()
        await host.nth("DBIRTH", 2)
        await plant.stop(signal.SIGKILL)
        await host.nth("NDEATH", 2)
        await plant.start(wait=False)
        await host.nth("DBIRTH", 3)
        assert await plant.stop() == 0
        await host.nth("NDEATH", 4 if version == "5" else 3)
    # tck-id-topics-nbirth-bdseq-{increment,matching}, tck-id-payloads-nbirth-bdseq-repeat, tck-id-payloads-ndeath-{bdseq,will-message},
    # tck-id-message-flow-edge-node-birth-publish-{will-message,will-message-payload-bdSeq,nbirth-payload-bdSeq}
    lives = [(each.kind, each.values["bdSeq"]) for each in host.seen() if each.device is None]
    assert lives[:6] == [(kind, number) for number in range(3) for kind in ("NBIRTH", "NDEATH")]
    connect, *subscribes, birth = (sent := packets(relay.sent[-1])[0])[:4]
    # tck-id-principles-persistence-clean-session-{311,50}: clean, and with MQTT 5 a Session Expiry Interval of 0
    assert connect.body[7] & 0x02 and (version != "5" or connect.body[10:16] == b"\x05\x11\0\0\0\0")
    # tck-id-message-flow-edge-node-birth-publish-will-message-{qos,will-retained}
    assert connect.body[7] & 0x3C == 0x0C
    # tck-id-message-flow-edge-node-ncmd-subscribe, tck-id-message-flow-device-dcmd-subscribe, tck-id-topics-{ncmd,dcmd}-topic
    assert [(each.body[:-1].partition(b"spB")[2], each.body[-1] & 3) for each in subscribes] == [
        (b"v1.0/g/NCMD/n", 1),
        (b"v1.0/g/DCMD/n/+", 1),
    ]
    assert b"NBIRTH" in birth.body and not any(each.flags & 1 for each in sent if each.kind == 3)
    # tck-id-operational-behavior-edge-node-intentional-disconnect-{ndeath,packet},
    # tck-id-payloads-ndeath-will-message-publisher{,-disconnect-mqtt311,-disconnect-mqtt50}
    assert b"NDEATH" in sent[-2].body
    assert (sent[-1].kind, sent[-1].body[:1]) == (14, b"\x04" if version == "5" else b"")
    host.check_rules()


async def test_seq_and_bdseq_wrap_and_a_rebirth_keeps_bdseq(plant, host):
    served = counting(await plant.add("d", "mewtocol", [SPEED], scan="2ms"))
    async with plant.journal() as journal:
        journal.notes.set("sparkplug.bd_seq", "255")
    await plant.start(wait=False)
    await host.nth("DDATA", 300)
    # tck-id-operational-behavior-data-commands-ncmd-rebirth-{verb,name,value}, tck-id-operational-behavior-data-commands-rebirth-action-{1,2,3}
    host.send(None, {**REBIRTH, "boolean_value": False})
    host.send(None, REBIRTH)
    await host.nth("DBIRTH", 2)
    await all_samples_arrive(host, served)
    assert [each.values["bdSeq"] for each in host.seen("NBIRTH")] == [0, 0]
    host.check_rules()


async def test_commands_pass_the_gate_and_the_host_is_shown_the_truth(plant, host):
    """tck-id-operational-behavior-data-commands-{ncmd,dcmd}-{verb,metric-name,metric-value}, tck-id-topics-{ncmd,dcmd}-payload"""
    plant.config["sparkplug"]["aliases"] = True
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop", "fill"], scan="1h")
    await plant.start(wait=False)
    alias = (await host.nth("DBIRTH")).metrics["speed"].alias
    together = [
        {"alias": alias, "int_value": 0xFFA9},
        {"name": "total", "long_value": 2**32 - 1},
        {"name": "temp", "float_value": 23.1},
    ]
    assert (await host.command("d", *together))["values"] == {"speed": -87, "total": 2**32 - 1, "temp": 23.1}
    assert plc.raw("DT0", 5).hex() == "a9ff0000ffffffffe700"
    await host.live("speed", 0xFFFFFFA9)

    stop = {"name": "Device Control/Stop", "boolean_value": True}
    for metrics, code in [
        ([{"name": "speed", "int_value": 3001}], "out_of_range"),
        ([{"name": "speed", "int_value": 70000}], "bad_value"),
        ([{"name": "speed", "is_null": True}], "bad_value"),
        ([{"name": "speed", "double_value": float("nan")}], "bad_value"),
        ([{"name": "speed", "int_value": 1}, stop], "invalid"),
        ([{"name": "speed", "int_value": 1}, {"name": "on", "boolean_value": True}], "not_allowed"),
        ([{"name": "speed", "int_value": 1}, {"alias": 1, "int_value": 1}], "unknown_tag"),
    ]:
        seen = len(host.seen())
        assert (await host.command("d", *metrics))["error"]["code"] == code
        await host.live("speed", 0xFFFFFFA9, after=seen)
    assert plc.simulator.running

    fill = {"name": "Device Control/Fill", "string_value": '{"address": "DT50", "count": 2, "value": 7}'}
    assert (await host.command("d", fill))["status"] == "ok" and plc.raw("DT51") == b"\x07\0"
    assert (await host.command("d", stop))["status"] == "ok"
    await host.live("Device Status/Mode", "stop")
    await host.live("Device Control/Stop", False)
    host.check_rules(aliases=True)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_malformed_oversized_and_retained_commands_do_nothing(plant, host, version):
    plant.config["mqtt"]["version"] = version
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    host.send("d", {"name": "Device Control/Stop", "boolean_value": True}, retain=True).wait_for_publish()
    await plant.start(wait=False)
    await host.nth("DBIRTH")
    for payload in (b"", b'{"speed": 1}', b"\x12\x04\x0a\x02\xff\xfe", bytes(100_000), b"\x08\x01"):
        plant.mqtt.publish("spBv1.0/g/DCMD/n/d", payload)
    plant.mqtt.publish("spBv1.0/g/NCMD/n", b"\xff")
    host.send("nobody", {"name": "speed", "int_value": 1})
    assert await plant.metric('commands_total{device="",status="rejected"}', at_least=2) == 2
    assert await plant.metric('commands_total{device="d",status="rejected"}', at_least=4) == 4
    plc.set("DT0", 9)
    await host.live("speed", 9)
    assert plc.simulator.running
    host.check_rules()


async def test_history_survives_renamed_reordered_retyped_and_removed_tags(plant, host):
    plant.config["sparkplug"]["aliases"] = True
    plc = await plant.add("d", "mewtocol", [SPEED, *TAGS[1:3]])
    gone = await plant.add("gone", "mewtocol", [SPEED])
    for address, value in (("DT0", 11), ("DT2", 22), ("DT4", 335)):
        plc.set(address, value)
    plant.config["mqtt"]["url"] = f"mqtt://127.0.0.1:{free_port()}"
    await plant.start(wait=False)
    await plant.metric("journal_messages", at_least=2)
    await plant.stop()
    plc.block["tags"] = [{"name": "temp", "address": "DT4"}, TAGS[1], {**SPEED, "name": "rpm"}]
    plant.config["devices"].remove(gone.block)
    plant.config["mqtt"]["url"] = plant.broker.url
    await plant.start(wait=False)
    old = await host.nth("DDATA", device="d")
    assert old.values == {"speed": 11, "total": 22, "temp (Double)": 33.5}
    assert old.metrics["speed"].datatype == 2 and all(metric.is_historical for metric in old.payload.metrics)
    await host.nth("DDEATH", device="gone")
    assert host.seen("DDATA", "gone")[0].values == {"speed": 0}
    await plant.metric("journal_messages", at_most=0)
    host.check_rules(aliases=True)


async def test_a_reload_gives_new_births_and_keeps_aliases(plant, host):
    plant.config["sparkplug"]["aliases"] = True
    plc = await plant.add("d", "mewtocol", [SPEED])
    await plant.start(wait=False)
    first = await host.nth("DBIRTH")
    plc.block["tags"] = [TAGS[1], SPEED]
    plant.save()
    plant.process.send_signal(signal.SIGHUP)
    second = await host.nth("DBIRTH", 2)
    assert second.metrics["speed"].alias == first.metrics["speed"].alias and "total" in second.metrics
    assert len(host.seen("NBIRTH")) == 2 and not host.seen("NDEATH")
    host.check_rules(aliases=True)


async def test_nothing_is_published_without_the_primary_host_and_nothing_is_missed(plant, host):
    plant.config["sparkplug"]["primary_host"] = "scada"
    served = counting(await plant.add("d", "mewtocol", [SPEED], scan="20ms"))
    # tck-id-message-flow-edge-node-birth-publish-phid-wait{,-id,-online}, tck-id-operational-behavior-edge-node-birth-sequence-wait,
    # tck-id-operational-behavior-primary-application-state-with-multiple-servers-state-subs
    host.state(True, 100, "another")
    host.state(False, 50)
    await plant.start(wait=False)
    await until(lambda: "waiting for the primary host" in plant.log)
    await more_samples(served, 10)
    assert not host.seen()
    host.state(True, 100)
    await host.nth("DDATA")
    # tck-id-operational-behavior-edge-node-termination-host-offline-timestamp
    host.state(False, 99)
    await more_samples(served, 10)
    assert not host.seen("NDEATH")
    # tck-id-operational-behavior-edge-node-termination-host-offline, tck-id-message-flow-edge-node-birth-publish-phid-offline
    host.state(False, 100)
    await host.nth("NDEATH")
    await plant.metric("broker_connections_total", at_least=2)
    # tck-id-message-flow-edge-node-birth-publish-phid-wait-timestamp
    host.state(True, 99)
    await more_samples(served, 10)
    assert len(host.seen("NBIRTH")) == 1
    host.state(True, 200)
    await host.nth("NBIRTH", 2)
    await all_samples_arrive(host, served)
    assert [metric.int_value for metric in samples(host)].count(1) == 2, "what a dying host may have missed"
    host.check_rules()


async def test_the_node_follows_its_primary_host_from_broker_to_broker(plant, host):
    """tck-id-operational-behavior-edge-node-termination-host-offline-reconnect,
    tck-id-operational-behavior-primary-application-state-with-multiple-servers-{walk,single-server}
    """
    plant.config["sparkplug"] |= {"primary_host": "scada", "host_window": "100ms"}
    await plant.add("d", "mewtocol", [SPEED])
    async with Broker(plant.directory) as spare, Listener(spare.port) as listener:
        plant.config["mqtt"]["url"] = [plant.broker.url, spare.url]
        there = Host(listener)
        host.state(True, 500)
        there.state(True, 1)
        await plant.start(wait=False)
        await host.nth("DBIRTH")
        await plant.metric("journal_messages", at_most=0)
        assert not there.seen()
        host.state(False, 500)
        assert (await there.nth("NBIRTH")).payload.timestamp >= (await host.nth("NDEATH")).payload.timestamp
        host.state(True, 600)
        there.send(None, {"name": "Node Control/Next Server", "boolean_value": True})
        await host.nth("NBIRTH", 2)
        there.check_rules()
    host.check_rules()


@pytest.mark.parametrize("change", [{"node": "a+b"}, {"sparkplug": {"group": "a/b"}}, {"node": "a\0"}])
async def test_an_id_that_cannot_be_in_a_topic_is_refused(plant, host, change):
    """tck-id-intro-{group,edge-node,device}-id-{string,chars}, tck-id-topic-structure-namespace-valid-{group,edge-node,device}-id,
    tck-id-topic-structure-namespace-unique-device-id
    """
    plant.config |= change
    for name in ("d#", "e", "e"):
        await plant.add(name, "mewtocol", [SPEED])
    code, output = await plant.cli("check", plant.path)
    assert (code, output.count("cannot hold"), output.count("already taken")) == (2, 2, 1)


async def test_each_shard_is_a_node_of_its_own(plant, host):
    """tck-id-intro-edge-node-id-uniqueness, tck-id-topic-structure-namespace-unique-edge-node-descriptor,
    tck-id-payloads-nbirth-edge-node-descriptor
    """
    plant.config["shards"] = 2
    await plant.add("d", "mewtocol", [SPEED], shard=1)
    await plant.start("--shard", "1", wait=False)
    await until(lambda: len(plant.mqtt.messages) >= 2)
    assert [message.topic for message in plant.mqtt.messages[:2]] == [
        "spBv1.0/g/NBIRTH/n-1",
        "spBv1.0/g/DBIRTH/n-1/d",
    ]


async def test_a_node_whose_journal_fails_goes_on_from_memory(plant, host):
    plc = await plant.add("d", "mewtocol", [SPEED])
    await plant.start(wait=False)
    await host.nth("DBIRTH")
    plant.jam_disk()
    plc.set("DT0", 8)
    await host.live("speed", 8)
    assert await plant.metric("journal_writable") == 0 and not host.seen("NDEATH")
    host.check_rules()


async def test_what_a_birth_has_just_shown_is_not_sent_again(plant, host):
    """The TCK asks for a rebirth on sight of the first DBIRTH, and wants no data before the new NBIRTH."""
    plc = await plant.add("d", "mewtocol", [SPEED, {**TAGS[1], "scan": "1s"}])
    await plant.start(wait=False)
    await host.nth("DBIRTH")
    host.send(None, REBIRTH)
    await host.nth("DBIRTH", 2)
    await plant.metric("journal_messages", at_most=0)
    plc.set("DT0", 8)
    await host.live("speed", 8)
    assert [each.kind for each in host.seen()] == ["NBIRTH", "DBIRTH"] * 2 + ["DDATA"]


async def test_no_alias_is_declared_twice_under_one_nbirth_when_a_device_returns(plant, host):
    plant.config["sparkplug"]["aliases"] = True
    plc = await plant.add("d", "mewtocol", [SPEED])
    await plant.start(wait=False)
    await host.nth("DBIRTH")
    await plc.server.__aexit__()
    await host.nth("DDEATH")
    await plc.server.__aenter__()
    await host.nth("DBIRTH", 2)
    assert [each.kind for each in host.seen() if each.kind != "DDATA"] == [
        "NBIRTH",
        "DBIRTH",
        "DDEATH",
        "NBIRTH",
        "DBIRTH",
    ]
    host.check_rules(aliases=True)


async def test_check_warns_of_names_that_differ_by_case_and_keeps_our_folders_free(plant, host):
    """tck-id-case-sensitivity-{sparkplug-ids,metric-names}"""
    plc = await plant.add("d", "mewtocol", [SPEED, {**SPEED, "name": "Speed"}])
    await plant.add("D", "mewtocol", [SPEED])
    code, output = await plant.cli("check", plant.path)
    assert (code, output.count("differ only by case")) == (0, 2)
    plc.block["tags"] = [{**SPEED, "name": "Device Control/Stop"}]
    assert "keeps for itself" in (await plant.cli("check", plant.path))[1]


async def test_a_device_that_a_reload_changes_is_not_born_before_it_has_values(plant, host):
    plc = await plant.add("d", "mewtocol", [SPEED], timeout="60s")
    await plant.start(wait=False)

    def births(kind):
        return [each for each in plant.mqtt.messages if f"/{kind}/" in each.topic]

    async def hold(request, replies):
        await released.wait()
        return replies

    await until(lambda: births("DBIRTH"))
    released, plc.server.intercept = asyncio.Event(), hold
    plc.block["tags"] = [SPEED | {"description": "edited"}]
    plant.reload()
    await until(lambda: len(births("NBIRTH")) == 2)
    released.set()
    await until(lambda: len(births("DBIRTH")) == 2)
    assert not any(
        each.is_null for each in decode(births("DBIRTH")[-1].payload).metrics if each.name == "speed"
    )
