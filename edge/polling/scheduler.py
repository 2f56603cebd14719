"""Who has a link next. There is no I/O here, and no clock.

The order is: clears, watchdogs, a command, and then records and scans, the fastest first. Three rules keep
the later ones from starving:

- A clear or a watchdog gets one turn in a round. A round ends when any other work has had a turn.
- A command goes before a scan only while commands have credit, which scans earn for them.
- A scan that has ended, or whose frame went unanswered, lets each slower one have a turn first.

A silent unit gets one try when its back-off ends. That try ranks as a scan, whatever it is for.
"""

import math
from dataclasses import dataclass
from enum import IntEnum, auto

from edge.polling.presence import PresenceTracker

POLLING_SHARE = 0.25
_CREDIT_PER_SECOND = (1 - POLLING_SHARE) / POLLING_SHARE
_LEAST_BURST = 0.25
_SCAN_AFTER_EVERY = 8


class Kind(IntEnum):
    CLEAR = auto()
    WATCHDOG = auto()
    COMMAND = auto()
    SCAN = auto()
    """Records too, with a period of 0."""


@dataclass(slots=True, eq=False)
class Work:
    """Something that asks for turns. It stays due while it has the link."""

    kind: Kind
    unit: PresenceTracker
    period: float = 0
    due: float = math.inf
    is_stop: bool = False


class Scheduler:
    def __init__(self) -> None:
        self.works: list[Work] = []
        self._credit = _LEAST_BURST
        self._round: set[Work] = set()
        """The clears and watchdogs that have had their turn in this round."""
        self._stopped: set[PresenceTracker] = set()
        """The units whose stop has had a turn since the last scan's, so that not even stops starve scans."""
        self._served: set[Work] = set()
        """What ranks as a scan, and is to let slower scans go first."""
        self.retrying: dict[PresenceTracker, Work] = {}
        """For each unit whose last frame went unanswered: the try that has yet to end."""
        self._passed_over: dict[PresenceTracker, Kind] = {}

    def next(self, now: float) -> Work | None:
        ready = [work for work in self.works if work.due <= now and self._ready_at(work) <= now]
        if len(ready) < 2:
            if self._credit < _LEAST_BURST and not any(map(_ranks_as_scan, ready)):
                self._credit = _LEAST_BURST  # time that no scan wanted is not held against the commands
            return ready[0] if ready else None
        urgent = [work for work in ready if _is_urgent(work)]
        if fresh := [work for work in urgent if work not in self._round]:
            return min(fresh, key=lambda work: (work.kind, work.due))
        scan = min(filter(_ranks_as_scan, ready), key=self._place_among_scans, default=None)
        command = next((work for work in ready if work.kind is Kind.COMMAND), None)
        if command and (
            not scan or self._credit > 0 or (command.is_stop and command.unit not in self._stopped)
        ):
            return command
        return scan or min(urgent, key=lambda work: work.due)

    def idle_until(self) -> float:
        """Call it when nothing is due, which settles all accounts."""
        self._credit = _LEAST_BURST
        if self._served or self._round or self._stopped:
            self._served, self._round, self._stopped = set(), set(), set()
        return min(map(self._ready_at, self.works), default=math.inf)

    def unrivalled_until(self, work: Work) -> float:
        """For the work that is next: until then it stays so, unless some work changes."""
        if work.kind is not Kind.SCAN or work.unit.misses:
            return -math.inf
        until = math.inf
        for other in self.works:
            if other.kind is not Kind.SCAN or other.period < work.period or other.unit.misses:
                until = min(until, self._ready_at(other))
        return until

    def used(self, work: Work, seconds: float) -> None:
        """A frame has had the link for so long. Call it before the unit is told how that ended."""
        if _is_urgent(work):
            self._round.add(work)
            return
        if self._round:
            self._round.clear()
        if work.kind is Kind.COMMAND:
            self._credit -= seconds
            if work.is_stop:
                self._stopped.add(work.unit)
            return
        if self._stopped:
            self._stopped.clear()
        if self._served:
            everyone = work in self._served
            self._served = {each for each in self._served if each.period >= work.period and not everyone}
        # One long frame earns a long burst. Many short ones do not add up to one.
        earned = seconds * _CREDIT_PER_SECOND
        if self._credit < (most := earned if earned > _LEAST_BURST else _LEAST_BURST):
            self._credit = min(self._credit + earned, most)

    def unanswered(self, work: Work, now: float) -> None:
        """Its next frame goes to the back, and the unit's other scans wait to see how its try ends."""
        work.due = now
        self._served.add(work)
        self.retrying.setdefault(work.unit, work)

    def answered_again(self, unit: PresenceTracker) -> None:
        self.retrying.pop(unit, None)
        self._passed_over.pop(unit, None)

    def missed(self, work: Work, now: float) -> None:
        """It may be only our writes that the unit leaves unanswered, so now and then a scan gets the try."""
        self._passed_over.pop(work.unit, None)
        if work.kind < Kind.COMMAND and work.unit.misses % _SCAN_AFTER_EVERY == 1:
            self._passed_over[work.unit] = work.kind
            if work.kind is Kind.CLEAR:  # so that the clear is still the first frame after each back-off
                work.unit.resume_at = now

    def ended(self, work: Work) -> None:
        """Its try is over."""
        self._served.add(work)
        if self.retrying and self.retrying.get(work.unit) is work:
            del self.retrying[work.unit]

    def remove(self, work: Work) -> None:
        self.ended(work)
        self.works.remove(work)
        self._served.discard(work)
        self._round.discard(work)

    def _ready_at(self, work: Work) -> float:
        unit = work.unit
        if work.kind is Kind.COMMAND or not (unit.misses or self.retrying):
            return work.due
        if self.retrying.get(unit, work) is not work and _ranks_as_scan(work):
            return math.inf
        return max(work.due, unit.resume_at)

    def _place_among_scans(self, work: Work) -> tuple[bool, float, float]:
        if not work.unit.misses:
            return work in self._served, work.period, work.due
        if work.kind is self._passed_over.get(work.unit):
            return True, math.inf, work.due
        return work in self._served, -(work.kind is Kind.CLEAR), work.due


def _is_urgent(work: Work) -> bool:
    return work.kind < Kind.COMMAND and not work.unit.misses


def _ranks_as_scan(work: Work) -> bool:
    return work.kind is Kind.SCAN or (work.kind < Kind.COMMAND and work.unit.misses > 0)
