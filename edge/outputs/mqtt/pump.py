"""Reading and writing a client's socket on our loop."""

import asyncio
import socket
from collections.abc import Callable

from edge.outputs.mqtt.client import Client


class Pump:
    def __init__(self, client: Client, abort: Callable[[str], None]) -> None:
        self._client, self._abort = client, abort
        self._loop = asyncio.get_running_loop()
        self.last_read = self._loop.time()
        self._blocked = False
        sock = client.socket()
        assert sock is not None
        self._tcp = socket.fromfd(sock.fileno(), socket.AF_INET, socket.SOCK_STREAM)
        """The plain socket, beneath TLS and WebSocket."""

    def start(self) -> None:
        self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # paho asks once, and not again until its queue has been empty.
        self._client.on_socket_register_write = lambda *_: self._flush_soon()
        self._loop.add_reader(self._tcp, self._read)
        self._flush_soon()

    def close(self) -> None:
        self._loop.remove_reader(self._tcp)
        self._loop.remove_writer(self._tcp)
        self._tcp.close()
        self._client.close_socket()

    def _read(self) -> None:
        self.last_read = self._loop.time()
        try:
            self._client.loop_read()
        except Exception as error:  # a malformed packet must end this connection, not wedge the loop
            self._abort(f"it sent something that is not MQTT ({error!r})")
        # TLS may hold bytes that the socket no longer shows.
        if getattr(self._client.socket(), "pending", int)():
            self._loop.call_soon(self._read)

    def _flush_soon(self) -> None:
        self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._cork(True)
        self._client.loop_write()
        self._cork(False)
        if self._client.socket() and self._client.want_write() != self._blocked:
            self._blocked = not self._blocked
            if self._blocked:
                self._loop.add_writer(self._tcp, self._flush)
            else:
                self._loop.remove_writer(self._tcp)

    def _cork(self, corked: bool) -> None:
        """Corking puts messages that are ready together into the same TCP segments."""
        if self._client.socket() and hasattr(socket, "TCP_CORK"):
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)
