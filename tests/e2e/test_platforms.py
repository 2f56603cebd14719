"""Each platform's stand-in passes data, a backlog, a kill and a command. No cloud service is contacted."""

import asyncio
import json
import signal
import ssl
import time

import trustme

from tests.support.broker import Listener, until
from tests.support.false_clock import FalseClock
from tests.support.mqtt_server import PerSecond
from tests.support.platforms import KEY, Aws, Azure, ThingsBoard

TAGS = [{"name": "a", "address": "DT0", "writable": True}]
WIDE = {
    "name": "a_long_name_for_a_temperature_in_the_third_zone_of_the_oven",
    "address": "FL0",
    "count": 2000,
}


async def shows_no_secret(plant, *secrets):
    shown = [(await plant.get(path))[1] for path in ("/metrics", "/api/status")]
    shown += [(await plant.cli("check", plant.path, *flags))[1] for flags in ([], ["--json"])]
    assert "is valid" in shown[2] and not any(
        secret in text for text in (*shown, plant.log) for secret in secrets
    )


async def test_aws_gets_a_backlog_and_large_messages_within_its_limits_over_alpn(plant):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(plant.directory / "ca.pem")
    tls.set_alpn_protocols(["x-amzn-mqtt-ca"])
    aws = await plant.enter(Aws(plant.broker.port, ssl=tls))
    plant.config["mqtt"] = {
        "url": aws.url,
        "platform": "aws-iot",
        "tls": {"ca_file": "ca.pem", "alpn": "x-amzn-mqtt-ca"},
    }
    await plant.fill_journal(300)
    await plant.add("d", "mewtocol", [*TAGS, WIDE], allow=["stop"])
    await plant.start()
    await plant.all_arrive(100)
    await plant.stop(signal.SIGKILL)
    await asyncio.sleep(1)  # a new process cannot know when the last one connected or published
    await plant.start()
    assert (await plant.command("d", "stop"))["status"] == "ok"
    await plant.expect_state("d", mode="stop")
    await plant.all_arrive(302)
    assert (set(aws.alpn), aws.clients[0].keepalive) == ({"x-amzn-mqtt-ca"}, 30)
    # A busy test process reads in bunches, and so counts some as too fast. The simulation checks the rate.
    assert all(each.topic.endswith("/data") and each.size < 1000 for each in aws.refused)
    assert plant.mqtt.payloads("plc/n/d/meta/2") and len(plant.values("d")) == 2001


async def test_aws_basic_ingest_takes_data_alone(plant):
    aws = await plant.enter(Aws(plant.broker.port))
    plant.config["mqtt"] = {"url": aws.url, "platform": "aws-iot", "data_prefix": "$aws/rules/store/plc/n"}
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await plant.command("d", "write", values={"a": 5})
    await until(lambda: len(aws.rules) == 2)
    assert {each.topic for each in aws.rules} == {"$aws/rules/store/plc/n/d/data"} and len(aws.clients) == 1
    async with Listener(plant.broker.port) as late:
        await late.wait("plc/n/d/latest")


async def test_azure_gets_events_answers_methods_and_renews_its_token_with_nothing_lost(plant):
    hub, clock = await plant.enter(Azure("gw-1")), FalseClock(plant.directory)
    (plant.directory / "key").write_text(f"HostName=hub.example;DeviceId=gw-1;SharedAccessKey={KEY}\n")
    plant.config["mqtt"] = {"url": hub.url, "platform": "azure-iot-hub", "password_file": "key"}
    await plant.fill_journal(150, "プレス")
    plc = await plant.add(
        "プレス",
        "mewtocol",
        [*TAGS, {"name": "far", "address": "DT80000", "writable": True}],
        publish="always",
    )
    await plant.start(wait=False)
    await until(lambda: hub.of_kind("data"))
    await plant.stop(signal.SIGKILL)
    await until(lambda: hub.of_kind("status")[-1] == {"online": False})
    await plant.start(env=clock.environment, wait=False)
    await until(lambda: hub.of_kind("status")[-1] == {"online": True})

    bodies = [{"values": {"a": 5}}, {"values": {"a": -1}}, {"values": {"far": 1}}]
    asked = [hub.invoke("write", json.dumps({"device": "プレス", **body}).encode()) for body in bodies]
    asked += [hub.invoke("read", b""), hub.invoke("read", b'{"device": "nobody"}')]
    await until(lambda: len(hub.answers) == 5)
    assert [hub.answers[each][0] for each in asked] == [200, 400, 502, 400, 400] and plc.raw("DT0") == b"\5\0"

    statuses, sent = len(hub.of_kind("status")), len(hub.of_kind("meta"))
    clock.set_ahead(3400)
    await until(lambda: len(hub.clients) == 3 and hub.clients[-1].filters)
    hub.ahead, last = 3700, max(each["seq"] for each in hub.of_kind("data"))
    await until(lambda: {each["seq"] for each in hub.of_kind("data")} >= set(range(1, max(last, 150) + 10)))
    assert (
        not hub.refused
        and {"online": False} not in hub.of_kind("status")[statuses:]
        and len(hub.of_kind("meta")) == sent
    )
    wanted = {"$.ct": "application/json", "$.ce": "utf-8", "device": "プレス", "kind": "data"}
    assert all(properties == wanted for properties, _ in hub.events if properties["kind"] == "data")
    await shows_no_secret(plant, KEY, KEY.rstrip("="), "sig=")


