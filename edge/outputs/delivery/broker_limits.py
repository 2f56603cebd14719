"""Guesses at one broker's limits of size, rate and speed. They make delivery smoother, and they wear off."""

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
_HELPED_AFTER, _CLOSES_WITHIN, _RELATED_WITHIN = 5.0, 30.0, 120.0
_DEVICE_BURST = 0.3  # seconds' worth of messages
_LEAST_PATIENCE, _MOST_PATIENCE, _PATIENCE_LASTS = 2.0, 60.0, 120.0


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
        self._ignored: set[str] = set()
        """The devices whose last message got no answer."""
        self._guesses: dict[Stream, tuple[float, float]] = {}
        """Each with the time at which it ends. It is infinite for a stream that fails in small parts too."""

    @property
    def limit(self) -> int | None:
        return self._limit if self._limit and self._clock() < self._until else None

    def limit_for(self, stream: Stream) -> float:
        return min(self._guess(stream) or math.inf, self.limit or math.inf)

    def is_guessing(self, stream: Stream) -> bool:
        return self._guess(stream) not in (None, math.inf)

    def is_new(self, size: int) -> bool:
        """Whether a packet is larger than any that the broker is known to take."""
        return size > self._largest and size > _SMALLEST_LIMIT

    def goes_alone(self, stream: Stream, size: int) -> bool:
        """The first of its size does, so that nothing has overtaken it if it must be divided.

        Not so if it will probably get no answer, since all others would wait for that in vain.
        """
        return self.is_new(size) and stream[0] not in self._ignored

    def ignored(self, attempt: Attempt) -> None:
        self._ignored.add(attempt.message.stream[0])

    def delivered(self, attempt: Attempt) -> None:
        message = attempt.message
        self._ignored.discard(message.stream[0])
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

    def stream_failed(self, attempt: Attempt) -> None:
        """For the first time. If many are too large, trying each in parts would take too long."""
        if not self.is_new(attempt.size) or attempt.message.expendable:
            self._failed.clear()
        elif attempt.size <= attempt.limit:
            self._failed.add(attempt.message.stream[0])
            if len(self._failed) >= _DEVICES_FOR_A_LIMIT:
                self._learn(self._below(attempt.size))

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

    A device that fails again while devices that have never failed get through is slowed down alone.
    """

    def __init__(self, limit: float | None, retries: RetryQueue, clock: Callable[[], float]) -> None:
        self.shared = Rate(limit)
        self._retries = retries
        self._clock = clock
        self._failed: dict[str, float] = {}
        """When each device last had a message fail."""
        self._own: dict[str, Rate] = {}
        self._other_taken_at = self._new_device_at = -math.inf
        self._trigger: Identity | None = None
        """The message that last failed for what may be the rate, until it is delivered."""
        self._why: str | None = None
        self._helped_at = self._closed_at = -math.inf

    def of(self, device: str) -> Rate:
        return self._own.get(device) or self.shared

    def sent(self, device: str, now: float) -> None:
        self.shared.sent(now)
        if own := self._own.get(device):
            own.sent(now)
            self._rest(device, own, now)

    def taken(self, device: str, sent_at: float) -> None:
        self.shared.taken(sent_at)
        if own := self._own.get(device):
            own.taken(sent_at)
        elif device and device not in self._failed:
            self._other_taken_at = sent_at

    def delivered(self, attempt: Attempt) -> str | None:
        """Return why we slowed down, once that has evidently helped."""
        if self._trigger and self._trigger == attempt.message.identity:
            self._trigger = None
        if self._why and not self._trigger and self._clock() >= self._helped_at:
            why, self._why = self._why, None
            return why
        return None

    def put_off(self, attempt: Attempt, why: str) -> None:
        """Its first failure."""
        self._note_failure(attempt)
        if self._slow_down(attempt):
            self._trigger, self._why, self._helped_at = attempt.message.identity, why, 0

    def failed_again(self, attempt: Attempt) -> None:
        if self._trigger == attempt.message.identity:
            self._trigger = None
            self.forget(attempt.message.stream[0])

    def closed(self, oldest: Attempt, said: str | None) -> None:
        """Unless the broker has `said` that we are too fast, it takes two closes in a row.

        The oldest message at the first must have been delivered since, or it may as well be the cause.
        """
        now, message = self._clock(), oldest.message
        if no_help := self.of(message.stream[0]).is_on_trial(oldest.sent_at):
            self.forget(message.stream[0])
        if message.expendable or self._retries.is_retry(message):
            return
        if said:  # an outage mostly hits the busiest device, so a bare close is no sign of a device's quota
            self._note_failure(oldest)
        is_recent = now < self._closed_at + _CLOSES_WITHIN or self.of(message.stream[0]).learnt
        twice = is_recent and self._trigger is None
        self._closed_at, self._trigger = now, message.identity
        likely = said or (twice and self.shared.was_fast(oldest.sent_at))
        if likely and not no_help and self._slow_down(oldest):
            self._why = f"the connection was closed while we sent fast ({said or 'it may be a rate limit'})"
            self._helped_at = now + _HELPED_AFTER

    def forget(self, device: str) -> None:
        """It was not the rate after all."""
        self.of(device).forget()
        self._why = None

    def _note_failure(self, attempt: Attempt) -> None:
        now, device = self._clock(), attempt.message.stream[0]
        self._failed = {name: at for name, at in self._failed.items() if at > now - _RELATED_WITHIN}
        self._own = {name: rate for name, rate in self._own.items() if name in self._failed}
        if device not in self._failed:
            self._new_device_at = now
        elif device not in self._own and min(attempt.sent_at, self._other_taken_at) > self._new_device_at:
            self._own[device] = Rate(None)
            self.shared.forget()
        self._failed[device] = now

    def _slow_down(self, attempt: Attempt) -> bool:
        now, device = self._clock(), attempt.message.stream[0]
        slowed = self.of(device).overrun(attempt.sent_at, now)
        if own := self._own.get(device):
            self._rest(device, own, now)
        return slowed

    def _rest(self, device: str, rate: Rate, now: float) -> None:
        """Its messages are held meanwhile, since the others would otherwise wait behind them."""
        if (until := rate.wait(now)) and until > now + _DEVICE_BURST:
            self._retries.rest_device(device, until)


class Patience:
    """How long an answer may take once the broker has shown that it has read the message."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._seconds, self._until = _LEAST_PATIENCE, -math.inf
        self._is_a_guess = False

    @property
    def seconds(self) -> float:
        return self._seconds if self._clock() < self._until else _LEAST_PATIENCE

    def took(self, seconds: float) -> None:
        """An answer took so long."""
        if self._is_a_guess:
            self._is_a_guess, self._until = False, -math.inf
        if 3 * seconds > self.seconds:
            self._set(max(2 * seconds, self.seconds))

    def double(self) -> None:
        """No answer has come, and a new connection would not see a late one. It holds until one comes."""
        self._set(2 * self.seconds)
        self._is_a_guess = True

    def _set(self, seconds: float) -> None:
        self._seconds = min(seconds, _MOST_PATIENCE)
        self._until = self._clock() + _PATIENCE_LASTS + self._seconds
