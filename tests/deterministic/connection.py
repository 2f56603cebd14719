"""A model of `edge.outputs.mqtt.connection.Connection`, and the network between it and a model broker."""

import asyncio
import contextvars
from collections import deque

from edge.machine import machine
from edge.outputs.mqtt.connection import ConnectionLost

_CONNECT_TIMEOUT = 5.0
_SLOWEST_UPLINK = 4000


class Pipe:
    """One direction of a connection. Calls come out in order after a delay, in the pipe's own context."""

    def __init__(self, delay, context):
        self._loop = asyncio.get_running_loop()
        self._delay = delay
        self._context = context
        self._calls = deque()
        self._timer = None
        self._broken = False

    def put(self, call, *arguments):
        if not self._broken:
            self._calls.append((self._loop.now + self._delay, call, arguments))
            self._set_timer()

    def lose(self):
        self._calls.clear()

    def cut(self):
        self._broken = True
        self.lose()

    def _set_timer(self):
        if self._calls and not self._timer:
            self._timer = self._loop.call_at(self._calls[0][0], self._deliver, context=self._context)

    def _deliver(self):
        while self._calls and self._calls[0][0] <= self._loop.now + 1e-4:
            _, call, arguments = self._calls.popleft()
            call(*arguments)
        self._timer = None
        self._set_timer()


async def dial(server, settings, address, will):
    """`server` is the model broker."""
    last_words = will()
    await asyncio.sleep(server.round_trip)
    if server.outage == "swallowed":
        await asyncio.sleep(_CONNECT_TIMEOUT)
        raise ConnectionLost("timed out")
    if not server.outage and last_words and last_words.registering:
        await last_words.registering()
    await asyncio.sleep(server.round_trip)
    if server.outage or not machine().alive:
        raise ConnectionLost("connection refused")
    return Connection(server, settings, address, last_words and last_words.packet)


class Connection:
    def __init__(self, server, settings, address, will):
        self.broker = address
        self.version5 = settings.version != "3.1.1"
        self.on_message = lambda _: None
        self.retain = settings.retain
        self.qos = 1
        self.wildcards = True
        self.most_in_flight = server.receive_maximum if self.version5 else 65_535
        self.most_bytes = (self.version5 and server.announced_size) or 268_435_455
        self.keepalive = settings.keepalive
        self._loop = asyncio.get_running_loop()
        self._machine = machine()
        self._closed = asyncio.Event()
        self._error = ConnectionLost("closed")
        self._unanswered = {}
        self._pings = deque()
        self._unconfirmed = self._last_id = 0
        self._heard = self._spoke = self._loop.now
        self._up = Pipe(server.round_trip / 2, server.context)
        down = Pipe(server.round_trip / 2, contextvars.copy_context())
        self._session = server.accept(self, self._up, down, will)
        self._keep_alive()

    @property
    def is_open(self):
        return not self._closed.is_set()

    @property
    def in_flight(self):
        return len(self._unanswered)

    def overhead(self, packet):
        properties = 0
        if self.version5:
            properties = 1 if packet.correlation is None else len(packet.correlation) + 6
        return 5 + len(packet.topic.encode()) + 2 * min(packet.qos, self.qos) + properties

    def send(self, packet, answered=None):
        expects_answer = packet.payload is None or packet.qos > 0
        if packet.payload is not None:
            if not packet.topic or "+" in packet.topic or "#" in packet.topic:
                raise ValueError(f"paho cannot publish on {packet.topic!r}")
            self._unconfirmed = len(packet.payload) + (0 if expects_answer else self._unconfirmed)
        self._last_id += 1
        if expects_answer and answered:
            self._unanswered[self._last_id] = answered
        self._write(self._session.read, packet, self._last_id if expects_answer else None)
        return expects_answer

    def ping(self, answered=None):
        self._pings.append((self._loop.now, self._unconfirmed, answered))
        self._unconfirmed = 0
        self._write(self._session.read_ping)

    async def watch(self):
        await self._closed.wait()
        raise self._error

    def close(self, *, with_will=True, reason="closed"):
        self._write(self._session.end, with_will, "the client closed")
        self._end(ConnectionLost(reason))

    def abort(self, reason="closed"):
        self.close(reason=reason)

    # The broker calls these four through the pipe.

    def got_answer(self, number, code):
        if self._hears() and (answered := self._unanswered.pop(number, None)):
            answered(code)

    def got_pong(self):
        if self._hears() and (answered := self._pings.popleft()[2]):
            answered()

    def got_message(self, message):
        if self._hears():
            self._loop.call_soon(self.on_message, message)

    def got_close(self, code):
        reason = f" (reason {code:#x})" if code else ""
        self._end(ConnectionLost(f"it closed the connection{reason}", closed=True, code=code))

    def _hears(self):
        self._heard = self._loop.now
        return self.is_open and self._machine.alive

    def _write(self, call, *arguments):
        self._spoke = self._loop.now
        if self.is_open and self._machine.alive:
            self._up.put(call, *arguments)

    def _keep_alive(self):
        now, step = self._loop.now, min(1, self.keepalive / 4)
        self._timer = self._loop.call_later(step, self._keep_alive)
        if self._pings:
            sent, ahead, _ = self._pings[0]
            if now > max(sent, self._heard) + self.keepalive + ahead / _SLOWEST_UPLINK:
                self.abort("it stopped answering (keep-alive timeout)")
                return
        if now + step > min(self._spoke, now if self._pings else self._heard) + self.keepalive:
            self.ping()

    def _end(self, error):
        if self.is_open:
            self._error = error
            self._closed.set()
            self._timer.cancel()
