"""Who has a link next. There is no I/O here, and no clock.

The order is: clears, watchdogs, a command, and then records and scans, the fastest first. Three rules keep
the later ones from starving:

- A clear or a watchdog gets one turn in a round. A round ends when any other work has had a turn.
- A command goes before a scan only while commands have credit, which scans earn for them. A stop may borrow.
- A scan that is next again as soon as it has ended, or gone unanswered, first gives a slower one a turn.

A silent unit gets one try when its back-off ends, its clear first. That try ranks as a scan: as the fastest
after one miss, and as the slowest once the unit is offline. All offline units together get half of the link.
"""

import math
from dataclasses import dataclass
from enum import IntEnum, auto
from operator import attrgetter

from edge.polling.presence import PresenceTracker
from edge.state import Presence

POLLING_SHARE = 0.25
_CREDIT_PER_SECOND = (1 - POLLING_SHARE) / POLLING_SHARE
_LEAST_BURST = 0.25
_LONGEST_IN_DOUBT = 1.0
_MOST_BORROWED = 32  # turns, so that not even a flood of stops starves the scans
_SCAN_AFTER_EVERY = 8  # misses
_OFFLINE_RANK = 1e9  # beyond any period
_OFFLINE_REST = 1.5  # times an unanswered turn, of which up to half is a `quiet` that is still to come
_FEW = 4

_due = attrgetter("due")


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
    paused_at: int = 0
    """The count of scans' turns when it ended or went unanswered, until it goes on."""


