"""A queue in memory, for what is not journalled: results, retained messages and subscriptions."""

import asyncio
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from edge.outputs.delivery.message import Refusal
from edge.tasks import Wakeup

T = TypeVar("T", bound=Hashable)

_LOOK_EVERY = 0.25


class Waiting(Generic[T]):
    """An item is unsent, then in flight, and then gone or refused.

    One that is refused comes again when due.
    """

    def __init__(self, wakeup: Wakeup) -> None:
        self.refused: dict[T, Refusal] = {}
        self._wakeup = wakeup
        self._unsent: OrderedDict[T, None] = OrderedDict()
        self._in_flight: dict[T, None] = {}
        self._look_at = 0.0

    def __len__(self) -> int:
        return len(self._unsent) + len(self._in_flight) + len(self.refused)

    @property
    def busy(self) -> bool:
        return bool(self._unsent or self._in_flight)

    def add(self, item: T) -> None:
        if item not in self.refused:
            self._unsent[item] = None
        self._wakeup.now()

    def discard(self, item: T) -> None:
        for place in (self._unsent, self._in_flight, self.refused):
            place.pop(item, None)

    def drop_oldest(self) -> None:
        self.discard(next(iter(self.refused or self._unsent or self._in_flight)))

    def clear(self) -> None:
        for place in (self._unsent, self._in_flight, self.refused):
            place.clear()

    def restart(self) -> None:
        """On a new connection, what was in flight goes first."""
        self._unsent = OrderedDict.fromkeys([*self._in_flight, *self._unsent])
        self._in_flight = {}

    def take(self) -> tuple[T, bool] | None:
        """The next item, and whether it was refused before."""
        if self.refused:
            self._look_at_refused()
        if not self._unsent:
            return None
        item, _ = self._unsent.popitem(last=False)
        self._in_flight[item] = None
        return item, self.refused.pop(item, None) is not None

    def done(self, item: T, refusal: Refusal | None) -> bool:
        """Return whether the broker has the item, and no newer form of it is to follow."""
        known = item in self._in_flight
        self._in_flight.pop(item, None)
        if refusal and known:
            self._unsent.pop(item, None)
            self.refused[item] = refusal
        return known and refusal is None and item not in self._unsent

    def _look_at_refused(self) -> None:
        if (now := asyncio.get_running_loop().time()) >= self._look_at:
            self._look_at = now + _LOOK_EVERY
            self._unsent.update((item, None) for item, refusal in self.refused.items() if refusal.is_due())
        self._wakeup.at(self._look_at)
