import json
import subprocess
from pathlib import Path

import pytest
import trustme

from tests.support.broker import Broker, Listener, Relay, free_port, tcp_server, until
from tests.support.sparkplug import Host

TAGS = [{"name": "a", "address": "DT0", "writable": True}]
PASSWORD = "s3cret-π"
ACL = (Path(__file__).parents[2] / "examples/mosquitto.acl").read_text().replace("plc/line-1", "plc/n")


async def listen(plant, scheme, *settings):
    """Give the broker a second listener, and point the connector at that."""
    port = free_port()
    await plant.restart_broker(f"listener {port} 127.0.0.1", *settings)
    plant.config["mqtt"]["url"] = f"{scheme}://127.0.0.1:{port}"
    return port


def certificates(directory, name="127.0.0.1"):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(directory / "ca.pem")
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(directory / "server.pem")
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(directory / "client.pem")
    return [
        f"cafile {directory}/ca.pem",
        f"certfile {directory}/server.pem",
        f"keyfile {directory}/server.pem",
    ]


def accounts(directory, acl=ACL):
    (directory / "users").touch(0o600)
    for user in ("line-1", "line-1-sparkplug", "operator"):
        subprocess.run(["mosquitto_passwd", "-b", directory / "users", user, PASSWORD], check=True)
    (directory / "acl").write_text(acl)
    return ["allow_anonymous false", f"password_file {directory}/users", f"acl_file {directory}/acl"]


@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
async def test_each_transport_carries_data_and_a_burst_of_commands(plant, scheme):
    settings = ["allow_anonymous true", *["protocol websockets"] * scheme.startswith("ws")]
    if scheme != "ws":
        settings += [*certificates(plant.directory), *["require_certificate true"] * (scheme == "mqtts")]
        plant.config["mqtt"]["tls"] = {"ca_file": "ca.pem", "cert_file": "client.pem"}
    await listen(plant, scheme, *settings)
    await plant.add("d", "mewtocol", [*TAGS, {"name": "many", "address": "DT1", "count": 2000}])
    await plant.start()
    for value in range(1, 51):
        plant.mqtt.publish("plc/n/d/cmd/write/a", str(value))
    await plant.expect("d", a=50)
    assert await plant.stop() == 0


@pytest.mark.parametrize(
    ("name", "tls", "cause"),
    [
        ("127.0.0.1", {}, "certificate is not trusted"),
        ("other.example", {"ca_file": "ca.pem"}, "IP address mismatch"),
        ("127.0.0.1", {"ca_file": "ca.pem"}, "client certificate"),
        ("127.0.0.1", {"ca_file": "none.pem"}, "none.pem"),
    ],
)
async def test_a_certificate_that_fails_is_named(plant, name, tls, cause):
    await listen(plant, "mqtts", "require_certificate true", *certificates(plant.directory, name))
    plant.config["mqtt"]["tls"] = tls
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await until(
        lambda: any(cause in line for line in plant.log.splitlines() if " broker " in line), lambda: plant.log
    )
    assert await plant.stop() == 0


async def test_a_wrong_password_is_named_never_shown_and_mended_without_a_restart(plant):
    await listen(plant, "mqtt", *accounts(plant.directory))
    (plant.directory / "password").write_text("wr0ng-one\n")
    plant.config["mqtt"] |= {"username": "line-1", "password_file": "password"}
    plant.config["mqtt"]["url"] = [
        plant.config["mqtt"]["url"],
        f"ws://u:wr0ng-one@127.0.0.1:{free_port()}/x?t=wr0ng-one",
    ]
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await until(lambda: "refused our username, password" in plant.log and "broker ws://" in plant.log)
    shown = [(await plant.get(path))[1] for path in ("/metrics", "/api/status")]
    shown += [(await plant.cli("check", plant.path, *flags))[1] for flags in ([], ["--json"])]
    (plant.directory / "password").write_text(PASSWORD + "\r\n", encoding="utf-8")
    await plant.expect("d", a=0)
    assert not any(secret in text for text in [*shown, plant.log] for secret in ("wr0ng-one", PASSWORD))


