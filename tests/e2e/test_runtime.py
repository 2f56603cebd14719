"""The process itself: its files, environment, log and signals."""

import asyncio
import json
import os
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.broker import Listener, until

TAGS = [{"name": "a", "address": "DT0", "writable": True}]


def patched(plant, code):
    """Run the connector with some lines of Python ahead of it."""
    plant.command_line = [sys.executable, "-c", f"{code}\nfrom edge.cli import main\nmain()"]


async def test_an_edit_while_a_tag_list_is_loading_at_the_start_is_loaded_before_anything_runs(plant):
    os.mkfifo(slow := plant.directory / "slow")
    (plant.directory / "tags.csv").write_text("name,address\nb,DT1\n")
    patched(
        plant,
        "import edge.config.devices as d, pathlib\n"
        f"read, slow = d.read_list, pathlib.Path({str(slow)!r})\n"
        "d.read_list = lambda *arguments: (slow.exists() and slow.read_text(), read(*arguments))[1]",
    )
    await plant.add("d", "mewtocol", TAGS, tags_file="tags.csv")
    await plant.start(wait=False)
    with await asyncio.to_thread(slow.open, "w"):
        plant.config["read_only"] = True
        plant.save()
        slow.unlink()
    await plant.mqtt.wait("plc/n/status")
    assert (await plant.command("d", "write", values={"a": 1}))["error"]["code"] == "read_only"
    assert "reloaded" not in plant.log


@pytest.mark.parametrize("kept_open", [True, False])
async def test_a_tag_list_whose_copy_stalls_waits_and_one_with_no_last_line_end_loads(plant, kept_open):
    (path := plant.directory / "tags.csv").write_text("name,writable,address\nb,yes,DT1200\n")
    plc = await plant.add("d", "mewtocol", [], tags_file="tags.csv")
    await plant.start()
    with path.open("w") as copy:
        copy.write("name,writable,address\nnew,no,DT5\nb,yes,DT12")
        copy.flush() if kept_open else copy.close()
        plant.process.send_signal(signal.SIGHUP)
        assert ("open for writing" if kept_open else "middle of a line") in await plant.logged(
            "not loaded yet"
        )
        await plant.command("d", "write", values={"b": 7})
        assert (plc.raw("DT1200"), plc.raw("DT12")) == (b"\7\0", b"\0\0")
    with path.open("a") as copy:
        copy.write("00")
    await plant.expect("d", new=0, b=7)


async def test_a_file_with_no_last_line_end_that_the_launcher_keeps_open_starts_and_reloads(plant):
    plc = await plant.add("d", "mewtocol", [], tags_file="tags.csv")
    with (plant.directory / "tags.csv").open("w") as kept:
        kept.write("name,address\nb,DT1200")
        kept.flush()
        await plant.start()
        await plant.expect("d", b=0)
        await plant.logged("tags.csv: it is taken as whole")
        plc.block["tags"] = TAGS
        plant.reload()
        await plant.expect("d", a=0)


async def test_a_stalled_copy_waits_though_the_file_was_once_open_at_the_start(plant):
    await plant.add("d", "mewtocol", [], tags_file="tags.csv")
    path = plant.directory / "tags.csv"
    with path.open("w") as kept:
        print("name,address\nb,DT1200", file=kept, flush=True)
        await plant.start()
        await plant.expect("d", b=0)
    await asyncio.sleep(2.5)  # for a look at the files, which leaves no sign
    with path.open("w") as copy:
        print("name,address\nb,DT1200\nc,DT13", end="", file=copy, flush=True)
        os.utime(path, (10**9, 10**9))
        await until(lambda: "not loaded yet" in plant.log or "reloaded" in plant.log, lambda: plant.log)
        assert "reloaded" not in plant.log


async def test_a_variable_that_is_no_setting_is_named_and_those_of_kubernetes_pass(plant, monkeypatch):
    await plant.add("d", "mewtocol", TAGS)
    theirs = {
        "PORT": "tcp://192.0.2.1:9108",
        "SERVICE_HOST": "h",
        "X_SERVICE_PORT_HTTP": "1",
        "PORT_9108_TCP_ADDR": "h",
    }
    for name, value in {"READONLY": "true", "MQTT_PASSWORD": "s3cret", "SHARD": "0", **theirs}.items():
        monkeypatch.setenv(f"PLC_EDGE_{name}", value)
    code, output = await plant.cli("check", plant.path)
    await plant.start()
    for text in (output, plant.log):
        assert code == 0 and text.count("is not a setting") == 2 and "s3cret" not in text
        assert "did you mean PLC_EDGE_READ_ONLY?" in text and "did you mean PLC_EDGE_MQTT__PASSWORD?" in text


