"""TCP and UDP ports."""

import asyncio
import errno
import ipaddress
import os
import socket
import struct
from typing import Any

from edge.links.link import Link
from edge.links.port import MAX_FRAME, Port


class SourcePortTaken(OSError):
    """Another socket on this computer has the local port that we asked for."""


class SocketPort(Port):
    """A connected socket, read straight from the loop: a request is far smaller than its send buffer."""

    def __init__(self, sock: socket.socket) -> None:
        super().__init__()
        self._socket = sock
        self.source_port: int = sock.getsockname()[1]
        self._loop.add_reader(sock.fileno(), self._read)

    def write_soon(self, data: bytes) -> None:
        """The requests of one turn of the loop go out back to back, which costs the kernel much less."""
        if self._loop not in _outgoing:
            self._loop.call_soon(_write_all, self._loop)
        _outgoing.setdefault(self._loop, []).append((self, data))

    def write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError as error:
            self._shut(describe(error))

    async def close(self) -> None:
        self._shut("closed")

    def _read(self) -> None:
        try:
            data = self._socket.recv(MAX_FRAME)
        except BlockingIOError:
            return
        except OSError as error:
            self._shut(describe(error))
            return
        if data:
            self.received(data)
        elif self._socket.type == socket.SOCK_STREAM:
            self._shut("the device closed the connection")

    def _shut(self, reason: str) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        self.lose(reason)


_outgoing: dict[asyncio.AbstractEventLoop, list[tuple[SocketPort, bytes]]] = {}


def _write_all(loop: asyncio.AbstractEventLoop) -> None:
    for port, data in _outgoing.pop(loop):
        port.write(data)


async def open_socket(link: Link, port: int) -> SocketPort:
    kind = socket.SOCK_DGRAM if link.datagrams else socket.SOCK_STREAM
    *others, last = await _resolve(link.host, port, kind)
    for family, address in others:
        try:
            return await _connect(link, socket.socket(family, kind), address)
        except OSError:
            continue
    return await _connect(link, socket.socket(last[0], kind), last[1])


async def _resolve(host: str, port: int, kind: socket.SocketKind) -> list[tuple[int, Any]]:
    if is_name(host):
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=kind)
        # IPv4 first: few of these devices know anything else, and UDP cannot tell a wrong choice.
        return sorted(((entry[0], entry[4]) for entry in found), key=lambda entry: entry[0])
    return [(family_of(host), (host, port))]


async def _connect(link: Link, sock: socket.socket, address: Any) -> SocketPort:
    try:
        sock.setblocking(False)
        if not link.datagrams:
            tune(sock, link.keepalive)
            # Closing resets: an unsent write dies with the socket instead of arriving late, a device with
            # one connection is free at once, and no TIME_WAIT holds a fixed source port.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # A port that `connect` picks may be shared with other connections, and then cannot be bound again.
        if link.source_port or link.source_host or link.keeps_source_port:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind((link.source_host, link.source_port or 0))
        await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException as error:
        sock.close()
        if isinstance(error, OSError) and _is_taken(link, error):
            raise SourcePortTaken(
                f"source_port {link.source_port} is in use on this computer, perhaps by a running connector"
            ) from None
        raise
    return SocketPort(sock)


def _is_taken(link: Link, error: OSError) -> bool:
    """A port that is connected to the same device can be bound, and then fails like a wrong source_host."""
    same_peer = error.errno == errno.EADDRNOTAVAIL and not link.source_host
    return bool(link.source_port) and (error.errno == errno.EADDRINUSE or same_peer)


def is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return True
    return False


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def family_of(host: str) -> socket.AddressFamily:
    """For a socket that is to be bound to this host."""
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def tune(sock: socket.socket, keepalive: int) -> None:
    """Send small frames at once, and notice a peer that vanished."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not keepalive:
        return
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", keepalive), ("TCP_KEEPINTVL", keepalive), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def describe(error: OSError) -> str:
    """The system's words for an error, without Python's wrapping."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return error.strerror or str(error) or "no answer"
