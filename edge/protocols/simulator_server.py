"""Puts simulators on a link: a TCP or UDP port, or a pseudo-terminal."""

import asyncio
import os
import socket
import tty
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from edge.links.errors import BadReply
from edge.links.link import Link
from edge.links.network import family_of
from edge.links.port import MAX_FRAME
from edge.protocols.simulator import Simulator

Intercept = Callable[[bytes, Sequence[bytes]], Awaitable[Sequence[bytes]]]
"""Given a request and its replies, returns the replies to send: the place to delay, drop or damage them."""


class SimulatorServer:
    """An async context manager. Port 0 or an empty serial path takes a free one, which `link` then names."""

    def __init__(
        self, link: Link, simulators: Sequence[Simulator], intercept: Intercept | None = None
    ) -> None:
        self.link = link
        self.simulators = simulators
        self.intercept = intercept
        self._stack = AsyncExitStack()
        self._tasks: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        openers = {"tcp": self._open_tcp, "udp": self._open_udp, "serial": self._open_terminal}
        if self.link.kind not in openers:
            raise OSError(f"the simulator has no {self.link.kind} server")
        try:
            await openers[self.link.kind]()
        except BaseException:
            await self._stack.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._stack.aclose()

    def _start(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _replies(self, request: bytes) -> Sequence[bytes]:
        owner = next((each for each in self.simulators if each.accepts(request)), None)
        for each in () if owner else self.simulators:
            each.overhear(request)
        replies = owner.answer(request) if owner else self.simulators[0].answer_stray(request)
        return await self.intercept(request, replies) if self.intercept else replies

    def _length(self, buffer: bytes) -> int | None:
        size = self.simulators[0].request_length(buffer)
        if (size or len(buffer)) > MAX_FRAME:
            raise BadReply("too long")
        return size if size is not None and size <= len(buffer) else None

    async def _converse(self, reader: asyncio.StreamReader, write: Callable[[bytes], object]) -> None:
        buffer = b""
        while data := await reader.read(MAX_FRAME):
            buffer += data
            try:
                while buffer and (size := self._length(buffer)):
                    request, buffer = buffer[:size], buffer[size:]
                    for reply in await self._replies(request):
                        write(reply)
            except BadReply:
                buffer = b""

    async def _open_tcp(self) -> None:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                with suppress(OSError):
                    await self._converse(reader, writer.write)
            finally:
                writer.close()

        async def listen(port: int) -> int:
            server = await asyncio.start_server(lambda r, w: self._start(serve(r, w)), self.link.host, port)
            self._stack.callback(server.close)
            return int(server.sockets[0].getsockname()[1])

        self.link = replace(self.link, port=await listen(self.link.port))
        if self.link.spare_port:
            await listen(self.link.spare_port)

    async def _open_udp(self) -> None:
        loop = asyncio.get_running_loop()
        family = family_of(self.link.host)
        sock = self._stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        sock.bind((self.link.host, self.link.port))
        self.link = replace(self.link, port=sock.getsockname()[1])

        async def serve() -> None:
            while True:
                with suppress(BadReply, ConnectionError):
                    request, peer = await loop.sock_recvfrom(sock, MAX_FRAME)
                    if request and self._length(request) == len(request):
                        for reply in await self._replies(request):
                            sock.sendto(reply, peer)

        self._start(serve())

    async def _open_terminal(self) -> None:
        ours, theirs = os.openpty()
        for descriptor in (ours, theirs):  # holding theirs keeps the terminal alive between clients
            self._stack.callback(os.close, descriptor)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        if self.link.host:
            self._alias(Path(self.link.host), os.ttyname(theirs))
        else:
            self.link = replace(self.link, host=os.ttyname(theirs))
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        loop.add_reader(ours, lambda: reader.feed_data(os.read(ours, MAX_FRAME)))
        self._stack.callback(loop.remove_reader, ours)

        def write(reply: bytes) -> None:
            with suppress(BlockingIOError):  # nobody is listening, and a serial line does not care
                os.write(ours, reply)

        self._start(self._converse(reader, write))

    def _alias(self, path: Path, terminal: str) -> None:
        """Make the configured path lead to the terminal, but never take the place of a real port."""
        if path.is_symlink() and str(path.readlink()).startswith(("/dev/pts/", "/dev/ttys")):
            path.unlink()
        if path.is_symlink() or path.exists() or path.is_relative_to("/dev"):
            raise OSError(f"{path} is a real port's place; use a path such as /tmp/plc-tty")
        path.symlink_to(terminal)
        self._stack.callback(path.unlink, missing_ok=True)
