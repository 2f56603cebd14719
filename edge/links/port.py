"""An open link: bytes out, and a buffer of the bytes that came in."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable

from edge.tasks import Sleeper

FrameLength = Callable[[bytes], int | None]
"""From the first bytes of a frame, its whole length, or None while that is unknown. May raise BadReply."""

MAX_FRAME = 8192
"""More than the longest frame of any protocol, so a peer that babbles cannot fill memory."""


class Port(ABC):
    def __init__(self) -> None:
        self.buffer = b""
        self.lost: str | None = None
        """Why the port is closed, once it is."""
        self._loop = asyncio.get_running_loop()
        self.news = Sleeper()
        """Wakes when more bytes come, or the port closes."""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    def write_soon(self, data: bytes) -> None:
        """For a request that changes nothing, and so may wait for the end of this turn of the loop."""
        self.write(data)

    @abstractmethod
    async def close(self) -> None:
        """Return once the port can be opened again."""

    def take(self, count: int | None = None) -> bytes:
        taken = self.buffer[:count]
        self.buffer = self.buffer[len(taken) :]
        return taken

    def received(self, data: bytes) -> None:
        if len(self.buffer) <= MAX_FRAME:
            self.buffer += data
        self.news.wake()

    def lose(self, reason: str) -> None:
        self.lost = self.lost or reason
        self.news.wake()