async def test_a_log_that_nobody_reads_stops_nothing_and_what_was_dropped_is_counted(plant):
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    plant.save()
    reading, writing = os.pipe()
    plant.process = await plant.launch(*plant.command_line, "run", plant.path, stderr=writing)
    os.close(writing)
    await plant.mqtt.wait("plc/n/status")
    for _ in range(40):
        plant.mqtt.publish("plc/n/d/cmd/write", json.dumps({"values": {"a": "x" * 50_000}}))
    assert (await plant.command("d", "stop"))["status"] == "ok" and not plc.simulator.running
    dropped = await plant.metric("log_dropped_lines_total", at_least=1)
    plant.process.terminate()
    with os.fdopen(reading, "rb") as pipe:
        log = (await asyncio.to_thread(pipe.read)).decode()
    assert await plant.process.wait() == 0 and dropped < 41 and "log lines were dropped" in log


async def test_systemd_hears_that_we_are_ready_and_alive(plant):
    await plant.add("d", "mewtocol", TAGS)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name := f"\0plc-edge-test-{os.getpid()}")
        systemd.setblocking(False)
        await plant.start(env={"NOTIFY_SOCKET": name.replace("\0", "@")})
        heard = [await asyncio.get_running_loop().sock_recv(systemd, 100) for _ in range(3)]
    assert sorted(heard) == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    unit = (Path(__file__).parents[2] / "examples/plc-edge.service").read_text()
    assert "Type=notify" in unit and "WatchdogSec=" in unit


async def test_sigterm_is_taken_from_the_start_as_process_1_needs(plant):
    """The kernel gives process 1 only the signals that it has a handler for.

    This one ignores the others too.
    """
    os.mkfifo(slow := plant.directory / "slow")
    patched(
        plant,
        "import signal, sys\nsignal.signal(signal.SIGTERM, signal.SIG_IGN)\n"
        "sys.addaudithook(lambda event, what: event == 'import' and what[0] == 'pydantic' and "
        f"open({str(slow)!r}).read())",
    )
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    with await asyncio.to_thread(slow.open, "w"):
        assert await plant.stop() == 0


async def test_a_part_that_crashes_ends_the_process(plant):
    patched(plant, "import edge.storage.journal.backlog_monitor as m\nm._forecast = lambda *_: 1 / 0")
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    assert await asyncio.wait_for(plant.process.wait(), 40) == 1 and "ZeroDivisionError" in plant.log


async def test_a_hung_store_shows_and_a_stop_still_runs(plant):
    patched(
        plant,
        "import time, edge.storage.ledger as l, edge.storage.storage as s\n"
        "s._HUNG_AFTER, l._claim = 0.1, lambda *_: time.sleep(600)",
    )
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    await plant.start()
    write = asyncio.create_task(plant.command("d", "write", values={"a": 1}))
    await plant.logged("the disk does not answer")
    assert (await plant.command("d", "stop", id=None))["status"] == "ok" and not plc.simulator.running
    assert (await write)["error"]["code"] == "unavailable" and plc.raw("DT0") == b"\0\0"
    status, text = await plant.get("/healthz")
    assert status == 503 and "commands.db" in text


async def test_a_reload_that_fails_in_preparing_changes_nothing(plant):
    patched(
        plant,
        "import edge.polling.poller as p\nplan = p.plan_device\n"
        "p.plan_device = lambda device: 1 / 0 if device.name == 'bad' else plan(device)",
    )
    plc, gone = await plant.add("d", "mewtocol", list(TAGS)), await plant.add("gone", "mewtocol", TAGS)
    await plant.start()
    plc.block["tags"] = [{"name": "b", "address": "DT1"}]
    gone.block["name"], plant.config["read_only"] = "bad", True
    plant.reload()
    await plant.metric("config_valid", at_most=0)
    for name in ("d", "gone"):
        assert (await plant.command(name, "write", values={"a": 5}))["status"] == "ok"
        await plant.expect(name, a=5)


