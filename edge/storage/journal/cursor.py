"""Each output's place in the one journal: what it has had, and what it has set aside. No I/O here."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.ranges import Ranges

_MOST_SPANS = 500


@dataclass(slots=True)
class Held:
    """The messages of one stream that an output has set aside: all of that stream that `ids` spans."""

    ids: Ranges = field(default_factory=Ranges)
    count: int = 0
    """For people. Only `ids` decides what is kept."""
    reason: str = ""


@dataclass(slots=True, eq=False)
class Cursor:
    """A message that the output takes is waiting until its id is in `done`. After that it may be held."""

    name: str
    done: Ranges = field(default_factory=Ranges)
    devices: frozenset[str] | None = None
    """None for all."""
    held: dict[Stream, Held] = field(default_factory=dict)
    delivered: dict[Stream, int] = field(default_factory=dict)
    """The highest id of each stream that the broker has."""
    waiting: int = 0
    dropped: int = 0
    arrived: int = 0
    """How many messages have come for it in this run."""
    lingers: float = 0
    """Seconds for which delivered messages stay on purpose. They are no backlog, and are not packed."""

    def takes(self, device: str) -> bool:
        return self.devices is None or device in self.devices

    def awaits(self, number: int, device: str) -> bool:
        return number not in self.done and self.takes(device)

    def holds(self, number: int, stream: Stream) -> bool:
        return stream in self.held and number in self.held[stream].ids

    def needs(self, number: int, stream: Stream) -> bool:
        return self.awaits(number, stream[0]) or self.holds(number, stream)

    def hold(self, number: int, stream: Stream, reason: str) -> None:
        held = self.held.setdefault(stream, Held())
        held.reason = reason
        if number in held.ids:
            return
        held.count += 1
        self.done.add(number - 1, number)
        # One span serves for a stream that is refused for days, whatever the other streams do meanwhile.
        earlier = held.ids.within(0, number).ends
        unbroken = (
            earlier and self.delivered.get(stream, 0) < earlier[-1] and self.done.covers(earlier[-1], number)
        )
        held.ids.add(earlier[-1] if unbroken else number - 1, number)
        if len(held.ids.ends) > 2 * _MOST_SPANS:  # at worst, this repeats messages that the broker has
            del held.ids.ends[1:3]

    def release(self, stream: Stream, after: int, upto: int, count: int) -> None:
        """The `count` messages that were held in this span are delivered or gone."""
        if held := self.held.get(stream):
            held.ids.remove(after, upto)
            held.count = max(held.count - count, 0)
            if not held.ids:
                del self.held[stream]

    def stored(self) -> dict[str, Any]:
        return {
            "done": self.done.ends,
            "devices": None if self.devices is None else sorted(self.devices),
            "held": [
                [*stream, held.ids.ends, held.count, held.reason, self.delivered.get(stream, 0)]
                for stream, held in self.held.items()
            ],
        }

    @classmethod
    def restored(cls, name: str, stored: dict[str, Any]) -> "Cursor":
        """A copy, which shares nothing with the place that was stored."""
        devices = stored["devices"]
        place = cls(name, Ranges(stored["done"]), None if devices is None else frozenset(devices))
        for device, kind, ends, count, reason, delivered in stored["held"]:
            place.held[device, kind] = Held(Ranges(ends), count, reason)
            place.delivered[device, kind] = delivered
        return place


class Needs:
    """What the outputs need at one moment, for the database's thread, which must not see it change."""

    def __init__(self, places: Iterable[Cursor]) -> None:
        self._places = [Cursor.restored(place.name, place.stored()) for place in places]

    def __call__(self, number: int, stream: Stream) -> bool:
        return any(place.needs(number, stream) for place in self._places)

    def passed(self, after: int, upto: int) -> Ranges:
        """The ids of a span that no output is waiting for."""
        passed = Ranges((after, upto))
        for place in self._places:
            for gap in place.done.gaps(after, upto):
                passed.remove(*gap)
        return passed

    def would_rather_lose(self, event: Entry, data: Sequence[Entry]) -> bool:
        """Whether some output has had the event, and still needs some of the data."""
        return any(
            place.takes(event.device)
            and not place.needs(event.id, event.stream)
            and any(place.needs(each.id, each.stream) for each in data)
            for place in self._places
        )

    def held_among(self, after: int, upto: int) -> bool:
        return any(held.ids.touches(after, upto) for held in self._held())

    def _held(self) -> Iterator[Held]:
        return (held for place in self._places for held in place.held.values())


def devices_for(
    place: Cursor, named: Collection[str] | None, configured: Collection[str], stored: Iterable[str]
) -> frozenset[str] | None:
    """What an output takes after a reload. A device that was renamed or removed keeps its backlog."""
    if named is None:
        return None
    return frozenset(named) | {
        device for device in stored if place.takes(device) and device not in configured
    }
