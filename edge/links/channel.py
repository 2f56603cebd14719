"""One link's connection, kept in step: a request goes out only when no older reply can still come in."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from edge.links.errors import BadReply, Disconnected, LinkDown, NoReply
from edge.links.link import Link
from edge.links.network import SocketPort, SourcePortTaken, describe, is_name, open_socket
from edge.links.noise import Noise
from edge.links.port import MAX_FRAME, FrameLength, Port

Direction = Literal["sent", "received", "dropped"]
Trace = Callable[[Link, Direction, bytes], None]

_REOPEN_AFTER = 0.5  # spares each device on a dead link a connect timeout of its own
_SPARE_PORT_PAUSE = 1.0
_QUIET_ROUNDS = 4
_CLOSES_WITHIN = 1.0  # of its reply, if a device takes one request on each connection
_FIRST_CLOSE = 0.05  # how long a changing frame waits for that, until we know which kind of device it is


class Channel:
    """Owns a link's port: when it is opened and closed, and every byte that comes in.

    It serves one request at a time. `ready` returns only when no reply to an earlier request can still come,
    as far as the link lets us know. After anything unexpected, `upset` must be called to make that so again.
    """

    def __init__(self, link: Link, trace: Trace | None = None) -> None:
        self.asked_at = -math.inf
        self.openings = 0
        self._trace = trace
        self._loop = asyncio.get_running_loop()
        self.clock = self._loop.time
        self._port: Port | None = None
        self._source_port: int | None = None
        """Of the last connection, if the link is to keep it."""
        self._heard = -math.inf
        self._quiet = 0.0
        self._upset = -math.inf
        self._request = b""
        self._requests = 0
        """On this connection."""
        self._next_link: Link | None = None
        self._use(link)

    def _use(self, link: Link) -> None:
        self.link = link
        self._byte_time = link.byte_time
        self._noise = Noise(link)
        self._numbers = [link.port, link.spare_port] if link.spare_port else [link.port]
        self._down = (-math.inf, "")
        self._closes_after_reply: bool | None = None if link.kind == "tcp" else False
        """None until the device has shown it."""
        # Whoever had the link before us, until a reload or a crash, may have left a request unanswered.
        self._inherited = not self.openings and (link.serial or bool(link.datagrams and link.source_port))

    def change_settings(self, link: Link) -> None:
        """If they differ, the link is opened again with them before the next request."""
        self._next_link = None if link == self.link else link

    @property
    def is_open(self) -> bool:
        return self._port is not None and not self._port.lost

    def is_ready(self) -> bool:
        """Whether `ready` would have nothing to do, apart from a gap. It spares each frame a coroutine."""
        port, self.asked_at = self._port, self.clock()
        return (
            not (port is None or port.lost or port.buffer or self._quiet or self._next_link)
            and self._requests > 1
        )

    async def ready(
        self, timeout: float, quiet: float, gap: float, changes: bool = False, numbered: bool = False
    ) -> None:
        """Return with the link open and silent, or raise LinkDown."""
        self.asked_at = self.clock()
        if link := self._next_link:
            self._next_link = None
            await self.close()
            self._use(link)
        if self._requests == 1 and self._closes_after_reply is not False:
            await self._expect_close(changes)
        if gap:
            await self._rest(gap)
        port = self._port
        stray = port and port.buffer and not (numbered and len(port.buffer) <= MAX_FRAME) and self._drop(port)
        if stray and not self._noise.explains(stray, self._request):
            await self.upset(quiet)
        if self._port is None or self._port.lost:
            await self._open(timeout)
            await self._rest(gap)
        if self._inherited:
            self._inherited, self._quiet, self._upset = False, quiet, self.clock()
        if self._quiet:
            await self._wait_out()

    def send(self, request: bytes, timeout: float, at_once: bool = True) -> float:
        """Return the time by which the reply must begin. On a link with `echo`, await `skip_echo` next."""
        port = self._connected()
        if self._trace:
            self._trace(self.link, "sent", request)
        (port.write if at_once else port.write_soon)(request)
        self._request = request
        self._requests += 1
        return self.clock() + timeout + len(request) * self._byte_time

    async def skip_echo(self, deadline: float) -> None:
        if await self.receive(lambda _: len(self._request), deadline) != self._request:
            raise BadReply("the adapter's echo differs from the request; is another master on the line?")

    async def receive(self, length: FrameLength, deadline: float) -> bytes:
        """The next whole frame. Its bytes' own time on the wire does not count against the deadline."""
        port = self._port or self._connected()
        while True:
            if self._noise.glitches and (glitches := self._noise.before(port.buffer, self._request)):
                self._drop(port, glitches)
                if self.clock() >= deadline and not port.buffer:
                    raise NoReply("no reply, only noise")
            if port.buffer:
                size = length(port.buffer)
                if size is not None and size <= len(port.buffer):
                    return self._take(port, size)
                if (size or len(port.buffer)) > MAX_FRAME:
                    raise BadReply("the reply is longer than any frame of this protocol")
                if self.link.datagrams:
                    raise BadReply(f"a datagram of {len(port.buffer)} bytes is not a whole reply")
            if port.lost:
                stale = self.link.kind == "tcp" and self._requests > 1 and not port.buffer
                if stale and self._requests == 2:
                    self._closes_after_reply = True
                raise Disconnected(port.lost, stale=stale)
            until = deadline + len(port.buffer) * self._byte_time
            if self.clock() >= until:
                raise NoReply(
                    f"the reply stopped after {len(port.buffer)} bytes" if port.buffer else "no reply"
                )
            await port.news.sleep_until(until)

    def has_nothing_more(self) -> bool:
        """With two replies to one request, there is no telling which is ours."""
        port = self._port
        return port is None or not port.buffer or bool(self._noise.explains(port.buffer, self._request))

    async def upset(self, quiet: float) -> None:
        """Note that a reply may still be on its way, so that it cannot pass for the next one."""
        self._quiet, self._upset = quiet, self.clock()
        self.discard()
        # A name is looked up at each opening, and the device may be silent because it has moved.
        if self.link.kind == "tcp" or (self.link.datagrams and is_name(self.link.host)):
            await self.close()
        if self.link.spare_port:
            self._numbers.reverse()
            self._quiet = max(quiet, _SPARE_PORT_PAUSE)

    def discard(self) -> None:
        if self._port is not None:
            self._drop(self._port)

    async def close(self) -> None:
        port, self._port, self._requests = self._port, None, 0
        if port is not None:
            await port.close()

    async def _rest(self, gap: float) -> None:
        if (pause := self._heard + gap - self.clock()) > 0:
            await asyncio.sleep(pause)

    async def _expect_close(self, changes: bool) -> None:
        """Some devices close after each reply. A write that crossed that close would be `unknown`."""
        assert self._port is not None
        until = self._heard + (_CLOSES_WITHIN if self._closes_after_reply else _FIRST_CLOSE * changes)
        while not self._port.lost and self.clock() < until:
            await self._port.news.sleep_until(until)
        if self._port.lost:
            self._closes_after_reply = True

    async def _open(self, timeout: float) -> None:
        await self.close()
        failed_at, reason = self._down
        if self.clock() < failed_at + _REOPEN_AFTER:
            raise LinkDown(reason)
        if self.link.spare_port:
            await asyncio.sleep(max(0, self._upset + _SPARE_PORT_PAUSE - self.clock()))
        try:
            # Opening an RFC 2217 port negotiates for most of a second, whatever the device's timeout.
            async with asyncio.timeout(max(timeout, 5) if self.link.kind == "rfc2217" else timeout):
                self._port = await self._dial(self._numbers[0])
            self.openings += 1
            self._heard = self.clock()
        except OSError as error:
            self._numbers.reverse()
            self._down = (self.clock(), f"cannot open {self.link}: {describe(error)}")
            raise LinkDown(self._down[1]) from None

    async def _dial(self, number: int) -> Port:
        if self._source_port and not self.link.source_port:
            with suppress(SourcePortTaken):  # another port will do, if the device has let go of the old one
                return await open_port(replace(self.link, source_port=self._source_port), number)
        port = await open_port(self.link, number)
        if self.link.keeps_source_port and not self.link.source_port and isinstance(port, SocketPort):
            self._source_port = port.source_port
        return port

    async def _wait_out(self) -> None:
        """Wait until nothing has come for the quiet time."""
        assert self._port is not None
        give_up = self.clock() + self._quiet * _QUIET_ROUNDS + MAX_FRAME * self._byte_time
        while not self._port.lost:
            if self._drop(self._port):
                self._upset = self.clock()
            if self.clock() >= self._upset + self._quiet:
                self._quiet = 0
                return
            if self.clock() > give_up:
                raise LinkDown(f"{self.link} never falls silent: check for noise or another master")
            await self._port.news.sleep_until(self._upset + self._quiet)
        raise LinkDown(f"{self.link}: {self._port.lost}")

    def _connected(self) -> Port:
        if self._port is None or self._port.lost:
            raise Disconnected("the link closed in the middle of an exchange")
        return self._port

    def _take(self, port: Port, size: int) -> bytes:
        frame = port.take(size)
        if self._requests == 2:
            self._closes_after_reply = False
        self._heard = self.clock()
        if self._trace:
            self._trace(self.link, "received", frame)
        return frame

    def _drop(self, port: Port, count: int | None = None) -> bytes:
        stray = port.take(count)
        if stray and self._trace:
            self._trace(self.link, "dropped", stray)
        return stray


async def open_port(link: Link, number: int) -> Port:
    if link.kind in ("serial", "rfc2217"):
        from edge.links.serial_port import open_serial

        return await open_serial(link)
    return await open_socket(link, number)