@pytest.mark.parametrize(("changing", "output_too"), [(False, False), (True, False), (True, True)])
async def test_reloads_leave_memory_where_it_was(plant, changing, output_too):
    (plant.directory / "tags.csv").write_text(
        "name,address\n" + "".join(f"t{n},FL{n}\n" for n in range(5000))
    )
    plc = await plant.add("d", "mewtocol", [], tags_file="tags.csv", scan="1s")
    plant.config["mqtt"]["keepalive"] = "30s"
    await plant.start()
    sizes = []
    for number in range(1, 11):
        plc.block["timeout"] = f"{2 + number * changing}s"
        plant.config["mqtt"]["keepalive"] = f"{30 + number * output_too}s"
        plant.reload()
        await until(lambda number=number: plant.log.count("reloaded") >= number)
        sizes.append(psutil.Process(plant.process.pid).memory_info().rss / 2**20)
    assert sizes[-1] - sizes[3 * changing] < (6 if changing else 1.5), sizes


@pytest.mark.parametrize(
    ("ballast", "reloads"), [("[[] for _ in range(sys.getallocatedblocks() // 2)]", 5), ("None", 11)]
)
async def test_cycles_that_reloads_leave_are_collected_but_not_at_each_reload(plant, ballast, reloads):
    patched(
        plant,
        "import sys, weakref, edge.connector as c\n"
        "class Part: pass\n"
        "reload = c.Connector.reload\n"
        "def with_a_cycle(self, config):\n"
        "    self.part = part = Part()\n"
        f"    part.itself, part.ballast = part, {ballast}\n"
        "    weakref.finalize(part, print, 'collected a part', file=sys.stderr, flush=True)\n"
        "    return reload(self, config)\n"
        "c.Connector.reload = with_a_cycle",
    )
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    collected = []
    for number in range(1, reloads + 2):
        plant.process.send_signal(signal.SIGHUP)
        await until(lambda number=number: plant.log.count("reloaded") >= number)
        collected.append(plant.log.count("collected a part"))
    assert collected[-1] and len(set(collected)) <= 3, collected


async def retained(plant):
    async with Listener(plant.broker.port, "plc/n/#") as late:
        late.publish("plc/n/end", "1")
        await late.wait("plc/n/end")
    return {message.topic.removeprefix("plc/n/") for message in late.messages if message.retain}


async def test_a_device_that_is_renamed_while_we_are_stopped_has_its_retained_topics_cleared(plant):
    plc = await plant.add("old", "mewtocol", TAGS)
    await plant.start()
    await plant.mqtt.wait("plc/n/old/latest")
    await plant.stop()
    plc.block["name"] = "new"
    await plant.start()
    await plant.mqtt.wait("plc/n/new/latest")
    assert await retained(plant) == {"status", "new/meta", "new/state", "new/latest"}


@pytest.mark.parametrize("removed_first", [True, False])
async def test_a_shard_never_erases_the_topics_of_a_device_that_another_has_now(plant, removed_first):
    plant.config |= {"shards": 2, "http": {"listen": "off"}}
    await plant.add("stays", "mewtocol", TAGS, shard=0)
    moves = await plant.add("moves", "mewtocol", TAGS, shard=0)
    await plant.start("--shard", "0", wait=False)
    await plant.mqtt.wait("plc/n/moves/latest")
    if removed_first:
        plant.config["devices"].remove(moves.block)
        plant.reload()
        await until(
            lambda: [m for m in plant.mqtt.messages if m.topic == "plc/n/moves/latest" and not m.payload]
        )
        plant.config["devices"].append(moves.block)
    else:
        await plant.stop()
    moves.block["shard"], seen = 1, len(plant.mqtt.messages)
    plant.save()
    await plant.spawn("run", plant.path, "--shard", "1")
    await plant.mqtt.wait("plc/n/moves/latest", after=seen)
    seen = len(plant.mqtt.messages)
    if removed_first:  # another client with its id makes it connect again
        process = await plant.launch(
            "mosquitto_pub", "-h", "127.0.0.1", "-p", plant.broker.port, "-i", "plc-edge-n-0", "-t", "x", "-n"
        )
        await process.wait()
    else:
        await plant.spawn("run", plant.path, "--shard", "0")
    await plant.mqtt.wait("plc/n/status/0", lambda status: status["online"], after=seen)
    assert {"moves/meta", "moves/state", "moves/latest"} <= await retained(plant)
