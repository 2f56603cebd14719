"""Links that PLCs connect or send to."""

import asyncio
import ipaddress
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from edge.links.channel import Trace
from edge.links.errors import BadReply, Disconnected
from edge.links.link import Link
from edge.links.network import describe, family_of, tune
from edge.links.port import MAX_FRAME, FrameLength
from edge.tasks import cancel

_MOST_PER_HOST = 8


class Peer:
    """A TCP connection from a PLC, or one datagram from it."""

    def __init__(
        self, link: Link, sock: socket.socket, address: Any, trace: Trace | None, data: bytes = b""
    ) -> None:
        self.host = canonical_host(address[0])
        self._link = link
        self._socket = sock
        self._address = address
        self._trace = trace
        self._buffer = data
        self._closed = False

    async def receive(self, length: FrameLength, timeout: float) -> bytes | None:
        """The next frame, or None at the end. Once a frame has begun, it has `timeout` to go on."""
        while not self._closed:
            size = length(self._buffer) if self._buffer else None
            if self._link.datagrams and self._buffer and size != len(self._buffer):
                raise BadReply(f"a datagram of {len(self._buffer)} bytes is not one whole message")
            if size is not None and size <= len(self._buffer):
                frame, self._buffer = self._buffer[:size], self._buffer[size:]
                if self._trace:
                    self._trace(self._link, "received", frame)
                await asyncio.sleep(0)  # a PLC that never pauses must not keep the loop
                return None if self._closed else frame
            if (size or len(self._buffer)) > MAX_FRAME:
                raise BadReply("the message is longer than any frame of this protocol")
            if self._link.datagrams or not await self._read(timeout):
                break
        return None

    async def send(self, frame: bytes) -> None:
        if self._trace:
            self._trace(self._link, "sent", frame)
        try:
            if self._link.datagrams:
                self._socket.sendto(frame, self._address)
            else:
                await asyncio.get_running_loop().sock_sendall(self._socket, frame)
        except OSError as error:
            raise Disconnected(describe(error)) from None

    def close(self) -> None:
        self._closed = True
        if not self._link.datagrams:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    async def _read(self, timeout: float) -> bool:
        try:
            async with asyncio.timeout(timeout if self._buffer else None):
                data = await asyncio.get_running_loop().sock_recv(self._socket, MAX_FRAME)
        except OSError:
            data = b""
        if self._buffer and not data:
            raise BadReply(f"a message stopped after {len(self._buffer)} bytes")
        self._buffer += data
        return bool(data)


def canonical_host(host: str) -> str:
    """One spelling for each IP address. Raises ValueError for anything else."""
    address = ipaddress.ip_address(host.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address)


@dataclass(frozen=True, slots=True)
class ListeningPort:
    """Lets the hosts that it admits in to converse."""

    link: Link
    admits: Callable[[str], bool]
    converse: Callable[[Peer], Awaitable[None]]
    trace: Trace | None

    async def serve(self) -> None:
        """Until cancelled. Raises OSError if the port cannot be had."""
        link = self.link
        family = family_of(link.host)
        with socket.socket(family, socket.SOCK_DGRAM if link.datagrams else socket.SOCK_STREAM) as sock:
            sock.setblocking(False)
            if not link.datagrams:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind((link.host, link.port))
            await (self._datagrams(sock) if link.datagrams else self._connections(sock))

    async def _datagrams(self, sock: socket.socket) -> None:
        while True:
            data, address = await asyncio.get_running_loop().sock_recvfrom(sock, MAX_FRAME)
            peer = Peer(self.link, sock, address, self.trace, data)
            if self.admits(peer.host):
                await self.converse(peer)
            await asyncio.sleep(0)

    async def _connections(self, sock: socket.socket) -> None:
        hosts: dict[asyncio.Task[None], str] = {}
        sock.listen()
        try:
            while True:
                connection, address = await asyncio.get_running_loop().sock_accept(sock)
                peer = Peer(self.link, connection, address, self.trace)
                if self.admits(peer.host) and list(hosts.values()).count(peer.host) < _MOST_PER_HOST:
                    hosts[task := asyncio.create_task(self._attend(peer, connection))] = peer.host
                    task.add_done_callback(hosts.pop)
                else:
                    connection.close()
                await asyncio.sleep(0)
        finally:
            await cancel(*hosts)

    async def _attend(self, peer: Peer, connection: socket.socket) -> None:
        with connection:
            with suppress(OSError):
                tune(connection, self.link.keepalive)
            await self.converse(peer)
