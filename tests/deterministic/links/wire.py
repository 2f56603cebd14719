"""A link in memory. Its bytes take their time, and it keeps every frame that it has carried."""

import asyncio
import contextvars
from dataclasses import dataclass

from edge.links.port import Port
from edge.machine import machine
from tests.deterministic.links.memory import Meaning
from tests.deterministic.links.scenario import BITS

_CONNECTING = 0.002
_CHUNK = 0.04  # a long reply arrives in pieces, since the deadline moves with the bytes that have come


@dataclass(slots=True, eq=False)
class Frame:
    unit: object
    meaning: Meaning
    fate: str | None
    sent: float
    ended: float
    """When its reply had come, or its timeout had passed."""
    free: float
    """When the link could be used again, which is later by the quiet if it was not answered."""
    bits_before: int = 0
    answered: bool = False
    refused: bool = False
    acted: bool = False

    @property
    def confirmed(self):
        return self.answered and not self.refused

    @property
    def bits(self):
        """The masks of the push buttons that it sets, and of those that it may be meant to clear."""
        for word, mask, value in self.meaning.writes:
            if word == BITS and mask.bit_count() == 1:
                return value, mask & ~value
            if word == BITS:
                rising, falling = value & ~self.bits_before, self.bits_before & ~value
                return rising, falling or (0 if rising else mask & ~value)
        return 0, 0

    def __str__(self):
        return f"{self.meaning} to {self.unit.name} at {self.sent:.3f}"


class Wire:
    def __init__(self, link, units, timeline):
        self.link = link
        self.units = units
        self.frames = []
        self.openings = []
        self.port = None
        self.is_taken = False
        """A programming tool takes the only connection as soon as it is free."""
        self._timeline = timeline
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.copy_context()

    async def open(self, link):
        now, unit = self._loop.now, self.units[0]
        is_alone = self.link.kind == "tcp" and len(self.units) == 1
        if self.is_taken or (is_alone and unit.fate(Meaning("connect")) == "dead"):
            ended = now + (_CONNECTING if self.is_taken else self.link.timeout)
            self._keep(Frame(unit, Meaning("connect"), "dead", now, ended, ended))
            await asyncio.sleep(_CONNECTING if self.is_taken else 60)
            raise ConnectionRefusedError
        await asyncio.sleep(_CONNECTING)
        self.port = _Port(self, link.byte_time)
        self.openings.append(self._loop.now)
        return self.port

    def carry(self, port, request):
        link, now = self.link, self._loop.now
        unit = next(each for each in self.units if each.simulator.accepts(request))
        meaning, arrives = unit.meaning(request), now + len(request) * port.byte_time
        ended = arrives + link.timeout
        frame = Frame(unit, meaning, unit.fate(meaning), now, ended, ended + link.quiet)
        frame.bits_before = unit.history[BITS][-1][1]
        self._keep(frame)
        if frame.fate not in ("dead", "lost request"):
            self._loop.call_at(arrives, self._answer, port, frame, request, context=self._context)

    def _keep(self, frame):
        self.frames.append(frame)
        frame.unit.frames.append(frame)
        self._timeline.add(frame.unit.name, frame.meaning, frame.fate or "")

    def _answer(self, port, frame, request):
        link, reply = self.link, b"".join(frame.unit.answer(frame, request))
        if frame.fate == "lost reply":
            return
        delays = {"slow": max(0.02, link.timeout - 2 * _CHUNK), "late": link.timeout + link.quiet / 2 + 0.01}
        at, size = self._loop.now + delays.get(frame.fate, link.turnaround), int(_CHUNK / port.byte_time)
        for start in range(0, len(reply), size):
            chunk = reply[start : start + size]
            at += len(chunk) * port.byte_time
            self._loop.call_at(at, self._deliver, port, chunk)
        if frame.fate != "late":
            frame.answered, frame.ended, frame.free = True, at, at
        elif link.serial:
            frame.free = at + link.quiet

    def _deliver(self, port, chunk):
        """On a serial line, a reply outlives the connection that asked for it."""
        port = self.port if self.link.serial else port
        if port and not port.lost:
            port.received(chunk)


class _Port(Port):
    def __init__(self, wire, byte_time):
        super().__init__()
        self.byte_time = byte_time
        self._wire = wire
        self._machine = machine()

    def write(self, data):
        if self._machine.alive and not self.lost:
            self._wire.carry(self, data)

    async def close(self):
        self.lose("closed")
