"""A server that reads MQTT packets, to play what no broker here does. It shares no code with the connector.

With a `target` it passes on to that broker all that it does not refuse. Without one, it answers by itself.
"""

import asyncio
import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from tests.support.broker import free_port
from tests.support.wire import Reader, packet, packets, text

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, PINGREQ, DISCONNECT = 1, 2, 3, 4, 8, 12, 14
IGNORE, CLOSE = "ignore", "close"
"""A rule returns one of these, a reason code to refuse with, or None to accept."""


@dataclass
class Publish:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    size: int = 0

    @property
    def json(self):
        return json.loads(self.payload)


@dataclass(eq=False)
class Client:
    writer: asyncio.StreamWriter
    version5: bool = False
    id: str = ""
    keepalive: int = 0
    username: str | None = None
    password: str | None = None
    will: Publish | None = None
    properties: bytes = b""
    filters: list = field(default_factory=list)
    pings: int = 0
    closed: bool = False

    def push(self, topic, payload):
        self.writer.write(packet(0x30, text(topic) + b"\0" * self.version5 + payload))

    def disconnect(self, code):
        """Send a DISCONNECT of two bytes, a reason and no properties, and return the verdict for a rule."""
        self.writer.write(packet(DISCONNECT << 4, bytes([code, 0])))
        return CLOSE


class PerSecond:
    """Counts over any one second."""

    def __init__(self, most):
        self.most, self._times = most, deque()

    def exceeded(self):
        now = asyncio.get_running_loop().time()
        while self._times and now - self._times[0] >= 1:
            self._times.popleft()
        if len(self._times) >= self.most:
            return True
        self._times.append(now)
        return False


class MqttServer:
    def __init__(self, target=None, *, ssl=None):
        self.target, self.port, self._ssl = target, free_port(), ssl
        self.url = f"{'mqtts' if ssl else 'mqtt'}://127.0.0.1:{self.port}"
        self.clients, self.taken, self.refused = [], [], []
        self.announces = b""
        """The properties of an MQTT 5 CONNACK, in place of the broker's."""
        self.bytes_a_second = None
        self._tasks = set()

    def on_connect(self, client):
        return None

    def on_subscribe(self, client, topic):
        return None

    def on_publish(self, client, message):
        return None

    def on_taken(self, client, message):
        self.taken.append(message)

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port, ssl=self._ssl)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self.cut()

    async def cut(self):
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        task = asyncio.create_task(self._serve(reader, Client(writer)))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, reader, client):
        far = answers = None
        try:
            with suppress(OSError):
                if self.target:
                    far_reader, far = await asyncio.open_connection("127.0.0.1", self.target)
                    answers = asyncio.create_task(self._pass_back(far_reader, client))
                rest = b""
                while data := await reader.read(1024 if self.bytes_a_second else 2**20):
                    if self.bytes_a_second:
                        await asyncio.sleep(len(data) / self.bytes_a_second)
                    found, rest = packets(rest + data)
                    if not all(self._handle(client, each, far) for each in found):
                        break
        finally:
            client.closed = True
            if client.will and not self.target:
                self.on_taken(client, client.will)
            for each in filter(None, (client.writer, far)):
                each.close()
            if answers:
                answers.cancel()

    async def _pass_back(self, reader, client):
        rest = b""
        with suppress(OSError):
            while data := await reader.read(2**20):
                found, rest = packets(rest + data)
                for kind, flags, body in found:
                    announcing = kind == CONNACK and self.announces and client.version5
                    client.writer.write(
                        self._connack(client, body[1]) if announcing else packet(kind << 4 | flags, body)
                    )
        client.writer.close()

    def _connack(self, client, code):
        return packet(
            0x20, bytes([0, code]) + (bytes([len(self.announces)]) + self.announces) * client.version5
        )

    def _handle(self, client, arrived, far):
        """Return whether the connection goes on."""
        whole, fields = (
            packet(arrived.kind << 4 | arrived.flags, arrived.body),
            Reader(arrived.body, client.version5),
        )
        verdict, answer = None, b""
        if arrived.kind == CONNECT:
            _read_connect(client, arrived.body)
            verdict = self.on_connect(client)
            answer = self._connack(client, verdict if isinstance(verdict, int) else 0)
            if verdict is None:
                self.clients.append(client)
            else:
                client.will = None
        elif arrived.kind == PUBLISH:
            qos, topic = arrived.flags >> 1 & 3, fields.text().decode()
            number, _ = fields.take(2 * (qos > 0)), fields.properties()
            message = Publish(topic, fields.rest(), qos, bool(arrived.flags & 1), len(whole))
            if (verdict := self.on_publish(client, message)) is None:
                self.on_taken(client, message)
            else:
                self.refused.append(message)
            code = bytes([verdict]) if isinstance(verdict, int) and client.version5 else b""
            answer = packet(0x40, number + code) if qos else b""
        elif arrived.kind == SUBSCRIBE:
            number, _, topic = fields.take(2), fields.properties(), fields.text().decode()
            if (verdict := self.on_subscribe(client, topic)) is None:
                client.filters.append(topic)
            answer = packet(
                0x90, number + b"\0" * client.version5 + bytes([verdict if isinstance(verdict, int) else 1])
            )
        elif arrived.kind == PINGREQ:
            client.pings, answer = client.pings + 1, packet(0xD0, b"")
        elif arrived.kind == DISCONNECT and arrived.body[:1] != b"\x04":
            client.will = None
        if verdict is None and far:
            far.write(whole)
        elif verdict not in (IGNORE, CLOSE):
            client.writer.write(answer)
        return (
            verdict != CLOSE and not client.closed and not (arrived.kind == CONNECT and verdict is not None)
        )


def _read_connect(client, body):
    client.version5, flags, client.keepalive = body[6] == 5, body[7], int.from_bytes(body[8:10])
    fields = Reader(body[10:], client.version5)
    client.properties, client.id = fields.properties(), fields.text().decode()
    if flags & 4:
        fields.properties()
        client.will = Publish(fields.text().decode(), fields.text(), flags >> 3 & 3, bool(flags & 32))
    client.username = fields.text().decode() if flags & 128 else None
    client.password = fields.text().decode() if flags & 64 else None
