import asyncio
import json
import re
import sys
from pathlib import Path
from typing import get_args

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.broker import Listener, until
from tests.support.contract import API, channel_of, check_contract
from topics.commands import Code

ROOT = Path(__file__).parents[2]
TAGS = [
    {
        "name": "speed",
        "address": "DT100",
        "type": "int16",
        "unit": "rpm",
        "writable": True,
        "min": 0,
        "max": 3000,
    },
    {"name": "油温/1", "address": "DT102", "type": "int16", "scale": 0.1, "writable": True},
    {"name": "absent", "address": "DT80000"},
]


def writes(requests):
    return [request for request in requests if b"#W" in request or b"#RM" in request]


def properties(**values):
    made = Properties(PacketTypes.PUBLISH)
    for name, value in values.items():
        setattr(made, name, value)
    return made


async def test_every_message_of_a_whole_run_fits_the_published_contract(plant):
    press = await plant.add("プレス", "mewtocol", TAGS, allow=["start", "stop"])
    await plant.start()
    await plant.command("プレス", "write", values={"speed": 900})
    plant.mqtt.publish("plc/n/プレス/cmd/write/油温/1", "23.14")
    await plant.expect("プレス", **{"油温/1": 23.1})
    assert press.raw("DT100", 3).hex() == "84030000e700"
    read = await plant.command("プレス", "read", tags=["speed", "absent"])
    assert (read["values"], list(read["errors"])) == ({"speed": 900, "absent": None}, ["absent"])
    assert (await plant.command("プレス", "write", values={"speed": 3001}))["status"] == "rejected"
    await plant.command("プレス", "stop")
    await plant.expect_state("プレス", mode="stop")
    await press.server.__aexit__()
    await plant.expect_state("プレス", online=False, mode=None)
    assert await plant.stop() == 0
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])

    check_contract(plant.mqtt.messages)
    assert {channel_of(message.topic) for message in plant.mqtt.messages} == API["channels"].keys() - {
        "shardStatus",
        "metaPart",
        "latestPart",
        "tag",
        "event",
    }
    codes = API["components"]["schemas"]["result"]["properties"]["error"]["properties"]["code"]["enum"]
    assert codes == list(get_args(Code))
    async with Listener(plant.broker.port) as late:
        late.publish("end", "1")
        await late.wait("end")
    assert {channel_of(m.topic) for m in late.messages if m.retain} == {"status", "meta", "state", "latest"}
    assert set(late.payloads("plc/n/プレス/latest")[0]["values"].values()) == {None}


async def test_each_word_order_puts_the_right_raw_words_in_the_device(plant):
    orders = [(word, byte) for word in ("little", "big") for byte in ("little", "big")]
    tags = [
        {
            "name": f"t{n}",
            "address": f"DT{2 * n}",
            "type": "uint32",
            "word_order": word,
            "byte_order": byte,
            "writable": True,
        }
        for n, (word, byte) in enumerate(orders)
    ]
    plc = await plant.add("d", "mewtocol", tags)
    await plant.start()
    await plant.command("d", "write", values={tag["name"]: 0x11223344 for tag in tags})
    words = [f"{int.from_bytes(plc.raw(f'DT{n}'), 'little'):04x}" for n in range(8)]
    assert words == ["3344", "1122", "4433", "2211", "1122", "3344", "2211", "4433"]


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_retained_empty_expired_or_repeated_command_sends_no_frame(plant, version):
    plant.config["mqtt"]["version"] = version
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    requests = plc.record()
    plant.mqtt.publish("plc/n/d/cmd/stop", '{"id": "old"}', retain=True).wait_for_publish()
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/stop", b"", retain=True)
    assert (await plant.command("d", "stop", expires=1))["error"]["code"] == "expired"
    first = await plant.command("d", "write", id="a", values={"speed": 5})
    assert await plant.command("d", "write", id="a", values={"speed": 5}) == first
    await plant.stop()
    await plant.start()
    assert await plant.command("d", "write", id="a", values={"speed": 5}) == first
    assert len(writes(requests)) == 1 and plc.simulator.running
    assert len(plant.mqtt.payloads("plc/n/d/result")) == 4


async def test_mqtt_5_refuses_a_live_retained_command_honours_expiry_and_answers_where_asked(plant):
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"], timeout="30s")
    await plant.start()
    plant.mqtt.publish("plc/n/d/cmd/stop", '{"id": "r"}', retain=True)
    assert (await plant.mqtt.wait("plc/n/d/result"))["error"]["code"] == "retained"
    for topic in ("plc/n/d/cmd/stop", "plc/n/d/data", "plc/other/d/cmd/stop", "app/answers"):
        asking = properties(ResponseTopic=topic, CorrelationData=b"\x01")
        plant.mqtt.publish("plc/n/d/cmd/read", '{"id": "q"}', properties=asking)
    await plant.mqtt.wait("app/answers")
    answers = [m for m in plant.mqtt.messages if b'"action":"read"' in m.payload]
    assert {(m.topic, m.properties.CorrelationData) for m in answers} == {
        ("plc/n/d/result", b"\x01"),
        ("app/answers", b"\x01"),
    }

    async def slow(request, replies):
        await asyncio.sleep(2.2 if b"#WD" in request else 0)
        return replies

    plc.server.intercept = slow
    plant.mqtt.publish("plc/n/d/cmd/write/speed", "1")
    plant.mqtt.publish("plc/n/d/cmd/stop", '{"id": "late"}', properties=properties(MessageExpiryInterval=2))
    assert (await plant.mqtt.wait("plc/n/d/result", lambda r: r["id"] == "late"))["error"][
        "code"
    ] == "expired"
    assert plc.simulator.running


