import asyncio
import base64
import hashlib
import random
import re
import socket
import ssl

import pytest
import trustme
import websockets

from edge.outputs.mqtt.connection import ConnectionLost
from edge.outputs.mqtt.packet import Packet
from tests.support.broker import PATIENCE, Broker, Relay, accepts, free_port, until
from tests.support.dialling import answer, arrival, connected
from tests.support.sparkplug import Host
from tests.support.wire import packet, text


@pytest.fixture
def tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    return {"ca_file": str(tmp_path / "ca.pem")}


class NarrowPath(Relay):
    """Small segments keep the sender's buffer small. With those of loopback, it takes megabytes at once."""

    def __init__(self, scheme, directory, tls):
        super().__init__(free_port())
        self.keys = {"url": f"{scheme}://127.0.0.1:{self.port}"}
        self.listener = f"listener {self.target} 127.0.0.1\nallow_anonymous true\n"
        self.listener += "protocol websockets\n" * scheme.startswith("ws")
        if scheme != "ws":
            self.keys["tls"] = tls
            self.listener += f"certfile {directory}/server.pem\nkeyfile {directory}/server.pem"

    async def __aenter__(self):
        await super().__aenter__()
        self._server.sockets[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
        self._server.sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        return self


@pytest.mark.parametrize("scheme", ["ws", "wss", "mqtts"])
async def test_packets_that_are_written_in_parts_arrive_whole_and_in_order(tmp_path, tls, scheme):
    payloads = [random.Random(size).randbytes(size) for size in (300_000, 1, 70_000, *range(10))]
    async with NarrowPath(scheme, tmp_path, tls) as path, Broker(tmp_path, path.listener) as broker:
        await until(lambda: accepts(path.target))
        async with connected(**path.keys) as sender, connected(broker.url, client_id="other") as receiver:
            await answer(receiver, Packet("t"))
            for payload in payloads:
                sender.send(Packet("t", payload))
            assert [(await arrival(receiver)).payload for _ in payloads] == payloads
            await until(lambda: not sender.in_flight)


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_a_birth_of_a_thousand_tags_passes_a_websocket(plant, tls, scheme):
    path = await plant.enter(NarrowPath(scheme, plant.directory, tls))
    await plant.restart_broker(path.listener)
    plant.config |= {"mqtt": path.keys | {"format": "sparkplug"}, "sparkplug": {"group": "g"}}
    tags = [{"name": f"temperature_of_zone_{n}", "address": f"DT{n}"} for n in range(1000)]
    plc = await plant.add("d", "mewtocol", tags)
    await plant.start(wait=False)
    host = Host(plant.mqtt)
    assert len((await host.nth("DBIRTH")).metrics) >= 1000
    plc.set("DT999", 7)
    await host.live("temperature_of_zone_999", 7)
    assert await plant.metric("broker_connections_total") == 1


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_a_strict_servers_pings_are_answered_when_idle_and_between_frames(tmp_path, tls, scheme):
    payload, idle_pongs, received = random.Random(0).randbytes(300_000), asyncio.Event(), asyncio.Queue()

    async def serve(client):
        await client.recv()
        await client.send(packet(0x20, bytes(3)))
        await (await client.ping())
        idle_pongs.set()
        frame = asyncio.create_task(client.recv())
        while not frame.done():
            pong = await client.ping()
            await asyncio.wait([frame], timeout=0.001)
        await pong
        received.put_nowait(frame.result())
        await client.wait_closed()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    keys = {"subprotocols": ["mqtt"], "ssl": context if scheme == "wss" else None}
    async with (
        NarrowPath(scheme, tmp_path, tls) as path,
        websockets.serve(serve, "127.0.0.1", path.target, **keys),
        connected(**path.keys) as connection,
        asyncio.timeout(PATIENCE),
    ):
        await idle_pongs.wait()
        connection.send(Packet("t", payload))
        assert (await received.get()).endswith(payload) and connection.is_open


class Peer:
    """A broker's end of one connection, on a blocking socket. The client cannot run between its steps."""

    def __init__(self, scheme, directory, tls):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(PATIENCE)
        self._websocket, self._context = scheme.startswith("ws"), None
        self.keys = {"url": f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}", "keepalive": "10m"}
        if scheme in ("mqtts", "wss"):
            self.keys["tls"], self._context = tls, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._context.load_cert_chain(directory / "server.pem")

    def accept(self):
        with self._listener:
            self.socket, _ = self._listener.accept()
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._context:
            self.socket = self._context.wrap_socket(self.socket, server_side=True)
        if self._websocket:
            key = re.search(rb"Key: (\S+)", self.socket.recv(4096))[1]
            proof = base64.b64encode(hashlib.sha1(key + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest())
            self.socket.sendall(
                b"HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: %s\r\n\r\n" % proof
            )
        self.socket.recv(4096)
        self.send(packet(0x20, bytes(3)))

    def send(self, data):
        """In one TLS record, and in WebSocket frames that end in the middle of packets."""
        if self._websocket:
            parts = (data[at : at + 125] for at in range(0, len(data), 125))
            data = b"".join(bytes([0x82, len(part)]) + part for part in parts)
        self.socket.sendall(data)


@pytest.fixture(params=["mqtt", "mqtts", "ws", "wss"])
async def ends(request, tmp_path, tls):
    peer = Peer(request.param, tmp_path, tls)
    accepting = asyncio.create_task(asyncio.to_thread(peer.accept))
    async with connected(**peer.keys) as connection:
        await accepting
        with peer.socket:
            yield connection, peer


async def test_packets_that_come_together_are_all_read(ends):
    connection, peer = ends
    peer.send(b"".join(packet(0x30, text("t") + bytes([0, n])) for n in range(200)))
    assert [(await arrival(connection)).payload[0] for _ in range(200)] == list(range(200))


async def test_answers_are_read_although_a_write_finds_the_connection_closed(ends):
    (connection, peer), codes = ends, []
    for _ in range(20):
        connection.send(Packet("t", b"taken"), codes.append)
    await asyncio.sleep(0)
    peer.send(b"".join(packet(0x40, n.to_bytes(2)) for n in range(1, 21)) + packet(0xE0, b"\x97\x00"))
    peer.socket.close()  # with bytes unread, which resets the connection
    connection.send(Packet("t", b"too late"), codes.append)
    with pytest.raises(ConnectionLost) as lost:
        await connection.watch()
    assert (codes, lost.value.code) == ([0] * 20, 0x97)
