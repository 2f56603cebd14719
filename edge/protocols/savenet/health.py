"""Whether the gateway's memory is to be believed. It answers just as well when the bus behind it is dead."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge.links.line import Line
from edge.machine import machine
from edge.protocols.driver import Status
from edge.protocols.savenet import layout
from edge.protocols.savenet.address import guard_of
from edge.protocols.savenet.gateway import Gateway
from edge.protocols.savenet.layout import LATCHES, MAP, POINTS, TERMINALS, WATCHES, Point

_HEAD = range(layout.CONTROL + TERMINALS.stop)
"""The version, the scan flag and counter, the error flags and every control word: one frame."""
_SETUP = range(WATCHES.start, MAP.stop)
_SETUP_LIFE = 1.0
_PROOF_LIFE = 1.5
"""How long the scan counts as alive after its counter was seen to move."""
_PROOF_PAUSES = (0.01, 0.04, 0.15, 0.3)
_FIRST_ROUND = 0.1
"""Inputs are zero until the bus has fetched them, which takes 64 ms for eight analogue channels."""


@dataclass(frozen=True, slots=True)
class Setup:
    """What `start` writes. Ours is empty where the configuration leaves it to the gateway."""

    terminals: Mapping[int, str]
    watches: tuple[int, ...]

    @classmethod
    async def of_gateway(cls, gateway: Gateway, line: Line) -> "Setup":
        words = await gateway.words(line, _SETUP)
        return cls(layout.unpack_map(words[-len(MAP) :]), words[: len(WATCHES)])

    def watch(self, latch: int) -> tuple[int, ...]:
        return self.watches[3 * latch : 3 * latch + 3]

    def disagreement(self, theirs: "Setup", point: Point) -> str | None:
        kind = theirs.terminals.get(point.terminal, "none")
        wanted = self.terminals.get(point.terminal)
        if wanted and kind != wanted:
            return f"terminal {point.terminal} is {kind} in the gateway's map, and {wanted} in `terminals`"
        lacking = point.lacking(kind)
        return lacking and f"in the gateway's map, {lacking}"


class Pulse:
    """Follows the scan counter. Two looks a millisecond apart may rightly find it unchanged."""

    def __init__(self) -> None:
        self._last: tuple[int, float] | None = None
        self._moved_after = -math.inf
        self.stalled = False
        self.has_gone_round = False
        """Whether the bus has had the time to fetch every input since we first saw it run."""

    def proves_life(self, counter: int, now: float) -> bool:
        # A new count shows movement some time after the last look, however long ago that was.
        if self._last and counter != self._last[0]:
            self._moved_after, self.stalled = self._last[1], False
        self._last = counter, now
        return now - self._moved_after < _PROOF_LIFE


class Health:
    """Costs one frame a call, and another at most once a second."""

    def __init__(self, gateway: Gateway, ours: Setup) -> None:
        self.guarded: set[int] = set()
        """The words to judge."""
        self._gateway = gateway
        self._ours = ours
        self._verdict: tuple[object, Status] = (None, Status())
        self.forget()

    def forget(self) -> None:
        self._pulse = Pulse()
        self._theirs, self._read_at = Setup({}, ()), -math.inf

    async def status(self, line: Line) -> Status:
        pulse = self._pulse
        head = await self._look(line, pulse)
        if not head[layout.SCAN_FLAG]:
            self.forget()
        elif machine().monotonic() - self._read_at >= _SETUP_LIFE:
            self._theirs, self._read_at = await Setup.of_gateway(self._gateway, line), machine().monotonic()
        if head[layout.SCAN_FLAG] and pulse is not self._pulse:  # other work made us forget meanwhile
            return await self.status(line)
        flags = (head[layout.VERSION], head[layout.SCAN_FLAG], head[layout.ERROR_FLAGS])
        basis = (flags, head[layout.CONTROL :], self._pulse.stalled, self._theirs, len(self.guarded))
        if basis != self._verdict[0]:
            self._verdict = basis, self._judge(head)
        return self._verdict[1]

    async def fault(self, line: Line, word: int) -> str | None:
        """Why one word is not to be believed now, if it is not."""
        self.guarded.add(word)
        return (await self.status(line)).faults.get(guard_of(word))

    async def _look(self, line: Line, pulse: Pulse) -> tuple[int, ...]:
        """Read the head of memory, and again for a while if the scan has yet to show that it moves."""
        pauses = iter(_PROOF_PAUSES)
        while True:
            head = await self._gateway.words(line, _HEAD)
            if not head[layout.SCAN_FLAG]:
                return head
            is_alive = pulse.proves_life(head[layout.SCAN_COUNTER], machine().monotonic())
            if not pulse.has_gone_round:
                await line.pause(_FIRST_ROUND)
                pulse.has_gone_round = True
                continue
            if is_alive:
                return head
            if pulse.stalled or (pause := next(pauses, None)) is None:
                pulse.stalled = True
                return head
            await line.pause(pause)

    def _judge(self, head: Sequence[int]) -> Status:
        running, flags = head[layout.SCAN_FLAG] != 0, head[layout.ERROR_FLAGS] & 3
        silent = [each for each in self._theirs.terminals if head[layout.CONTROL + each] & layout.NO_RESPONSE]
        general = None
        if not running:
            general = "the scan is stopped"
        elif self._pulse.stalled:
            general = "the scan has stalled: its counter stands still"
        elif flags == 3 or (flags and not silent):
            # The two flags cannot be told apart, but a line error always has a silent terminal behind it.
            general = "the gateway reports a hardware error"
        reasons = {guard_of(word): general or self._fault(word, silent) for word in self.guarded}
        details = {
            "firmware": firmware(head[layout.VERSION]),
            "error_flags": flags,
            "stalled": self._pulse.stalled,
            "silent_terminals": silent,
        }
        faults = {guard: reason for guard, reason in reasons.items() if reason}
        return Status("run" if running else "stop", details, faults)

    def _fault(self, word: int, silent: Sequence[int]) -> str | None:
        if word in LATCHES:
            latch = word - LATCHES.start
            watch = self._theirs.watch(latch)
            if self._ours.watches and watch != self._ours.watch(latch):
                return f"the gateway's watch {latch} differs from `watches`; the action start sets it up"
            if not watch[0]:
                return f"latch {latch} watches nothing"
            word = watch[0]
        point = POINTS.get(word)
        if point is None:
            return None
        unheard = f"terminal {point.terminal} does not respond" if point.terminal in silent else None
        return self._ours.disagreement(self._theirs, point) or unheard


def firmware(word: int) -> str:
    return f"{word >> 8:X}.{word & 0xFF:02X}"
