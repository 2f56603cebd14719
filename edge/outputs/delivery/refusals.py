"""What one broker will not take, how we know, and when to ask it again. There is no I/O here.

MQTT 5 can say no. Otherwise a broker closes the connection or stays silent, and so does an outage. So a
message is blamed only when the same thing happens to it again and again while the broker is shown to be
there.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

_SMALLEST_LIMIT = 512
_DOUBT_LIMIT_AFTER = 3600.0
_MOST_RECORDS = 20_000
_CLOSES, _SILENCES = 2, 3

Identity = tuple[str, Hashable]
"""A topic, and a parcel's key."""


class Sent(NamedTuple):
    topic: str
    key: Hashable
    size: int
    """Of the whole packet."""
    device: str = ""
    again: bool = False

    @property
    def identity(self) -> Identity:
        return self.topic, self.key


class Care(Enum):
    NONE = auto()
    ALONE = auto()
    """Nothing else may be unanswered while it is."""
    WITNESSED = auto()
    """Alone, and straight after an answered ping, so that a close can be put down to it."""


class Finding(Enum):
    UNSURE = auto()
    TOO_LARGE = auto()
    """There is a lower limit now, at least to try."""
    SET_ASIDE = auto()


@dataclass(slots=True)
class _Record:
    reason: str
    costly: bool
    """Each try costs the connection, or stalls it."""
    key: Hashable = None
    barred: bool = False
    """New messages on the topic are set aside without a try."""
    pause: float = 0
    due: float = 0
    due_for_new: float = math.inf


