"""Guesses at one broker's limits of size and rate. They only make delivery smoother, and they wear off."""

import math
from collections.abc import Callable

from edge.outputs.delivery.message import Attempt, Identity
from edge.outputs.delivery.pace import Rate
from edge.storage.journal.entries import Stream

_SMALLEST_LIMIT = 512
_FIRST_LIMIT_LASTS, _LONGEST_LIMIT_LASTS = 10.0, 3600.0
_GUESS_LASTS, _GUESS_AGAIN_AFTER = 30.0, 600.0
_CLOSES_WITHIN, _OVERRUNS_WITHIN = 30.0, 60.0
_OVERRUNS_OF_ONE_DEVICE = 3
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


class RateLimit(Rate):
    """Slows down after failures that a limit of the rate would explain, and gives up if that is no help."""

    def __init__(self, limit: float | None, clock: Callable[[], float]) -> None:
        super().__init__(limit)
        self._clock = clock
        self._trigger: Identity | None = None
        """The message that we last slowed down for, until it is delivered."""
        self._device = ""
        self._overruns = 0
        """How many in a row have hit that device and no other."""
        self._others_pass = False
        self._put_off_at = self._closed_at = -math.inf

    def delivered(self, attempt: Attempt) -> None:
        if self._trigger and self._trigger == attempt.message.identity:
            self._trigger = None
        self._others_pass |= attempt.message.stream[0] not in ("", self._device)

    def put_off(self, attempt: Attempt) -> bool:
        """Its first failure. Return False if the limit seems to be its device's, which must slow no other."""
        now, device = self._clock(), attempt.message.stream[0]
        if device != self._device or now > self._put_off_at + _OVERRUNS_WITHIN:
            self._device, self._overruns, self._others_pass = device, 0, False
        self._put_off_at = now
        if self._overruns >= _OVERRUNS_OF_ONE_DEVICE and self._others_pass:
            self.forget()
            return False
        if self.overrun(attempt.sent_at, now):
            self._trigger, self._overruns = attempt.message.identity, self._overruns + 1
        return True

    def failed_again(self, attempt: Attempt) -> None:
        if self._trigger == attempt.message.identity:
            self._trigger = None
            self.forget()

    def closed(self, oldest: Attempt, *, said: bool, is_retry: bool) -> bool:
        """Return whether we slow down. Unless the broker has `said` so, it takes two closes in a row.

        The oldest message at the first must have been delivered since, or it may as well be the cause.
        """
        now = self._clock()
        if self.is_on_trial(oldest.sent_at):
            self.forget()
            self._closed_at = -math.inf
            return False
        if is_retry or oldest.message.expendable:
            return False
        twice = now < self._closed_at + _CLOSES_WITHIN and self._trigger is None
        self._closed_at, self._trigger = now, oldest.message.identity
        likely = said or (twice and self.taken_before(oldest.sent_at) >= _LEAST_BURST)
        return likely and self.overrun(oldest.sent_at, now)
