import asyncio
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace

import psutil
import pytest

from edge.links.channel import Channel
from edge.links.errors import NoReply
from edge.links.line import Line, Timing
from edge.protocols.memory import Block
from tests.support.bench import make_tag
from tests.support.broker import Relay, free_port, until

TAGS = [{"name": "a", "address": "DT0", "writable": True}]
DATA = "plc/n/d/data"


async def test_a_path_that_swallows_traffic_and_a_kill_leave_no_gap(plant):
    await plant.add("d", "mewtocol", TAGS, scan="20ms", publish="always")
    async with Relay(plant.broker.port) as relay:
        plant.config["mqtt"] = {"url": relay.url, "keepalive": "1s"}
        await plant.start()
        await plant.mqtt.wait(DATA)
        relay.swallowing = True
        await until(lambda: "keep-alive timeout" in plant.log)
        waiting = await plant.metric("journal_messages")
        await plant.stop(signal.SIGKILL)
        relay.swallowing = False
        await plant.start()
        await plant.mqtt.wait(DATA, lambda data: data["seq"] > waiting + 60)
    seen = plant.numbers()
    assert waiting > 0 and seen == list(range(1, len(seen) + 1))
    assert len({data["epoch"] for data in plant.mqtt.payloads(DATA)}) == 1


async def test_a_backlog_of_70000_drains_in_order_behind_results_while_polling_goes_on(plant):
    await plant.fill_journal(70_000)
    plant.config["mqtt"]["replay_rate"] = 0
    await plant.restart_broker("max_queued_messages 0")  # our listener is slower than that
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/write/a", "7")
    while len(plant.mqtt.messages) < 70_000:
        count = len(plant.mqtt.messages)
        await until(lambda count=count: len(plant.mqtt.messages) > count)
    await until(lambda: b'"a":7}' in plant.mqtt.messages[-1].payload)
    seen = plant.numbers()
    assert seen == list(range(1, len(seen) + 1)) and len(seen) > 70_000
    assert [data["values"]["a"] for data in plant.mqtt.payloads(DATA)[:70_000]] == list(range(70_000))
    assert [message.topic for message in plant.mqtt.messages].index("plc/n/d/result") < 60_000
    await plant.stop()
    with closing(sqlite3.connect(plant.directory / "data/journal.db")) as db:
        assert [db.execute(f"SELECT * FROM {table}").fetchall() for table in ("messages", "blocks")] == [
            [],
            [],
        ]


async def test_live_first_sends_new_data_ahead_and_loses_none(plant):
    await plant.fill_journal(2000)
    plant.config["journal"] = {"live_first": True}
    await plant.add("d", "mewtocol", TAGS, scan="5ms", publish="always")
    await plant.start()
    await until(lambda: len(plant.mqtt.messages) > 2000 and 2000 in plant.numbers())
    await plant.stop()
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    seen = plant.numbers()
    assert max(seen[: seen.index(2000)]) > 2000
    assert sorted(seen) == list(range(1, len(seen) + 1))


async def test_a_broker_that_never_acknowledges_gets_a_bounded_window_while_the_cap_holds(plant):
    plant.config["journal"] = {"max_size": "512KiB"}
    await plant.add(
        "d", "mewtocol", [{"name": "t", "address": "DT0", "count": 1000}], scan="10ms", publish="always"
    )
    await plant.add("gone", "mewtocol", TAGS, link=f"tcp://127.0.0.1:{free_port()}")
    async with Relay(plant.broker.port) as relay:
        plant.config["mqtt"] = {"url": relay.url, "keepalive": "10m"}
        await plant.start()
        relay.swallowing = True
        process, samples = psutil.Process(plant.process.pid), []
        for dropped in (100, 600):
            await plant.metric("journal_dropped_messages_total", at_least=dropped)
            samples.append((process.memory_info().rss, process.num_fds()))
    assert relay.swallowed < 400_000
    assert samples[1][0] - samples[0][0] < 3 * 2**20 and samples[1][1] <= samples[0][1] + 2
    assert sum(file.stat().st_size for file in (plant.directory / "data").glob("journal.db*")) <= 512 * 1024
    assert len(plant.log.splitlines()) < 12


async def test_a_crash_between_intent_and_result_answers_unknown_and_sends_nothing_more(plant):
    plc = await plant.add("d", "mewtocol", TAGS, timeout="30s")
    await plant.start()

    async def kill_on_write(request, replies):
        if b"#WD" in request:
            plant.process.kill()
            return []
        return replies

    plc.server.intercept = kill_on_write
    plant.mqtt.publish("plc/n/d/cmd/write", '{"id": "x", "values": {"a": 1}}')
    await plant.process.wait()
    requests = plc.record()
    await plant.start()
    result = await plant.command("d", "write", id="x", values={"a": 1})
    assert (result["status"], result["error"]["code"]) == ("unknown", "interrupted")
    assert not any(b"#WD" in request for request in requests)