async def test_a_command_sent_while_the_connector_is_away_never_runs(plant):
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    await plant.start()
    plant.process.kill()
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    plant.mqtt.publish("plc/n/d/cmd/stop", "{}").wait_for_publish()
    await plant.start()
    await plant.command("d", "read")
    assert plc.simulator.running


async def test_a_thousand_commands_and_one_that_outlasts_the_keep_alive_are_all_answered(plant):
    plant.config["mqtt"]["keepalive"] = "1s"
    plant.config["commands"] = {"max_wait": "60s"}
    plc = await plant.add("d", "mewtocol", TAGS, scan="1ms", timeout="30s")
    await plant.start()

    async def slow_at_first(request, replies):
        if b"#WD" in request:
            plc.server.intercept = None
            await asyncio.sleep(3)
        return replies

    plc.server.intercept = slow_at_first
    for n in range(1, 1001):
        plant.mqtt.publish("plc/n/d/cmd/write", json.dumps({"id": n, "values": {"speed": n}}))
    await plant.expect("d", speed=1000)
    await plant.mqtt.wait("plc/n/d/result", lambda result: result["id"] == 1000)
    assert [(r["id"], r["status"]) for r in plant.mqtt.payloads("plc/n/d/result")] == [
        (n, "ok") for n in range(1, 1001)
    ]
    assert len(plant.mqtt.payloads("plc/n/d/data")) > 10, "scans went on between the commands"
    assert plant.mqtt.payloads("plc/n/status") == [{"online": True}]


async def test_bad_commands_are_answered_and_counted_and_polling_goes_on(plant):
    plant.config |= {"read_only": True, "log": {"format": "json"}}
    plant.config["mqtt"]["prefix"] = "plc/n/"
    plc = await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    for payload in (b"\xff{", b"x" * 2_000_000, b'{"values": {"speed": 1}}'):
        plant.mqtt.publish("plc/n/d/cmd/write", payload)
    assert (await plant.command("nobody", "stop"))["error"]["code"] == "unknown_device"
    plc.set("DT100", 4)
    await plant.expect("d", speed=4)
    assert [r["error"]["code"] for r in plant.mqtt.payloads("plc/n/d/result")] == [
        "invalid",
        "too_large",
        "read_only",
    ]
    assert 'plc_edge_commands_total{device="d",status="rejected"} 3.0' in (await plant.get("/metrics"))[1]
    audit = [line for line in map(json.loads, plant.log.splitlines()) if line["logger"] == "edge.audit"]
    assert [line["status"] for line in audit] == ["rejected"] * 4


async def test_the_recipes_of_the_docs_work(plant):
    plc = await plant.add("press", "mewtocol", TAGS, allow=["stop"])
    await plant.start()
    recipes = re.findall(
        r"^mosquitto_.*", (ROOT / "docs/topics.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert len(recipes) >= 4
    for recipe in recipes:
        local = recipe.replace("line-1", "n").replace(" -t ", f" -p {plant.broker.port} -t ", 1)
        process = await asyncio.create_subprocess_shell(
            local + " -C 1" * ("_sub" in local), stdout=asyncio.subprocess.PIPE
        )
        assert bool((await process.communicate())[0]) == ("_sub" in local) and process.returncode == 0
    await until(
        lambda: len(plant.mqtt.payloads("plc/n/press/result")) == sum("_pub" in each for each in recipes)
    )
    assert {result["status"] for result in plant.mqtt.payloads("plc/n/press/result")} == {"ok"}
    assert not plc.simulator.running


async def test_the_example_consumer_drops_repeats_takes_parts_and_finds_gaps(plant):
    script = ROOT / "examples/consumer.py"
    process = await asyncio.create_subprocess_exec(
        sys.executable, script, "127.0.0.1", str(plant.broker.port), stdout=asyncio.subprocess.PIPE
    )
    try:
        await process.stdout.readline()
        sent = [("a", 1, 0, "x"), ("a", 2, 0, "x"), ("a", 2, 0, "y"), ("a", 1, 0, "x"), ("a", 2, 0, "xy")]
        sent += [("a", 5, 0, "x"), ("a", 3, 0, "x"), ("a", 5, 9, "x"), ("b", 1, 0, "x")]
        for epoch, seq, ts, tags in sent:
            message = {"ts": ts, "epoch": epoch, "seq": seq, "values": dict.fromkeys(tags, 0)}
            plant.mqtt.publish("plc/n/d/data", json.dumps(message))
        lines = [(await process.stdout.readline()).decode().split()[:2] for _ in range(8)]
    finally:
        process.kill()
        await process.wait()
    assert [line[1] for line in lines] == ["1", "2", "2", "3", "5", "3", "5", "1"] and lines[3][
        0
    ] == "missing:"