async def thingsboard(plant):
    board = await plant.enter(ThingsBoard("t0ken"))
    plant.config["mqtt"] = {"url": board.url, "platform": "thingsboard", "username": "t0ken"}
    return board


async def test_thingsboard_shows_values_as_numbers_bad_tags_as_errors_and_devices_as_they_come_and_go(plant):
    board = await thingsboard(plant)
    board.rate = PerSecond(150)
    await plant.fill_journal(300)
    numbers = [
        {"name": "ratio", "address": "DT1", "scale": 100 / 4095},
        {"name": "tiny", "address": "DT2", "type": "float32"},
        {"name": "huge", "address": "DT4", "type": "uint64"},
    ]
    plc = await plant.add("d", "mewtocol", [*TAGS, *numbers, WIDE])
    for address, value, kind in (
        ("DT0", 300, None),
        ("DT1", 3, None),
        ("DT2", 1.234567e-12, "float32"),
        ("DT4", 2**64 - 1, "uint64"),
    ):
        plc.set(address, value, kind)
    await plant.start(wait=False)
    await until(
        lambda: (
            set(board.series["n-d", "a"].values()) == set(range(301))
            and board.latest("n-d", f"{WIDE['name']}[1999]") == 0
        )
    )
    assert [type(board.latest("n-d", each["name"])) for each in numbers] == [float] * 3
    assert board.attributes["n-d"].items() >= {"online": True, "mode": "run"}.items()
    await plc.server.__aexit__()
    await until(lambda: not board.has("n-d") and board.attributes["n-d"]["online"] is False)
    assert board.latest("n-d", "a (error)") in ("link_down", "disconnected")
    await plant.stop(signal.SIGKILL)
    await plc.server.__aenter__()
    await plant.start(wait=False)
    await until(lambda: board.has("n-d") and board.latest("n-d", "a (error)") == "")
    await shows_no_secret(plant, "t0ken")


async def test_a_fresh_thingsboard_request_runs_and_a_resent_one_does_not_run_again(plant):
    board, plc = await thingsboard(plant), await plant.add("d", "mewtocol", TAGS)
    requests = plc.record()

    async def ask(number, method="write", **params):
        count = len(board.replies)
        board.request("n-d", number, method, params)
        (reply,) = await until(lambda: board.replies[count:])
        assert (reply["device"], reply["id"], reply["data"]["id"]) == ("n-d", number, None)
        return reply["data"]

    async def connected():
        await plant.start(wait=False)
        await until(lambda: board.has("n-d"))

    def writes():
        return sum(b"#WD" in each for each in requests)

    await connected()
    assert (await ask(0, values={"a": 1}))["status"] == "rejected", "it may have been queued for a week"
    assert (await ask(1, "read"))["values"] == {"a": 0}
    assert (await ask(2, values={"a": 2}, expires=time.time() * 1000 + 30_000))["status"] == "ok"
    await asyncio.sleep(2.2)
    for _ in range(2):  # on one connection, the same number is a counter that has started again
        first = await ask(0, values={"a": 3})
    assert (first["status"], writes()) == ("ok", 3)
    await plant.stop(signal.SIGKILL)
    await until(lambda: not board.has("n-d"))
    await connected()
    assert (await ask(0, values={"a": 3}))["status"] in ("ok", "unknown") and writes() == 3
    await asyncio.sleep(2.2)
    assert ((await ask(0, values={"a": 4}))["status"], writes()) == ("ok", 4)


async def test_aws_gets_a_backlog_of_tags_in_order_and_keeps_the_last(plant):
    aws = await plant.enter(Aws(plant.broker.port))
    plant.config["mqtt"] = {"url": aws.url, "platform": "aws-iot", "format": "tags"}
    await plant.fill_journal(30)
    (await plant.add("d", "mewtocol", TAGS, scan="2s")).set("DT0", 30)
    await plant.start()
    await until(lambda: any(m.retain and b'"value":30' in m.payload for m in aws.taken))
    values = [tag["value"] for tag in plant.mqtt.payloads("plc/n/d/tags/a")]
    assert (values == sorted(values), len(set(values)) >= 30, aws.refused) == (True, True, [])


async def test_on_thingsboard_one_devices_refusals_silence_no_other_and_records_keep_apart(plant):
    board = await thingsboard(plant)
    usual = board.on_publish
    board.on_publish = lambda c, m: 0x99 if b'"n-bad":[' in m.payload else usual(c, m)
    await plant.add("bad", "mewtocol", TAGS, publish="always")
    ring = {"name": "parts", "number": 1, "record_length": 2}
    plc = await plant.add(
        "good", "sharp-jw", [{"name": "a", "address": "09000"}], publish="always", rings=[ring]
    )
    await plant.start(wait=False)
    for n in range(20):
        await until(lambda: not plc.simulator.buffers.rings[1].waiting)
        plc.simulator.buffers.push(1, bytes([n]) * 250)
    await until(lambda: len(board.series["n-good", "parts (event)"]) == 2500)
    await until(lambda: len(board.series["n-good", "a"]) > 30)
    held = json.loads((await plant.get("/api/status"))[1])["outputs"][0]["held"]
    assert "bad" in str(held) and "good" not in str(held)