async def test_the_example_acl_is_enough_and_no_more(plant):
    port = await listen(plant, "mqtt", *accounts(plant.directory))
    plant.config["mqtt"]["username"] = "line-1"
    plant.config["mqtt"]["max_message"] = 1000
    plc = await plant.add(
        "press", "mewtocol", [*TAGS, {"name": "many", "address": "DT1", "count": 100}], allow=["stop"]
    )
    await plant.start(env={"PLC_EDGE_MQTT__PASSWORD": PASSWORD})
    for user, topic, payload in [
        ("line-1", "stop", "{}"),
        ("operator", "stop", "{}"),
        ("operator", "write/a", "5"),
    ]:
        login = ["-h", "127.0.0.1", "-p", str(port), "-u", user, "-P", PASSWORD, "-q", "1"]
        subprocess.run(["mosquitto_pub", *login, "-t", f"plc/n/press/cmd/{topic}", "-m", payload], check=True)
    await plant.expect("press", a=5)
    assert plc.simulator.running and len(plant.mqtt.payloads("plc/n/press/result")) == 1
    assert await plant.metric("broker_refusals_total") == 0


async def test_the_example_acl_is_enough_for_sparkplug(plant):
    await listen(
        plant, "mqtt", *accounts(plant.directory, ACL.replace("/line-1", "/n").replace("/plant/", "/g/"))
    )
    plant.config["mqtt"] |= {"username": "line-1-sparkplug", "password": PASSWORD, "format": "sparkplug"}
    plant.config["sparkplug"] = {"group": "g", "primary_host": "scada", "host_window": "0"}
    host = Host(plant.mqtt)
    host.state(True, 1)
    await plant.add("d", "mewtocol", TAGS)
    await plant.start(wait=False)
    await host.nth("DBIRTH")
    assert (await host.command("d", {"name": "a", "int_value": 5}))["status"] == "ok"
    await plant.metric("journal_messages", at_most=0)
    assert await plant.metric("broker_connections_total") == 1


async def test_data_that_the_broker_denies_is_named_and_kept(plant):
    await listen(plant, "mqtt", *accounts(plant.directory, ACL.replace("topic write plc/n/+/data\n", "")))
    plant.config["mqtt"] |= {"username": "line-1", "password": PASSWORD}
    await plant.add("d", "mewtocol", TAGS)
    await plant.start()
    await until(lambda: "denied our message on plc/n/d/data: not authorized" in plant.log)
    await plant.stop()
    plant.config["mqtt"] = {"url": plant.broker.url}
    await plant.start()
    assert (await plant.mqtt.wait("plc/n/d/data"))["seq"] == 1


async def test_an_older_broker_is_spoken_to_in_3_1_1_and_its_denied_subscription_is_named(plant):
    """Mosquitto's acl_file grants every subscription and filters later, so this broker is a script."""

    async def old_broker(reader, writer):
        if (await reader.read(1000)).partition(b"MQTT")[2][0] == 4:
            writer.write(b"\x20\x02\x00\x00")
            writer.write(b"\x90\x03" + (await reader.read(1000))[2:4] + b"\x80")
            await reader.read()
        writer.write(b"\x20\x02\x00\x01")
        writer.close()

    async with tcp_server(old_broker) as port:
        plant.config["mqtt"]["url"] = f"mqtt://127.0.0.1:{port}"
        await plant.add("d", "mewtocol", TAGS)
        await plant.start(wait=False)
        await until(lambda: "denied our subscription to plc/n/+/cmd/#" in plant.log, lambda: plant.log)
        await plant.stop(9)
    assert "with MQTT 3.1.1" in plant.log


async def test_the_next_broker_takes_over_where_the_first_left_off(plant):
    await plant.add("d", "mewtocol", TAGS, publish="always")
    async with Broker(plant.directory) as spare, Listener(spare.port) as second:
        async with Relay(plant.broker.port) as first:
            plant.config["mqtt"]["url"] = [first.url, spare.url]
            await plant.start()
            await plant.mqtt.wait("plc/n/d/data")
        taken_over = await second.wait("plc/n/d/data")
        await plant.mqtt.wait("plc/n/d/data", lambda data: data["seq"] >= taken_over["seq"] - 1)
        second.publish("plc/n/d/cmd/write", json.dumps({"values": {"a": 3}}))
        assert (await second.wait("plc/n/d/result"))["status"] == "ok"