class Scheduler:
    def __init__(self) -> None:
        self.works: list[Work] = []
        self._by_period: dict[float, list[Work]] = {}
        self._turns = 0
        """Counts the turns of scans. It is the clock by which they give way to each other."""
        self._idle_at = 0
        self._credit = _LEAST_BURST
        """Seconds that commands may take before a scan gets a turn."""
        self._burst = 0.0
        """Seconds that commands have taken since a scan had a turn."""
        self._borrowed = 0
        self._just_unanswered = False
        """Whether nothing but clears has been answered since the last frame that was not."""
        self._offline_from = -math.inf
        """Before this, no offline unit is scanned."""
        self._round: set[Work] = set()
        """The clears and watchdogs that have had their turn in this round."""
        self._last_turns: dict[float, int] = {}
        """For each rank among scans: the number of its last turn."""
        self._retrying: dict[PresenceTracker, Work] = {}
        """For each unit whose last frame went unanswered: that try, until it ends."""
        self._silent: dict[PresenceTracker, Kind | None] = {}
        """For each silent unit: the kind of work that is not to get its next try, if any."""

    def add(self, work: Work) -> None:
        self.works.append(work)
        self._by_period.setdefault(work.period, []).append(work)
        if work.unit.misses:
            self._silent.setdefault(work.unit)

    def next(self, now: float) -> Work | None:
        ready = [work for work in self._contenders() if work.due <= now and self._ready_at(work) <= now]
        if not ready or (len(ready) == 1 and ready[0].period):
            return ready[0] if ready else None
        scans = [work for work in ready if work.kind is Kind.SCAN or self._is_demoted(work)]
        if not scans and self._credit < _LEAST_BURST:  # time that no scan wanted is not held against commands
            self._credit, self._borrowed = _LEAST_BURST, 0
        if len(scans) == len(ready):
            return self._next_scan(scans)
        urgent = [work for work in ready if work.kind < Kind.COMMAND and not self._is_demoted(work)]
        fresh = (work for work in urgent if work not in self._round)
        first = min(fresh, key=lambda work: (work.kind, work.due), default=None)
        command = next((work for work in ready if work.kind is Kind.COMMAND), None)
        if not (command and self._may_go_before(command, scans)):
            return first or self._next_scan(scans) or min(urgent, key=_due)
        # Stations often lose power together, so after one timeout each watchdog may well cost another.
        may_overtake = command.is_stop and self._just_unanswered and not command.unit.misses
        return first if first and not (may_overtake and first.kind is Kind.WATCHDOG) else command

    def idle_until(self) -> float:
        """Call it when nothing is due, which settles all accounts."""
        self._credit, self._borrowed = _LEAST_BURST, 0
        self._round.clear()
        self._idle_at = self._turns
        return min(map(self._ready_at, self._contenders()), default=math.inf)

    def unrivalled_until(self, work: Work) -> float:
        """For the work that is next: until then it stays so, unless some work changes."""
        if work.kind is not Kind.SCAN or work.unit.misses or self._retrying:
            return -math.inf
        until = math.inf
        for other in self._contenders():
            if other.due < until and (
                other.kind is not Kind.SCAN or other.period < work.period or other.unit.misses
            ):
                until = min(until, self._ready_at(other))
        return until

    def answered(self, work: Work, seconds: float) -> None:
        """A frame of it has had the link for so long."""
        self._charge(work, seconds)
        self._just_unanswered &= work.kind is Kind.CLEAR
        if work.unit.misses or self._retrying:
            self._retrying.pop(work.unit, None)
            self._silent.pop(work.unit, None)
        work.unit.answered()

    def unanswered(self, work: Work, seconds: float, now: float) -> None:
        """Its next frame goes to the back, and the unit's other work waits to see how this try ends."""
        self._charge(work, seconds)
        work.due, work.paused_at, self._just_unanswered = now, self._turns, True
        # The other units' watchdogs have waited long enough, and need not wait for the round to end.
        self._round = {each for each in self._round if each.unit is work.unit or each.kind is Kind.CLEAR}
        self._retrying[work.unit] = work
        if _shares_a_rest(work) and self.has_others_online(work.unit):
            self._offline_from = now + _OFFLINE_REST * seconds

    def has_others_online(self, unit: PresenceTracker) -> bool:
        return any(
            each.unit.online and each.unit is not unit for each in self.works if each.kind is not Kind.COMMAND
        )

    def ended(self, work: Work) -> None:
        """Its try is over."""
        work.paused_at = self._turns
        if self._retrying and self._retrying.get(work.unit) is work:
            del self._retrying[work.unit]

    def missed(self, work: Work, now: float) -> None:
        """It may be only our writes that the unit leaves unanswered, so now and then a scan gets the try."""
        self._silent[work.unit] = None
        if work.kind < Kind.COMMAND and work.unit.misses % _SCAN_AFTER_EVERY == 1:
            self._silent[work.unit] = work.kind
            if work.kind is Kind.CLEAR:  # so that the clear is still the first frame after each back-off
                work.unit.end_back_off_by(now)

    def remove(self, work: Work) -> None:
        self.ended(work)
        self.works.remove(work)
        self._by_period[work.period].remove(work)
        if not self._by_period[work.period]:
            del self._by_period[work.period]
        if self._silent:  # or a silent unit that a reload has removed would stay for good
            units = {each.unit for each in self.works if each.kind is not Kind.COMMAND}
            self._silent = {unit: kind for unit, kind in self._silent.items() if unit in units}
        self._round.discard(work)

    def _contenders(self) -> list[Work]:
        """Of many scans at one rate only the first that is due can be next, unless silence holds it back."""
        if len(self.works) <= _FEW or self._silent or self._retrying:
            return self.works
        found: list[Work] = []
        for period, works in self._by_period.items():
            found += [min(works, key=_due)] if period else works
        return found

    def _charge(self, work: Work, seconds: float) -> None:
        if work.kind < Kind.COMMAND and not self._is_demoted(work):
            self._round.add(work)
            return
        if self._round:
            self._round.clear()
        if work.kind is Kind.COMMAND:
            self._borrowed = 0 if self._credit > 0 else self._borrowed + 1
            self._credit, self._burst = self._credit - seconds, self._burst + seconds
            return
        self._last_turns[self._rank(work)] = self._turns = self._turns + 1
        work.paused_at, self._burst = 0, 0
        # One long frame earns a long burst. Many short ones do not add up to one.
        earned = seconds * _CREDIT_PER_SECOND
        if self._credit < (most := earned if earned > _LEAST_BURST else _LEAST_BURST):
            self._credit = min(self._credit + earned, most)

    def _may_go_before(self, command: Work, scans: list[Work]) -> bool:
        if command.is_stop and self._borrowed < _MOST_BORROWED:
            return True
        # A timeout earns a long burst, too long for the clear or watchdog of a unit that lost one reply.
        if self._burst > _LONGEST_IN_DOUBT and any(
            each.kind < Kind.COMMAND and each.unit.online for each in scans
        ):
            return False
        return self._credit > 0

    def _next_scan(self, scans: list[Work]) -> Work | None:
        if len(scans) < 2:
            return scans[0] if scans else None
        firsts: dict[float, Work] = {}
        for work in scans:
            if work.due < firsts.setdefault(rank := self._rank(work), work).due:
                firsts[rank] = work
        fastest = firsts.pop(min(firsts))
        waiting = {rank: self._last_turns.get(rank, 0) for rank in firsts}
        # It gives way if, since it paused, no slower one has had a turn and the link has not been idle.
        if waiting and fastest.paused_at > max(self._idle_at, *waiting.values()):
            return firsts[min(waiting, key=waiting.__getitem__)]
        return fastest

    def _rank(self, work: Work) -> float:
        """Among scans, of which the lowest goes first."""
        if not work.unit.misses:
            return work.period
        if work.kind is self._silent.get(work.unit):
            return math.inf
        return _OFFLINE_RANK * (work.unit.state is Presence.OFFLINE) - (work.kind is Kind.CLEAR)

    def _is_demoted(self, work: Work) -> bool:
        """Whether it is a clear or a watchdog that is not urgent, since it may well cost a timeout."""
        return work.kind < Kind.COMMAND and (work.unit.misses > 0 or work.unit in self._retrying)

    def _ready_at(self, work: Work) -> float:
        unit = work.unit
        if not (unit.misses or self._retrying) or work.kind is Kind.COMMAND:
            return work.due
        # One try at a time finds out whether a unit is there, but a clear or watchdog may cut into a scan's.
        other = self._retrying.get(unit, work)
        if other is not work and (unit.misses or work.kind is Kind.SCAN or other.kind < Kind.COMMAND):
            return math.inf
        return max(work.due, unit.resume_at, self._offline_from if _shares_a_rest(work) else -math.inf)


def _shares_a_rest(work: Work) -> bool:
    return work.unit.state is Presence.OFFLINE and work.kind is not Kind.CLEAR
