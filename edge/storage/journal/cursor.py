"""One output's position in the journal: what it has had, and what it has set aside. No I/O here."""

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
    uncounted: Ranges = field(default_factory=Ranges)
    """Ids that `waiting` leaves out until a recount has reached them."""
    rearranged_at: int = 0
    """The last id when `devices` changed. Reports up to it may follow the old filter, so we count again."""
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

    def forget_count(self, present: int) -> None:
        self.waiting, self.uncounted = 0, self.done.gaps(0, present)

    def note_delivery(self, entry: Entry) -> None:
        stream = entry.stream
        self.delivered[stream] = max(entry.id, self.delivered.get(stream, 0))

    def hold(self, number: int, stream: Stream) -> None:
        """Set aside a message that has just been added to `done`."""
        held = self.held.setdefault(stream, Held())
        held.count += 1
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
        devices = stored["devices"]
        cursor = cls(name, Ranges(stored["done"]), None if devices is None else frozenset(devices))
        for device, kind, ends, count, reason, delivered in stored["held"]:
            cursor.held[device, kind] = Held(Ranges(ends), count, reason)
            cursor.delivered[device, kind] = delivered
        return cursor
