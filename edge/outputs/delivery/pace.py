"""How fast an output may send, and how much may be on its way. There is no I/O here."""

import math
from collections import deque

_BURST = 0.05  # of a second's worth
_LEAST_BURST, _LOOK_BACK = 3, 15
_RETREAT, _ADVANCE, _ADVANCE_EVERY = 0.8, 1.25, 2.0
_CAREFUL_ADVANCES = 3  # by then the old limit has evidently gone
_FIRST_HOLD, _LONGEST_HOLD = 5.0, 40.0
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 10.0
_FORGET_AFTER = 600.0
_LEAST_WINDOW, _FIRST_WINDOW, _MOST_WINDOW = 2048, 8192, 256 * 1024
_LIVE_OVER = 5.0
_LIVE_FOR = 1.0  # seconds for which a message is not yet a backlog
_SAMPLE_EVERY = 0.25
_QUEUEING = 0.5  # seconds that our own messages may add to a round trip


class Spacing:
    """Even spacing with a small burst, so that no second holds more than the rate."""

    def __init__(self) -> None:
        self.next_at = -math.inf

    def spend(self, now: float, seconds: float) -> None:
        self.next_at = max(self.next_at, now - _BURST) + seconds * (1 + 2 * _BURST)


class Rate:
    """The configured limit, and below it what the broker has shown that it takes."""

    def __init__(self, limit: float | None) -> None:
        self.learnt: float | None = None
        self._limit = limit
        self._spacing = Spacing()
        self._paused_until = -math.inf
        self._pause = _FIRST_PAUSE
        self._taken: deque[float] = deque(maxlen=5000)
        self._slowed_at = -math.inf
        self._hold = _FIRST_HOLD
        self._advance_at = math.inf
        self._advances = 0
        self._binding = False

    @property
    def now_at(self) -> float | None:
        return min(filter(None, (self._limit, self.learnt)), default=None)

    def wait(self, now: float) -> float | None:
        """When the next publish may go, if not now."""
        if self.learnt and now > self._advance_at:
            self._advance(now)
        if (when := max(self._spacing.next_at, self._paused_until)) <= now:
            return None
        self._binding = True
        return when

    def sent(self, now: float) -> None:
        if rate := self.now_at:
            self._spacing.spend(now, 1 / rate)

    def taken(self, sent_at: float) -> None:
        self._taken.append(sent_at)
        self._pause = _FIRST_PAUSE

    def taken_before(self, when: float) -> int:
        """How many of the publishes of the second up to then the broker took."""
        return sum(when - 1 < at <= when for at in self._taken)

    def was_fast(self, when: float) -> bool:
        """Whether the second up to then held a burst, and about as much as any second shortly before."""
        taken = self.taken_before(when)
        return taken >= _LEAST_BURST and all(
            2 * taken >= self.taken_before(when - back) for back in range(1, _LOOK_BACK)
        )

    def is_on_trial(self, sent_at: float) -> bool:
        """Whether that was after we last slowed down, and before we went faster again."""
        return self.learnt is not None and self._slowed_at < sent_at < self._paused_until + self._hold

    def overrun(self, sent_at: float, now: float) -> bool:
        """A publish was dropped or put off. False if it was sent before we last slowed down for another."""
        if sent_at < self._slowed_at:
            return False
        if not self.is_on_trial(sent_at):
            self._hold = min(2 * self._hold, _LONGEST_HOLD) if self.learnt else _FIRST_HOLD
        self._advances = 0
        self._slowed_at, self._paused_until = now, now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        # A broker that took nothing has not told us its rate, and only gets the pause.
        if taken := self.taken_before(sent_at):
            self.learnt = max(1, _RETREAT * min(taken, self.now_at or math.inf))
        self._advance_at = self._paused_until + self._hold
        return True

    def forget(self) -> None:
        """It was not the rate after all."""
        self.learnt, self._paused_until = None, -math.inf

    def _advance(self, now: float) -> None:
        """A limit is tried higher only if it holds us back. One that is long unmet is dropped."""
        assert self.learnt is not None
        if now > self._slowed_at + _FORGET_AFTER:
            self.learnt = None
        elif self._binding:
            self._advances += 1
            self.learnt *= _ADVANCE if self._advances <= _CAREFUL_ADVANCES else 2
        self._advance_at, self._binding = now + _ADVANCE_EVERY, False


class ReplayPace:
    """A backlog goes at `replay_rate` plus twice the live rate, so that it always catches up."""

    def __init__(self, replay_rate: float) -> None:
        self.backlog_to = 0
        """The id up to which messages are a backlog."""
        self.spacing = Spacing()
        self._replay_rate = replay_rate
        self._samples: deque[tuple[float, int, int]] = deque()

    def sample(self, now: float, last_id: int, arrived: int) -> None:
        """With the journal's last id, and how many messages have come for this output."""
        samples = self._samples
        if not samples or now >= samples[-1][0] + _SAMPLE_EVERY:
            samples.append((now, last_id, arrived))
            while len(samples) > 1 and now - samples[1][0] >= _LIVE_OVER:
                samples.popleft()
            old = (last for at, last, _ in samples if now - at >= _LIVE_FOR)
            self.backlog_to = max(self.backlog_to, max(old, default=0))

    def charge(self, now: float, packets: int) -> None:
        """One message became this many packets, which is what a consumer's queue counts."""
        if self._replay_rate:
            (began, _, before), (_, _, arrived) = self._samples[0], self._samples[-1]
            live = (arrived - before) / max(now - began, _LIVE_OVER)
            self.spacing.spend(now, 1 / (self._replay_rate / max(packets, 1) + 2 * live))


class Window:
    """The bytes that may be unanswered: about what the uplink carries in half a second beyond its own delay.

    So on a slow uplink a ping or a result never waits behind more than that, and one message.
    """

    def __init__(self) -> None:
        self.size: float = _FIRST_WINDOW
        self._quickest = math.inf

    def answered(self, size: int, took: float) -> None:
        self._quickest = min(self._quickest, took)
        if took < self._quickest + _QUEUEING / 2:
            self.size = min(self.size + size, _MOST_WINDOW)
        elif took > self._quickest + _QUEUEING:
            self.size = max(self.size - size / 2, _LEAST_WINDOW)