async def test_sigterm_lets_a_write_on_the_wire_end_and_answers_it(plant):
    plc = await plant.add("d", "mewtocol", TAGS, timeout="30s")
    await plant.start()

    async def stop_on_write(request, replies):
        if b"#WD" in request:
            plant.process.terminate()
            await until(lambda: "stopping" in plant.log)
        return replies

    plc.server.intercept = stop_on_write
    assert (await plant.command("d", "write", values={"a": 1}))["status"] == "ok"
    assert await plant.process.wait() == 0


async def test_a_second_instance_is_refused_on_one_data_dir_and_named_on_another(plant):
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    code, output = await plant.cli("run", plant.path)
    assert code == 1 and "another plc-edge is already running" in output
    await plant.spawn(
        "run", plant.path, env={"PLC_EDGE_JOURNAL__STORAGE": "memory", "PLC_EDGE_HTTP__LISTEN": "off"}
    )
    await until(lambda: "another instance is using client id 'plc-edge-n'" in plant.log)


async def test_with_everything_down_it_is_live_and_ready_and_catches_up_afterwards(plant):
    await plant.add("d", "mewtocol", TAGS, link=f"tcp://127.0.0.1:{free_port()}")
    relay = Relay(plant.broker.port)
    plant.config["mqtt"]["url"] = relay.url
    await plant.start(wait=False)
    await plant.metric("journal_messages", at_least=1)
    assert [await plant.get(path) for path in ("/healthz", "/readyz")] == [(200, "ok\n")] * 2
    assert (await plant.metric("broker_up"), await plant.metric('device_up{device="d"}')) == (0, 0)
    async with relay:
        assert (await plant.mqtt.wait(DATA))["errors"] == {"a": "link_down"}


async def test_memory_mode_writes_nothing_and_begins_a_new_epoch(plant):
    plant.config["journal"] = {"storage": "memory"}
    await plant.add("d", "mewtocol", TAGS)
    for _ in range(2):
        await plant.start()
        await plant.stop()
    await until(lambda: len({data["epoch"] for data in plant.mqtt.payloads(DATA)}) == 2)
    assert not (plant.directory / "data").exists()


@pytest.mark.parametrize("kind", ["listen", "listen+udp"])
async def test_what_a_plc_was_told_has_arrived_survives_a_kill_and_strangers_get_nothing(plant, kind):
    plant.config["journal"] = {"commit": "100ms"}
    plc = await plant.add("d", "mewtocol", TAGS, kind, peers=["127.0.0.1"])
    plant.config["mqtt"]["url"] = f"mqtt://127.0.0.1:{free_port()}"
    await plant.start(wait=False)
    await plant.metric("journal_messages", at_least=1)
    tag = make_tag(plc.driver, "DT0")

    async def send(host, value, timeout):
        plc.set("DT0", value)
        ((frame, length),) = plc.simulator.messages([Block(tag.address.area, tag.cells)])
        channel = Channel(replace(plc.driver.link, kind="udp" if "udp" in kind else "tcp", source_host=host))
        try:
            return await Line(channel, Timing(timeout)).ask(frame, length, bytes)
        finally:
            await channel.close()

    with pytest.raises(NoReply):
        await send("127.0.0.2", 1, 0.3)
    await until(lambda: "turned away 127.0.0.2" in plant.log)
    await send("127.0.0.1", 2, 30)
    await plant.stop(signal.SIGKILL)
    plant.config["mqtt"]["url"] = plant.broker.url
    await plant.start()
    await plant.mqtt.wait(DATA, lambda data: data["seq"] == 3)
    assert [data["values"]["a"] for data in plant.mqtt.payloads(DATA)] == [None, 2, None]


async def test_a_plc_that_sends_gets_no_answer_while_the_disk_takes_nothing(plant):
    tags = [{"name": "count", "address": "W0"}]
    plc = await plant.add("d", "micrex-sx", tags, "listen", peers=["127.0.0.1"])
    await plant.start()
    plant.jam_disk()
    reader, writer = await asyncio.open_connection("127.0.0.1", plc.driver.link.port)
    writer.write(bytes.fromhex("6000 0100 0100"))
    assert await reader.read(2) == b""
    writer.close()
