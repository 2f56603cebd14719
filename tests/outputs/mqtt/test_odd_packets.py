import asyncio

import pytest

from edge.outputs.mqtt.connection import ConnectionLost, Incoming
from edge.outputs.mqtt.packet import Packet
from tests.support.broker import Broker
from tests.support.dialling import answer, arrival, connected
from tests.support.mqtt_server import MqttServer
from tests.support.wire import packet, text

UNSENDABLE = {
    "empty": Packet("", b"x"),
    "plus": Packet("a/+", b"x"),
    "hash at QoS 0": Packet("a/#", b"x", qos=0),
    "NUL": Packet("a\0b", b"x"),
    "control character": Packet("a\x85", b"x"),
    "non-character": Packet("a\U0001ffff", b"x"),
    "surrogate": Packet("a\ud800", b"x"),
    "long topic": Packet("é" * 32_768, b"x"),
    "long correlation": Packet("a", b"x", correlation=bytes(65_536)),
    "malformed filter": Packet("a/#/b"),
    "empty filter": Packet(""),
    "filter with NUL": Packet("a\0"),
}
# The properties and payload that are published, and what we should make of the properties.
ODD = {
    "all that we use": (
        b"\x01\x01\x03" + text("text/plain") + b"\x08" + text("r") + b"\x09" + text(b"\xff\0"),
        b"x",
        {"response_topic": "r", "correlation": b"\xff\0"},
    ),
    "format indicator 2": (b"\x01\x02", b"x", {}),
    "byte order mark": (
        b"\x26" + text("\ufeff") * 2 + b"\x08" + text("\ufeff"),
        b"x",
        {"response_topic": "\ufeff"},
    ),
    "empty correlation": (b"\x09" + text(""), b"x", {"correlation": b""}),
    "many properties": ((b"\x26" + text("k") + text("v" * 1000)) * 5000, b"x", {}),
    "invalid UTF-8": (b"\x01\x01", b"\xff\xfe", {}),
    "many megabytes": (b"", bytes(20_000_000), {}),
}


def publish(topic, properties=b"", payload=b"x"):
    return packet(0x32, text(topic) + b"\0\1" + packet(0, properties)[1:] + payload)


@pytest.fixture
async def broker(tmp_path):
    async with Broker(tmp_path) as running:
        yield running


@pytest.mark.parametrize("odd", UNSENDABLE)
async def test_what_cannot_be_sent_is_refused_and_the_connection_goes_on(broker, odd):
    async with connected(broker.url) as connection:
        assert connection.send(UNSENDABLE[odd])
        assert await answer(connection, UNSENDABLE[odd]) == 0x90
        assert await answer(connection, Packet("a/ü \U0001f600", b"x", correlation=bytes(65_535))) < 0x80
        assert connection.in_flight == 0


async def test_watch_calls_a_malformed_filter_a_mistake(plant):
    code, output = await plant.cli("watch", plant.broker.url, "--topic", "a/#/b")
    assert code == 2 and "--topic: Invalid subscription filter." in output


@pytest.mark.parametrize("odd", ODD)
async def test_an_odd_message_that_mosquitto_passes_on_arrives(broker, odd):
    properties, payload, fields = ODD[odd]
    async with connected(broker.url) as connection:
        await answer(connection, Packet("t"))
        _, writer = await asyncio.open_connection("127.0.0.1", broker.port)
        writer.write(packet(0x10, text("MQTT") + b"\x05\x02\0\0\0" + text("other")))
        writer.write(publish("t", properties, payload))
        assert await arrival(connection) == Incoming("t", payload, False, **fields)
        assert await answer(connection, Packet("u", b"x")) < 0x80
        writer.close()


async def test_more_messages_arrive_than_the_broker_leaves_unacknowledged(broker):
    async with connected(broker.url) as connection:
        await answer(connection, Packet("t"))
        for n in range(50):
            connection.send(Packet("t", bytes([n])))
        assert [(await arrival(connection)).payload[0] for _ in range(50)] == list(range(50))


@pytest.mark.parametrize(
    "unreadable",
    [
        publish(b"\xff"),
        publish("t", b"\x08" + text(b"\xff")),
        publish("t", b"\x7f\0"),
        publish("t", b"\x08\0\x09"),
    ],
    ids=["topic", "response topic", "unknown property", "property cut short"],
)
async def test_a_message_that_cannot_be_read_is_skipped(unreadable):
    async with MqttServer() as server, connected(server.url) as connection:
        properties = b"\x0b\x81\x01\x02\0\0\0\x09\x08" + text("")
        server.clients[0].writer.write(unreadable + publish("next", properties))
        assert await arrival(connection) == Incoming("next", b"x", False, lifetime=9, response_topic="")


@pytest.mark.parametrize("body", [b"\x90", b"\x90\0", b"\x90\x04\x1f" + text("x")], ids=len)
async def test_a_short_disconnect_gives_its_reason(body):
    async with MqttServer() as server, connected(server.url) as connection:
        server.clients[0].writer.write(packet(0xE0, body))
        with pytest.raises(ConnectionLost, match="topic name invalid") as lost:
            await connection.watch()
        assert lost.value.closed and lost.value.code == 0x90
