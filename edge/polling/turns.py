"""Tasks wait here for the turns that the scheduler gives them."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from edge.links.channel import Channel
from edge.links.errors import CalledOff, DeviceError, NoReply
from edge.links.turn import Turn
from edge.polling.presence import LINK_SHARE, SHORTEST_PAUSE, doubling
from edge.polling.scheduler import Kind, Scheduler, Work


class Turns:
    """Gives one link to one claim at a time. It has one timer, for whichever is due first."""

    def __init__(self, channel: Channel, on_idle: Callable[[], None] | None = None) -> None:
        self.channel = channel
        self.clock = channel.clock
        self.scheduler = Scheduler()
        self.claims: dict[Work, Claim] = {}
        self.holder: Claim | None = None
        self.held_since = 0.0
        self._on_idle = on_idle
        self._is_open = False
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()

    @property
    def is_writing(self) -> bool:
        """Whether a command, a watchdog or a record is in the middle of a try."""
        under_way = (work for work, claim in self.claims.items() if claim.under_way)
        return any(work.kind is not Kind.CLEAR and not work.period for work in under_way)

    def open(self) -> None:
        self._is_open = True
        self.review()

    def close(self) -> None:
        self._is_open = False
        if self._timer:
            self._timer.cancel()

    def review(self) -> None:
        """Call it after any change of who wants the link, or when."""
        if self.holder:
            self.holder.safe_until = -math.inf
        elif not self._is_open:
            return
        elif work := self.scheduler.next(now := self.clock()):
            self.holder, self.held_since = self.claims[work], now
            self.holder.grant(self.scheduler.unrivalled_until(work))
        else:
            until = self.scheduler.idle_until()
            if self._timer and self._timer.when() > until:
                self._timer.cancel()
                self._timer = None
            if not self._timer and until < math.inf:
                self._timer = self._loop.call_at(until, self._ring)
            if self._on_idle:
                self._on_idle()

    def _ring(self) -> None:
        self._timer = None
        if not self.holder:
            self.review()


class Claim(Turn):
    """One task's claim on a link. Each try is `wait`, then frames on lines that have this turn, then `end`.

    Within a try the link is kept from frame to frame, unless the scheduler has other work to go first.
    """

    def __init__(self, turns: Turns, work: Work) -> None:
        self.work = work
        self.safe_until = -math.inf
        self.due = math.inf
        """When its next try is to begin."""
        self.under_way = False
        self.heard = False
        """Whether a frame of this try was answered."""
        self.error: Exception | None = None
        """Why the last unanswered frame of this try was so."""
        self.missed = False
        """Whether the last try counted against the unit."""
        self.failures = 0
        """Tries in a row that failed, or had an unanswered frame."""
        self.gives_up = False
        """Whether one unanswered frame ends the try."""
        self.objection: DeviceError | None = None
        """What its further frames raise."""
        self._turns = turns
        self._scheduler = turns.scheduler
        self._clock = turns.clock
        self._not_before = -math.inf
        self._lost = 0.0
        self._answers = 0
        """The unit's count, when this work last began to go unanswered."""
        self._unbroken = 0
        self._pinned = False
        self._closed = False
        self._waiter: asyncio.Future[None] | None = None
        turns.claims[work] = self
        turns.scheduler.add(work)

    def __enter__(self) -> "Claim":
        return self

    def __exit__(self, *_: object) -> None:
        self._closed, self.under_way = True, False
        del self._turns.claims[self.work]
        self._scheduler.remove(self.work)
        self.release()

    def schedule(self, due: float) -> None:
        self.due = due
        if self._waiter and not (self.under_way or self._closed or self._turns.holder is self):
            self.work.due = max(due, self._not_before)
            self._turns.review()

    def start_afresh(self, due: float) -> None:
        """For a claim whose tries have nothing to do with each other."""
        self.failures, self._not_before = 0, -math.inf
        self.schedule(due)

    def hurry(self, due: float) -> None:
        if due < self.due:
            self.schedule(due)

    async def wait(self) -> bool:
        """Return with the link when the next try may begin, or with False once this is closed."""
        if not self._closed:
            await self._queue(max(self.due, self._not_before))
        self.due, self.under_way, self.heard, self.missed = math.inf, True, False, False
        self._lost, self.error, self.objection = 0.0, None, None
        return not self._closed

    def end(self, *, failed: bool = False) -> float:
        """Return when to try again, if this try `failed` or had an unanswered frame."""
        self.under_way = False
        self._scheduler.ended(self.work)
        if not (self.error or failed) or isinstance(self.objection, CalledOff):
            self.failures = 0
            return math.inf
        now, self.failures = self._clock(), self.failures + 1
        if self.error and not self.heard:
            self._count_miss(now)
        self._answers = self.work.unit.answers
        # If the unit answers other frames, its back-off does not keep ours from taking the link. But a scan
        # that is answered in part goes on at its rate, since it has values to give.
        if self.error and self.failures > 2 and not (self.heard and self.work.period):
            self._not_before = now + self._lost * min(doubling(self.failures - 1), LINK_SHARE)
        return now + max(SHORTEST_PAUSE * doubling(self.failures), self._lost * (doubling(self.failures) - 1))

    def call_off(self, why: str) -> None:
        """End the try that is under way at its next turn. A frame that has left still gets its reply."""
        if self.under_way:
            self.objection, self.safe_until = CalledOff(why), -math.inf
            self._stop_waiting()

    def close(self) -> None:
        self._closed = True
        self.call_off("a reload has replaced the device, or the connector is stopping")
        self._stop_waiting()

    def grant(self, safe_until: float) -> None:
        self.safe_until = safe_until
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def may_send(self) -> bool:
        if self._pinned:
            return True
        if self.objection:
            raise self.objection
        if self._turns.holder is not self:
            return False
        if (now := self._clock()) >= self.safe_until:
            if self._scheduler.next(now) is not self.work:
                return False
            self.safe_until = self._scheduler.unrivalled_until(self.work)
        return True

    async def take(self) -> None:
        while not self.may_send():
            await self._queue(min(self.work.due, self._clock()))

    def release(self) -> None:
        self._let_go(math.inf)

    @contextmanager
    def unbroken(self) -> Iterator[None]:
        self._unbroken += 1
        try:
            yield
        finally:
            self._unbroken -= 1
            self._pinned &= self._unbroken > 0

    def answered(self, seconds: float) -> None:
        """The later frames of a scan that has no rival need no accounts."""
        if not self.heard or self._clock() >= self.safe_until:
            self._scheduler.answered(self.work, seconds)
        self.heard, self._pinned = True, self._unbroken > 0

    def unanswered(self, seconds: float, error: Exception) -> None:
        if not (self.error or self.failures):
            self._answers = self.work.unit.answers
        self._scheduler.unanswered(self.work, seconds, self._clock())
        self._lost += seconds
        self.error, self._pinned, self.safe_until = error, False, -math.inf
        if self.gives_up:
            self.objection = NoReply(f"{error}; a stop was waiting, so it was not asked again")

    def _count_miss(self, now: float) -> None:
        unit = self.work.unit
        if unit.online and unit.answers != self._answers:  # it has answered others since ours began to fail
            unit.doubt()
        else:
            unit.missed(now, self._lost * self._scheduler.has_others_online(unit))
            self.missed, self.failures = True, 1
        self._scheduler.missed(self.work, now)
        self._not_before = now + SHORTEST_PAUSE  # so that the unit's other work gets the next try

    async def _queue(self, due: float) -> None:
        waiter = self._waiter = asyncio.get_running_loop().create_future()
        try:
            self._let_go(due)
            # Work that fails at once, and is due again at once, must not keep the loop.
            await (asyncio.sleep(0) if waiter.done() else waiter)
        finally:
            self._waiter = None

    def _let_go(self, due: float) -> None:
        self.work.due, self.safe_until, self._pinned = due, -math.inf, False
        if self._turns.holder is self:
            self._turns.holder = None
        self._turns.review()

    def _stop_waiting(self) -> None:
        if self._waiter and not self._waiter.done():
            self.work.due = math.inf
            self._waiter.set_result(None)
