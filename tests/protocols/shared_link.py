"""Other work of the same unit, which comes in wherever an unbroken block lets it."""

import asyncio
import math

from edge.links.line import Line, Timing
from edge.links.turn import Turn


class SharedLink(Turn):
    """Gives a bench a line with one retry. `other` runs once, after a silence or a release."""

    safe_until = -math.inf

    def __init__(self, bench, other=None):
        self.released = asyncio.Event()
        self._other, self._bench = other, bench
        bench.line = self._line(self)

    def _line(self, turn):
        line = self._bench.line
        return Line(line.channel, Timing(0.25, retries=1), line.memory, read_only=False, turn=turn)

    def release(self):
        self.released.set()

    def unanswered(self, seconds, error):
        self.release()

    async def take(self):
        if self.released.is_set() and (other := self._other):
            self._other, ours = None, self._bench.line
            self._bench.line = self._line(Turn())
            try:
                await other()
            finally:
                self._bench.line = ours


def lose_reply(bench, number):
    """The device acts on the request with this number, counted from now and from 1, but is not heard."""
    last = len(bench.sent) + number

    async def intercept(request, replies):
        return [] if len(bench.sent) == last else replies

    bench.server.intercept = intercept
