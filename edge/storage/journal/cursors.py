"""The cursors of all outputs, and their counts as messages come, are delivered, set aside or lost."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, ValuesView

from edge.state import MAIN
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.notes import Notes
from edge.storage.journal.ranges import LAST_ID, Ranges
from edge.storage.journal.retention import is_needed

log = logging.getLogger(__name__)

_NOTE = "output/"


class Cursors:
    def __init__(self, notes: Notes, on_change: Callable[[], None]) -> None:
        self._notes = notes
        self._on_change = on_change
        self._cursors: dict[str, Cursor] = {}
        self._changed_ids = Ranges()
        self._unsaved = False
        self._dropped_to = {"data": 0, "event": 0}
        """The cap takes the oldest of a kind first, so all up to these ids are gone."""

    def __getitem__(self, name: str) -> Cursor:
        return self._cursors[name]

    def values(self) -> ValuesView[Cursor]:
        return self._cursors.values()

    def load(self, present: int) -> None:
        """A journal of format 1 has no cursors: all that it holds is for `main`."""
        self._cursors = {MAIN: Cursor(MAIN)}
        for name in self._notes.under(_NOTE):
            self._cursors[name] = Cursor.restored(name, self._notes.get_json(_NOTE + name))
        for cursor in self.values():
            # A file that replaced a corrupt one may have got the cursors, and not yet the last id.
            self._unsaved |= cursor.done.touches(present, LAST_ID)
            cursor.done.remove(present, LAST_ID)
            for stream in list(cursor.held):
                cursor.release(stream, present, LAST_ID, 0)
            cursor.forget_count(present)

    def arrange(
        self,
        outputs: Mapping[str, Collection[str] | None],
        configured: Collection[str],
        stored: Collection[str],
        present: int,
    ) -> bool:
        """Give each output a cursor, a new one at the present. Return whether a recount is due."""
        removed = [self._cursors.pop(name) for name in list(self._cursors) if name not in outputs]
        for gone in removed:
            self._notes.set(_NOTE + gone.name, None)
            if count := gone.waiting + sum(held.count for held in gone.held.values()):
                log.warning(
                    "output %s is removed, and the %d messages that waited for it are given up",
                    gone.name,
                    count,
                )
        changed = bool(removed)
        for name, named in outputs.items():
            if new := name not in self._cursors:
                self._cursors[name] = Cursor(name, Ranges((0, present) if present else ()), frozenset())
            cursor = self._cursors[name]
            taken = {device for device in stored if cursor.takes(device)}
            # A device that was renamed or removed keeps its backlog.
            devices = None if named is None else frozenset(named) | taken.difference(configured)
            if devices != cursor.devices or new:
                cursor.devices, changed = devices, True
                cursor.rearranged_at = present
                cursor.held = {
                    stream: held for stream, held in cursor.held.items() if cursor.takes(stream[0])
                }
                cursor.forget_count(present)
                if lost := ", ".join(sorted(device for device in taken if not cursor.takes(device))):
                    log.warning(
                        "output %s no longer takes %s, so their waiting messages are given up", name, lost
                    )
        if changed:
            self._changed(0, LAST_ID)
        return changed

    def arrived(self, device: str) -> None:
        for cursor in self._cursors.values():
            if cursor.takes(device):
                cursor.waiting += 1
                cursor.arrived += 1

    def mark_delivered(self, cursor: Cursor, entry: Entry) -> None:
        """The broker has a message that was waiting."""
        self._finish(cursor, entry)
        cursor.note_delivery(entry)

    def skip(self, cursor: Cursor, after: int, upto: int) -> None:
        """There is nothing for this output in a span."""
        if not cursor.done.covers(after, upto):
            cursor.done.add(after, upto)
            self._changed(after, upto)

    def hold(self, cursor: Cursor, entry: Entry, reason: str) -> None:
        if self._finish(cursor, entry):
            cursor.hold(entry.id, entry.stream)
        if cursor.holds(entry.id, entry.stream):
            cursor.held[entry.stream].reason = reason

    def release(
        self, cursor: Cursor, stream: Stream, after: int, upto: int, entry: Entry | None = None
    ) -> None:
        """Nothing of a stream is held in this span any more. `entry` is its one message, if it had one."""
        cursor.release(stream, after, upto, entry is not None and cursor.holds(entry.id, stream))
        if entry:
            cursor.note_delivery(entry)
        self._changed(after, upto)

    def discard_held(self, cursor: Cursor) -> int:
        count = sum(held.count for held in cursor.held.values())
        for stream, held in list(cursor.held.items()):
            self.release(cursor, stream, held.ids.ends[0], held.ids.ends[-1])
        return count

    def drop_stored(self, dropped: Iterable[tuple[int, Stream]]) -> int:
        """These went at the cap. Return how many of them some output needed."""
        lost = 0
        for number, stream in dropped:
            lost += self._lose(number, stream, 0)
            self._dropped_to[stream[1]] = max(self._dropped_to[stream[1]], number)
        return lost

    def drop_unwritten(self, dropped: Iterable[tuple[int, Entry]]) -> int:
        """Likewise, from memory. Each comes with the id after which nothing is left before it."""
        lost = 0
        for after, entry in dropped:
            lost += self._lose(entry.id, entry.stream, after)
            for cursor in self.values():
                self.skip(cursor, after, entry.id)
        return lost

    def withdraw(self, entries: Iterable[Entry]) -> None:
        """These were never readable, and their PLC still has them."""
        for entry in entries:
            for cursor in self.values():
                self._finish(cursor, entry)

    def forget_upto(self, upto: int, present: int) -> None:
        """The file that held these was corrupt."""
        for cursor in self.values():
            cursor.held.clear()
            cursor.forget_count(present)
            self.skip(cursor, 0, upto)

    def snapshot(self) -> tuple[list[Cursor], Ranges]:
        """Put the cursors into the notes. Return copies of them, and the ids at which they have changed."""
        stored = {name: cursor.stored() for name, cursor in self._cursors.items()}
        for name in stored if self._unsaved else ():
            self._notes.set_json(_NOTE + name, stored[name], soon=False)
        changed, self._changed_ids, self._unsaved = self._changed_ids, Ranges(), False
        return [Cursor.restored(*each) for each in stored.items()], changed

    def _finish(self, cursor: Cursor, entry: Entry) -> bool:
        """Return whether the message was still waiting: the cap or a reload may have taken it."""
        number = entry.id
        if waited := number > self._dropped_to[entry.kind] and cursor.awaits(number, entry.device):
            cursor.waiting -= cursor.waiting > 0 and number not in cursor.uncounted
        cursor.done.add(number - 1, number)
        self._changed(number - 1, number)
        return waited

    def _lose(self, number: int, stream: Stream, after: int) -> bool:
        losers = [cursor for cursor in self.values() if is_needed([cursor], stream, number)]
        for cursor in losers:
            cursor.dropped += 1
            if cursor.awaits(number, stream[0]):
                cursor.waiting -= number not in cursor.uncounted
            else:
                cursor.release(stream, after, number, 1)
                self._changed(0, 0)
        return bool(losers)

    def _changed(self, after: int, upto: int) -> None:
        self._changed_ids.add(after, upto)
        if not self._unsaved:
            self._unsaved = True
            self._on_change()
