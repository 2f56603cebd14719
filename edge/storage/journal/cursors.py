"""The places of all outputs, and the bookkeeping as messages come, are delivered, set aside or lost."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, ValuesView

from edge.state import MAIN
from edge.storage.journal.cursor import Cursor, Needs, devices_for
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.notes import Notes
from edge.storage.journal.ranges import Ranges
from edge.storage.journal.tables import LAST_ID

log = logging.getLogger(__name__)

_NOTE = "output/"


class Cursors:
    def __init__(self, notes: Notes, on_change: Callable[[], None]) -> None:
        self._notes = notes
        self._on_change = on_change
        self._places: dict[str, Cursor] = {}
        self._changed: set[Cursor] = set()
        self._sweep = Ranges()
        self._dropped_to = {"data": 0, "event": 0}
        """The cap takes the oldest of a kind first, so all up to these ids are gone."""

    def __getitem__(self, name: str) -> Cursor:
        return self._places[name]

    def values(self) -> ValuesView[Cursor]:
        return self._places.values()

    def load(self) -> None:
        """A journal of format 1 has no places: all that it holds is for `main`."""
        self._places = {MAIN: Cursor(MAIN)}
        for name in self._notes.under(_NOTE):
            self._places[name] = Cursor.restored(name, self._notes.get_json(_NOTE + name))

    def arrange(
        self,
        outputs: Mapping[str, Collection[str] | None],
        configured: Collection[str],
        stored: Collection[str],
        present: int,
    ) -> bool:
        """Give each output a place, a new one at the present.

        Return whether the counts must be made again.
        """
        changed = False
        for name in self._places.keys() - outputs.keys():
            gone, changed = self._places.pop(name), True
            self._changed.discard(gone)
            self._notes.set(_NOTE + name, None)
            if count := gone.waiting + sum(held.count for held in gone.held.values()):
                log.warning(
                    "output %s is removed, and the %d messages that waited for it are given up", name, count
                )
        for name, named in outputs.items():
            if new := name not in self._places:
                self._places[name] = Cursor(name, Ranges((0, present) if present else ()), frozenset())
            place = self._places[name]
            if (devices := devices_for(place, named, configured, stored)) != place.devices or new:
                taken = [device for device in stored if place.takes(device)]
                place.devices, changed = devices, True
                if lost := sorted(device for device in taken if not place.takes(device)):
                    log.warning(
                        "output %s no longer takes %s, so their waiting messages are given up",
                        name,
                        ", ".join(lost),
                    )
                for stream in [stream for stream in place.held if not place.takes(stream[0])]:
                    del place.held[stream]
                self._touch(place, 0, 0)
        if changed:
            self._sweep.add(0, LAST_ID)
            self._on_change()
        return changed

    def arrived(self, device: str) -> None:
        for place in self._places.values():
            if place.takes(device):
                place.waiting += 1
                place.arrived += 1

    def settle(self, place: Cursor, entry: Entry) -> None:
        """The broker has a message that was waiting."""
        place.waiting -= self._counts(place, entry)
        place.done.add(entry.id - 1, entry.id)
        self._delivered(place, entry)
        self._touch(place, entry.id - 1, entry.id)

    def skip(self, place: Cursor, after: int, upto: int) -> None:
        """There is nothing for this output in a span."""
        if not place.done.covers(after, upto):
            place.done.add(after, upto)
            self._touch(place, after, upto)

    def hold(self, place: Cursor, entry: Entry, reason: str) -> None:
        if entry.id > self._dropped_to[entry.kind]:
            place.waiting -= self._counts(place, entry)
            place.hold(entry.id, entry.stream, reason)
        place.done.add(entry.id - 1, entry.id)
        self._touch(place, 0, 0)

    def release(
        self, place: Cursor, stream: Stream, after: int, upto: int, entry: Entry | None = None
    ) -> None:
        """Nothing of a stream is held in this span any more. `entry` is its one message, if it had one."""
        place.release(stream, after, upto, entry is not None)
        if entry:
            self._delivered(place, entry)
        self._touch(place, after, upto)

    def discard_held(self, place: Cursor) -> int:
        count = sum(held.count for held in place.held.values())
        for stream, held in list(place.held.items()):
            self.release(place, stream, held.ids.ends[0], held.ids.ends[-1])
        return count

    def lose(self, dropped: Iterable[tuple[int, Stream]]) -> int:
        """These went at the cap. Return how many of them some output needed."""
        lost = 0
        for number, stream in dropped:
            lost += self._lose(number, stream, 0)
            self._dropped_to[stream[1]] = max(self._dropped_to[stream[1]], number)
        return lost

    def withdraw(self, entries: Iterable[Entry], *, lost: bool = False) -> int:
        """These never reached the disk, and are gone from memory. Return how many some output needed."""
        count = 0
        for entry in entries:
            count += lost and self._lose(entry.id, entry.stream, entry.id - 1)
            for place in self._places.values():
                place.waiting -= not lost and place.awaits(entry.id, entry.device)
                self.skip(place, entry.id - 1, entry.id)
        return count

    def forget_upto(self, upto: int) -> None:
        """The file that held these was corrupt."""
        for place in self._places.values():
            place.held.clear()
            self.skip(place, 0, upto)

    def take_changes(self) -> tuple[Ranges, Needs]:
        """Put the places into the notes. Return the ids that may have become unneeded, and what is needed."""
        while self._changed:
            place = self._changed.pop()
            self._notes.set_json(_NOTE + place.name, place.stored(), soon=False)
        sweep, self._sweep = self._sweep, Ranges()
        return sweep, self.needs()

    def needs(self) -> Needs:
        return Needs(self._places.values())

    def not_swept(self, sweep: Ranges) -> None:
        for span in sweep:
            self._sweep.add(*span)

    def _counts(self, place: Cursor, entry: Entry) -> bool:
        return entry.id > self._dropped_to[entry.kind] and place.awaits(entry.id, entry.device)

    def _delivered(self, place: Cursor, entry: Entry) -> None:
        place.delivered[entry.stream] = max(entry.id, place.delivered.get(entry.stream, 0))

    def _lose(self, number: int, stream: Stream, after: int) -> bool:
        needing = [place for place in self._places.values() if place.needs(number, stream)]
        for place in needing:
            place.dropped += 1
            if place.holds(number, stream):
                place.release(stream, after, number, 1)
                self._touch(place, 0, 0)
            else:
                place.waiting -= 1
        return bool(needing)

    def _touch(self, place: Cursor, after: int, upto: int) -> None:
        if self._places.get(place.name) is place:  # a removed output may still be saying goodbye
            self._changed.add(place)
            self._sweep.add(after, upto)
            self._on_change()
