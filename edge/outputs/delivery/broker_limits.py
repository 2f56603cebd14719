"""Guesses at one broker's limits of size and rate. They only make delivery smoother, and they wear off."""

import math
from collections.abc import Callable

from edge.outputs.delivery.message import Attempt, Identity
from edge.outputs.delivery.pace import Rate
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.storage.journal.entries import Stream

_SMALLEST_LIMIT = 512
_FIRST_LIMIT_LASTS, _LONGEST_LIMIT_LASTS = 10.0, 3600.0
_GUESS_LASTS, _GUESS_AGAIN_AFTER = 30.0, 600.0
_DEVICES_FOR_A_LIMIT = 3
_CLOSES_WITHIN, _RELATED_WITHIN = 30.0, 120.0
_DEVICE_BURST = 0.3  # seconds' worth of messages
_LEAST_BURST = 3


class SizeLimit:
    """A stream that keeps failing is tried in smaller parts. If those pass, their size becomes the limit."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._limit: int | None = None
        self._until = 0.0
        self._lasts = _FIRST_LIMIT_LASTS
        self._largest = 0
        """The largest packet that the broker has taken since something last failed."""
        self._failed: set[str] = set()
        """The devices that have failed in a row, each with a packet of a new size."""
        self._guesses: dict[Stream, tuple[float, float]] = {}
        """Each with the time at which it ends. It is infinite for a stream that fails in small parts too."""

    @property
    def limit(self) -> int | None:
        return self._limit if self._limit and self._clock() < self._until else None

    def limit_for(self, stream: Stream) -> float:
        return min(self._guess(stream) or math.inf, self.limit or math.inf)

    def is_new(self, size: int) -> bool:
        """Whether a packet is larger than any that the broker is known to take."""
        return size > self._largest and size > _SMALLEST_LIMIT

    def delivered(self, attempt: Attempt) -> None:
        message = attempt.message
        if self._failed and self.is_new(attempt.size):
            self._failed.clear()
        self._largest = max(self._largest, attempt.size)
        if self._limit and attempt.size > self._limit and not self.limit:
            self._limit, self._lasts = None, _FIRST_LIMIT_LASTS
        if message.held and self._guesses:
            if attempt.divided and attempt.limit == self._guess(message.stream):
                self._learn(int(attempt.limit))
            self._guesses.pop(message.stream, None)

    def doubt(self) -> None:
        """Something has failed for the first time, so the broker may have been given another limit."""
        self._largest = 0

    def wear_off(self) -> None:
        """The broker was away, and may have come back with other rules."""
        self._until = 0
        self._guesses = {key: each for key, each in self._guesses.items() if each[0] < math.inf}

    def explains(self, attempt: Attempt) -> bool:
        """Whether it was above a limit that had worn off. If so, that limit holds again, and for longer."""
        if not self._limit or self.limit or not self._limit < attempt.size <= attempt.limit:
            return False
        self._lasts = min(2 * self._lasts, _LONGEST_LIMIT_LASTS)
        self._learn(self._limit)
        return True

    def said_too_large(self, attempt: Attempt) -> bool:
        """Return whether its next try will be smaller."""
        if not _SMALLEST_LIMIT < attempt.size <= attempt.limit:
            return False
        self._largest = min(self._largest, attempt.size - 1)
        if not self.explains(attempt):
            self._learn(min(self._below(attempt.size), self.limit or attempt.size))
        return True

    def is_common_cause(self, attempt: Attempt) -> bool:
        """Its stream's first failure. Trying each in parts would take too long if many are too large."""
        if not self.is_new(attempt.size) or attempt.message.expendable:
            self._failed.clear()
        elif attempt.size <= attempt.limit:
            self._failed.add(attempt.message.stream[0])
            if len(self._failed) >= _DEVICES_FOR_A_LIMIT:
                self._learn(self._below(attempt.size))
                return True
        return False

    def guess_lower(self, attempt: Attempt) -> bool:
        """It keeps failing for no stated reason. Return whether its next try will be smaller."""
        stream, now = attempt.message.stream, self._clock()
        self._guesses = {key: each for key, each in self._guesses.items() if each[1] > now}
        if attempt.message.expendable or self._guess(stream) == math.inf:
            return False
        if lower := self.is_new(attempt.size) and attempt.size <= attempt.limit:
            self._guesses[stream] = (self._below(attempt.size), now + _GUESS_LASTS)
        else:
            self._guesses[stream] = (math.inf, now + _GUESS_AGAIN_AFTER)
        return lower

    def _guess(self, stream: Stream) -> float | None:
        guess, until = self._guesses.get(stream, (None, 0))
        return guess if guess and self._clock() < until else None

    def _below(self, size: int) -> int:
        """Limits are mostly powers of two."""
        return max(1 << (size - 1).bit_length() - 1, self._largest, _SMALLEST_LIMIT)

    def _learn(self, limit: int) -> None:
        self._limit, self._until = limit, self._clock() + self._lasts


