"""A queue in memory, for what is not journalled: results, retained messages, notices and subscriptions."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from enum import Enum, auto
from itertools import chain
from typing import Generic, TypeVar

from edge.outputs.delivery.message import Outcome
from edge.outputs.delivery.retry_queue import LOOK_EVERY, RetryQueue
from edge.storage.journal.entries import Stream
from edge.tasks import Wakeup

T = TypeVar("T", bound=Hashable)


class _Since(Enum):
    """What has happened to an item since it was sent."""

    NOTHING = auto()
    ADDED = auto()
    DISCARDED = auto()


class Outbox(Generic[T]):
    """An item is unsent, then sent, and then gone, unsent again or held. It is never on its way twice."""

    def __init__(self, retries: RetryQueue, wakeup: Wakeup, stream_of: Callable[[T], Stream]) -> None:
        self._retries = retries
        self._wakeup = wakeup
        self._stream_of = stream_of
        self._first: OrderedDict[T, bool] = OrderedDict()
        """Items that were returned or held, and go before the unsent. Each says whether it was held."""
        self._unsent: OrderedDict[T, bool] = OrderedDict()
        self._returned: list[T] = []
        """Those that have come back since the last `take`, and then move to the front in their order."""
        self._sent: dict[T, tuple[Stream, bool, _Since]] = {}
        self._held: dict[Stream, OrderedDict[T, None]] = {}
        self._look_at = 0.0

    def __iter__(self) -> Iterator[T]:
        """All that are not on their way, those that are held first."""
        return chain(self.held_items, self._first, self._unsent)

    def __len__(self) -> int:
        return len(self._first) + len(self._unsent) + sum(map(len, self._held.values()))

    @property
    def held_items(self) -> Iterator[T]:
        return (item for items in self._held.values() for item in items)

    @property
    def busy(self) -> bool:
        return bool(self._first or self._unsent or self._sent)

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        """In words for people: how many are held, and why."""
        return {
            kind if "/" in kind else f"{kind} of {device}": (len(items), self._retries.reason((device, kind)))
            for (device, kind), items in self._held.items()
        }

    def add(self, item: T) -> None:
        if item in self._sent:
            self._note(item, _Since.ADDED)
        elif item not in self._first and item not in self._held.get(self._stream_of(item), ()):
            self._unsent[item] = False
        self._wakeup.now()

    def discard(self, item: T) -> None:
        if item in self._sent:
            self._note(item, _Since.DISCARDED)
        self._first.pop(item, None)
        self._unsent.pop(item, None)
        if self._held and item in (held := self._held.get(stream := self._stream_of(item), ())):
            del self._held[stream][item]
            if not held:
                del self._held[stream]

    def clear(self) -> None:
        for item in [*self, *self._sent]:
            self.discard(item)

    def take(self) -> tuple[T, bool] | None:
        """The next item, and whether it was held."""
        while self._returned:
            if (item := self._returned.pop()) in self._first:
                self._first.move_to_end(item, last=False)
        if self._held:
            self._retry_held()
        while queue := self._first or self._unsent:
            item, held = queue.popitem(last=False)
            if not self._retries.why_paused(stream := self._stream_of(item), held):
                self._sent[item] = (stream, held, _Since.NOTHING)
                return item, held
            self._hold(stream, item)
        return None

    def done(self, item: T, outcome: Outcome) -> bool:
        """Return whether the broker has the item, and no newer form of it is to follow."""
        stream, held, since = self._sent.pop(item)
        if outcome is Outcome.DELIVERED and held:
            self._first.update((each, True) for each in self._held.pop(stream, ()))
        if since is _Since.DISCARDED:
            return False
        if outcome is Outcome.HELD:
            self._hold(stream, item)
            self._held[stream].move_to_end(item, last=False)
        elif outcome is Outcome.RETURNED or since is _Since.ADDED:
            self._first[item] = held and outcome is Outcome.RETURNED
            self._returned.append(item)
        return outcome is Outcome.DELIVERED and since is _Since.NOTHING

    def _note(self, item: T, since: _Since) -> None:
        self._sent[item] = (*self._sent[item][:2], since)

    def _hold(self, stream: Stream, item: T) -> None:
        self._held.setdefault(stream, OrderedDict())[item] = None
        self._wakeup.within(LOOK_EVERY)

    def _retry_held(self) -> None:
        """One of each stream, the newest first: a flood of bad ones must not keep a good one waiting."""
        if (now := asyncio.get_running_loop().time()) >= self._look_at:
            self._look_at = now + LOOK_EVERY
            trying = {stream for stream, _, _ in self._sent.values()} | set(map(self._stream_of, self._first))
            for stream, items in reversed(list(self._held.items())):
                if stream not in trying and not self._retries.why_paused(stream, True):
                    self._first[items.popitem()[0]] = True
                    if not items:
                        del self._held[stream]
        self._wakeup.at(self._look_at)