class Refusals:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.limit: int | None = None
        """The largest packet, as far as we have learnt."""
        self._clock = clock
        self._records: dict[str, _Record] = {}
        self._guesses: dict[str, tuple[Hashable, int]] = {}
        """A limit that is being tried for one message, since the fault may as well be its topic's."""
        self._doubted: int | None = None
        self._doubt_at, self._doubt_after = math.inf, _DOUBT_LIMIT_AFTER
        self._largest = 0
        self._taken: set[str] = set()
        self._bad_devices: set[str] = set()
        self._unanswered: set[Identity] = set()
        self._suspects: dict[Identity, float] = {}
        """Each with how old a connection must be for its next try."""
        self._strikes: Counter[Identity] = Counter()

    def limit_for(self, topic: str) -> int | None:
        if self.limit and self._clock() > self._doubt_at:
            self._doubted, self.limit, self._doubt_after = self.limit, None, 2 * self._doubt_after
        return self._guesses[topic][1] if topic in self._guesses else self.limit

    def bars(self, sent: Sent) -> str | None:
        """Why this packet is to be set aside without a try."""
        if (record := self._records.get(sent.topic)) is None:
            return None
        if sent.again or sent.key == record.key:
            return None if self._clock() >= record.due else record.reason
        return record.reason if record.barred and self._clock() < record.due_for_new else None

    def is_due(self, topic: str) -> bool:
        return topic not in self._records or self._clock() >= self._records[topic].due

    def knows(self, topic: str) -> bool:
        return topic in self._records or topic in self._guesses

    def care_for(self, sent: Sent) -> Care:
        record = self._records.get(sent.topic)
        on_trial = record and (record.barred or sent.again or sent.key == record.key)
        if sent.identity in self._suspects or self._is_expected(sent, on_trial and record and record.costly):
            return Care.WITNESSED
        # The first of its size goes alone, so that if it must be divided, nothing has overtaken it.
        novel = sent.size > max(self._largest, _SMALLEST_LIMIT) and sent.identity not in self._strikes
        return Care.ALONE if on_trial or novel else Care.NONE

    def not_before(self, sent: Sent) -> float:
        """The age that the connection must have."""
        return self._suspects.get(sent.identity, 0)

    def taken(self, sent: Sent) -> None:
        self._largest = max(self._largest, sent.size)
        if len(self._taken) < _MOST_RECORDS:
            self._taken.add(sent.topic)
        if self._suspects or self._strikes:
            self._acquit(sent)
        if self._doubted and sent.size > self._doubted:
            self._doubted = None
        if (guess := self._guesses.get(sent.topic)) and guess[0] == sent.key:
            self._learn(self._guesses.pop(sent.topic)[1])
        if record := self._records.get(sent.topic):
            record.barred = False
            if sent.again or sent.key == record.key:
                del self._records[sent.topic]
                self._bad_devices.discard(sent.device)
                self._hurry(costly=record.costly)  # one change of the broker's may have mended them all

    def too_large(self, sent: Sent) -> Finding:
        """The broker says so."""
        if sent.size <= _SMALLEST_LIMIT:
            return self.refused(sent, "it is too large for the broker")
        self._largest = min(self._largest, sent.size - 1)
        self._acquit(sent)
        self._learn(min(self._lower(sent), self.limit or sent.size))
        return Finding.TOO_LARGE

    def refused(self, sent: Sent, reason: str, *, costly: bool = False) -> Finding:
        now, known = self._clock(), sent.topic in self._records
        if len(self._records) >= _MOST_RECORDS and not known:
            del self._records[next(iter(self._records))]
        record = self._records.setdefault(sent.topic, _Record(reason, costly))
        record.reason, record.costly = reason, costly
        if now >= record.due:
            first, longest = (5, 900) if costly else (1, 60)
            record.pause = min(max(first, 2 * record.pause), longest)
            record.due = now + record.pause
        if sent.again or (known and sent.key == record.key):
            # The fault may be this message's alone, so a new one gets a try too.
            record.due_for_new = now + record.pause / 2 * costly
        else:
            record.barred = known or sent.topic not in self._taken
            record.key, record.due_for_new = sent.key, math.inf
        for other in self._records.values() if costly else ():
            if other.costly and other is not record:  # together they cost no more than one
                other.due = max(other.due, now + record.pause / 2)
        self._guesses.pop(sent.topic, None)
        self._acquit(sent)
        return Finding.SET_ASIDE

    def indivisible(self, sent: Sent) -> str | None:
        """If it was a guess of ours that it does not fit, the broker refuses it as it is.

        Return the reason.
        """
        if sent.topic not in self._guesses:
            return None
        self.refused(
            sent, reason := "the broker does not take it, because of its size or its topic", costly=True
        )
        return reason

    def passed_over(self, sent: Sent, *, answered: bool) -> Finding:
        """It was put off or ignored, though a later message was taken.

        That can be the rate, but not always.
        """
        self._strikes[sent.identity] += 1
        if self._strikes[sent.identity] < (1 if self.knows(sent.topic) else _SILENCES):
            return Finding.UNSURE
        if answered:
            return self.refused(sent, "the broker keeps saying that a quota is used up")
        return self._convict(sent, "the broker does not answer it")

    def closed(
        self, unanswered: Collection[Sent], witnessed: bool, age: float, blamed: bool
    ) -> Finding | None:
        """The broker closed a connection of this age. None if nothing speaks against an ordinary outage.

        It is `blamed` on a message if the broker gave such a reason.
        """
        identities = {sent.identity for sent in unanswered}
        before, self._unanswered = self._unanswered, identities
        if witnessed:
            (sent,) = unanswered
            self._strikes[sent.identity] += 1
            record = self._records.get(sent.topic)
            if blamed or self._strikes[sent.identity] >= _CLOSES or self._is_expected(sent, record):
                return self._convict(sent, "the broker closes the connection when we send it")
            # A path that fails so long after each connection cannot then fail on the next try as well.
            self._suspects[sent.identity] = min(2 * age + 0.5, 5)
            return Finding.UNSURE
        self._largest = 0  # the broker may have been given another limit
        wary = blamed or any(record.costly for record in self._records.values())
        suspects = identities if wary else identities & before
        self._suspects = {each: self._suspects.get(each, 0) for each in suspects}
        return Finding.UNSURE if suspects else None

    def outage(self) -> None:
        """A broker that was away may have come back with other rules."""
        self._doubt_at, self._largest = -math.inf, 0
        self._unanswered.clear()
        self._suspects.clear()
        self._strikes.clear()
        self._hurry(costly=True)

    def reconnected(self) -> None:
        self._hurry(costly=False)

    def _is_expected(self, sent: Sent, on_trial: object) -> bool:
        """Whether what we already know would explain a close."""
        if on_trial or sent.topic in self._guesses or (self._doubted and sent.size > self._doubted):
            return True
        return sent.device in self._bad_devices and sent.topic not in self._taken

    def _convict(self, sent: Sent, reason: str) -> Finding:
        if self._doubted and sent.size > self._doubted:
            self._learn(self._doubted)
        elif (
            sent.size > max(self._largest, _SMALLEST_LIMIT)
            and sent.topic not in self._records
            and sent.device not in self._bad_devices
        ):
            self._guesses[sent.topic] = (sent.key, self._lower(sent))
        else:
            if sent.device and sent.topic not in self._taken:
                self._bad_devices.add(sent.device)
            return self.refused(sent, reason, costly=True)
        self._acquit(sent)
        return Finding.TOO_LARGE

    def _lower(self, sent: Sent) -> int:
        """Limits are mostly powers of two."""
        return max(1 << (sent.size - 1).bit_length() - 1, self._largest, _SMALLEST_LIMIT)

    def _learn(self, limit: int) -> None:
        self.limit, self._doubted, self._doubt_at = limit, None, self._clock() + self._doubt_after

    def _acquit(self, sent: Sent) -> None:
        self._suspects.pop(sent.identity, None)
        self._strikes.pop(sent.identity, None)
        self._unanswered.discard(sent.identity)

    def _hurry(self, *, costly: bool) -> None:
        for record in self._records.values():
            if record.costly == costly:
                record.due = min(record.due, self._clock())