class RateLimit:
    """Slows down after failures that a limit of the rate would explain, and gives up if that is no help.

    While only one device's messages have failed, and others pass, that device alone is slowed down.
    """

    def __init__(self, limit: float | None, retries: RetryQueue, clock: Callable[[], float]) -> None:
        self.shared = Rate(limit)
        self._own: Rate | None = None
        self._retries = retries
        self._clock = clock
        self._devices: set[str] = set()
        """Those whose messages have failed lately."""
        self._others_pass = False
        self._trigger: Identity | None = None
        """The message that we last slowed down for, until it is delivered."""
        self._failed_at = self._closed_at = -math.inf

    @property
    def current(self) -> Rate:
        return self._own or self.shared

    def sent(self, device: str, now: float) -> None:
        self.shared.sent(now)
        if self._own and device in self._devices:
            self._own.sent(now)
            self._rest(device, self._own, now)

    def taken(self, device: str, sent_at: float) -> None:
        self.shared.taken(sent_at)
        if device not in self._devices:
            self._others_pass |= bool(device)
        elif self._own:
            self._own.taken(sent_at)

    def delivered(self, attempt: Attempt) -> None:
        if self._trigger and self._trigger == attempt.message.identity:
            self._trigger = None

    def put_off(self, attempt: Attempt) -> None:
        """Its first failure."""
        self._note_failure(attempt)
        if self._slow_down(attempt):
            self._trigger = attempt.message.identity

    def failed_again(self, attempt: Attempt) -> None:
        if self._trigger == attempt.message.identity:
            self._trigger = None
            self.current.forget()

    def closed(self, oldest: Attempt, *, said: bool) -> bool:
        """Return whether we slow down. Unless the broker has `said` so, it takes two closes in a row.

        The oldest message at the first must have been delivered since, or it may as well be the cause.
        """
        now, message = self._clock(), oldest.message
        if no_help := self.current.is_on_trial(oldest.sent_at):
            self.current.forget()
        if message.expendable or self._retries.is_retry(message):
            return False
        self._note_failure(oldest)
        twice = now < self._closed_at + _CLOSES_WITHIN and self._trigger is None
        self._closed_at, self._trigger = now, message.identity
        likely = said or (twice and self.shared.taken_before(oldest.sent_at) >= _LEAST_BURST)
        return likely and not no_help and self._slow_down(oldest)

    def _note_failure(self, attempt: Attempt) -> None:
        if (now := self._clock()) > self._failed_at + _RELATED_WITHIN:
            self._devices, self._own = set(), None
        if (device := attempt.message.stream[0]) not in self._devices:
            self._devices.add(device)
            self._own, self._others_pass = None, False
        elif len(self._devices) == 1 and self._others_pass and attempt.sent_at > self._failed_at:
            self._own = self._own or Rate(None)
            self.shared.forget()
        self._failed_at = now

    def _slow_down(self, attempt: Attempt) -> bool:
        slowed = self.current.overrun(attempt.sent_at, now := self._clock())
        if self._own:
            self._rest(attempt.message.stream[0], self._own, now)
        return slowed

    def _rest(self, device: str, rate: Rate, now: float) -> None:
        """Its messages are held meanwhile, since the others would otherwise wait behind them."""
        if (until := rate.wait(now)) and until > now + _DEVICE_BURST:
            self._retries.rest_device(device, until)
