import json
import signal
from collections import Counter

import psutil

from tests.support.broker import Broker, Listener, until

TAGS = [{"name": "a", "address": "DT0", "writable": True}]


def connections(process, device):
    return [
        each.laddr.port
        for each in psutil.Process(process.pid).net_connections()
        if each.raddr and each.raddr.port == device.server.link.port
    ]


async def test_a_reload_changes_only_what_changed(plant):
    kept = await plant.add("kept", "mewtocol", TAGS)
    neighbour = await plant.add("neighbour", "mewtocol", list(TAGS), beside=kept, station=3)
    gone = await plant.add("gone", "mewtocol", TAGS)
    await plant.start()
    await plant.expect("neighbour", a=0)
    before = connections(plant.process, kept)
    neighbour.block["tags"].append({"name": "b", "address": "DT1"})
    plant.config["devices"].remove(gone.block)
    await plant.add("new", "micrex-sx", [{"name": "c", "address": "%MW1.0"}])
    plant.save()
    plant.process.send_signal(signal.SIGHUP)
    await plant.expect("neighbour", b=0)
    await plant.expect("new", c=0)
    assert connections(plant.process, kept) == before and len(before) == 1
    assert connections(plant.process, gone) == []
    assert [data["seq"] for data in plant.mqtt.payloads("plc/n/neighbour/data")] == [1, 2]
    assert len(plant.mqtt.payloads("plc/n/kept/data")) == len(plant.mqtt.payloads("plc/n/status")) == 1
    assert [m.payload for m in plant.mqtt.messages if m.topic == "plc/n/gone/state"][-1] == b""
    assert (await plant.command("gone", "read"))["error"]["code"] == "unknown_device"


async def test_a_swapped_symlink_is_taken_up_and_a_bad_file_is_refused_while_the_old_runs_on(plant):
    def swap(version, text):
        (plant.directory / version).mkdir()
        (plant.directory / version / "tags.csv").write_text(text)
        (plant.directory / "next").symlink_to(version)
        (plant.directory / "next").replace(plant.directory / "..data")

    swap("1", "name,address\nb,DT1\n")
    (plant.directory / "tags.csv").symlink_to("..data/tags.csv")
    plc = await plant.add("d", "mewtocol", TAGS, tags_file="tags.csv")
    await plant.start()
    swap("2", "name,address\nb,nowhere\n")
    await until(lambda: "tags.csv:2: tag b" in plant.log)
    assert await plant.metric("config_valid") == 0
    plc.set("DT1", 5)
    await plant.expect("d", b=5)
    swap("3", "name,address\nc,DT1\n")
    await plant.expect("d", c=5)
    assert await plant.metric("config_valid") == 1


async def test_read_only_and_the_broker_change_on_a_reload_and_shards_do_not(plant):
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    async with Broker(plant.directory) as other, Listener(other.port) as there:
        plant.config |= {"read_only": True, "mqtt": {"url": other.url}}
        plant.save()
        assert not (await there.wait("plc/n/d/meta"))["tags"]["a"]["writable"]
        await there.wait("plc/n/status")
        assert (await there.wait("plc/n/d/latest"))["values"] == {"a": 0}
        there.publish("plc/n/d/cmd/write/a", "1")
        assert (await there.wait("plc/n/d/result"))["error"]["code"] == "read_only"
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    plant.config["shards"] = 2
    plant.save()
    await until(lambda: "a change of shards needs a restart" in plant.log)


async def test_three_shards_poll_each_device_once_and_answer_each_command_once(plant):
    plant.config |= {"shards": 3, "http": {"listen": "off"}}
    devices = {
        f"d{n}": await plant.add(f"d{n}", "mewtocol", TAGS, **({"shard": n} if n < 3 else {}))
        for n in range(9)
    }
    owners = {
        each["name"]: each["shard"]
        for each in json.loads((await plant.cli("check", plant.path, "--json"))[1])["devices"]
    }
    assert "--shard must be from 0 to 2" in (await plant.cli("run", plant.path))[1]
    shards = [await plant.spawn("run", plant.path, env={"PLC_EDGE_SHARD": f"plc-edge-{n}"}) for n in range(3)]
    for n in range(3):
        await plant.mqtt.wait(f"plc/n/status/{n}")
    for name, device in devices.items():
        await plant.expect_state(name, online=True, status_topic=f"plc/n/status/{owners[name]}")
        assert [len(connections(shard, device)) for shard in shards] == [n == owners[name] for n in range(3)]
        assert (await plant.command(name, "write", values={"a": 1}))["status"] == "ok"
    await plant.command("nobody", "read")
    for n, shard in enumerate(shards):
        shard.terminate()
        await plant.mqtt.wait(f"plc/n/status/{n}", lambda status: not status["online"])
    results = Counter(message.topic for message in plant.mqtt.messages if message.topic.endswith("/result"))
    assert results == {f"plc/n/{name}/result": 1 for name in [*devices, "nobody"]}
    assert all(
        len({data["epoch"] for data in plant.mqtt.payloads(f"plc/n/{name}/data")}) == 1 for name in devices
    )


async def test_a_write_under_way_is_answered_though_a_reload_reconnects_to_the_broker(plant):
    plc = await plant.add("d", "mewtocol", TAGS, timeout="30s")
    await plant.start()

    async def reload_meanwhile(request, replies):
        if b"#WD" in request:
            plant.config["mqtt"]["keepalive"] = "20s"
            plant.save()
            plant.process.send_signal(signal.SIGHUP)
            await plant.metric("broker_connections_total", at_least=2)
        return replies

    plc.server.intercept = reload_meanwhile
    assert (await plant.command("d", "write", values={"a": 5}))["status"] == "ok"


async def test_a_reload_does_not_autostart_what_an_operator_halted(plant):
    tags = [{"name": "a", "address": "DI1"}]
    plc = await plant.add("d", "savenet", tags, terminals={1: "di"}, autostart=True, allow=["reset"])
    await plant.start()
    await plant.expect_state("d", mode="run")
    await plant.command("d", "reset")
    tags.append({"name": "b", "address": "DI1.0"})
    plant.save()
    plant.process.send_signal(signal.SIGHUP)
    await plant.expect("d", b=None)
    assert not plc.simulator.running
