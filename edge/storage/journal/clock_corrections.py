"""Messages that were made while the clock could not be right, and their true times once it is."""

from edge import clock
from edge.storage.journal.entries import Entry
from edge.storage.journal.notes import Notes
from edge.storage.journal.ranges import Ranges
from edge.units import now_ms
from topics import messages

_NOTE = "clock.corrections"
_MOST_SPANS = 1000


class ClockCorrections:
    """The journal keeps such a message as it is, and corrects it whenever it is read.

    Only this run's can be corrected, by the monotonic clock. One that an output has been offered never is,
    since a repeat must equal its original.
    """

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._unresolved: list[tuple[int, Ranges]] = []
        """For each offset that the clock had, the messages that were made under it and not yet offered."""
        self._corrections: list[tuple[int, Ranges]] = []

    def load(self) -> None:
        self._corrections = [(step, Ranges(ends)) for step, ends in self._notes.get_json(_NOTE) or ()]

    def made(self, number: int) -> None:
        if not self._unresolved or clock.step_since(self._unresolved[-1][0]):
            self._unresolved.append((clock.offset_ms(), Ranges()))
        self._unresolved[-1][1].add(number - 1, number)

    def resolve(self) -> None:
        """If the clock can be right by now, fix the corrections."""
        if self._unresolved and clock.is_plausible(now_ms()):
            steps = [(clock.step_since(offset), ids) for offset, ids in self._unresolved]
            self._corrections += [(step, ids) for step, ids in steps if step and ids]
            self._unresolved = []
            self._store()

    def true(self, entry: Entry, *, offered: bool = False) -> Entry:
        if clock.is_plausible(entry.ts):
            return entry
        self.resolve()
        for _, ids in self._unresolved if offered else ():
            ids.remove(entry.id - 1, entry.id)
            del ids.ends[: -2 * _MOST_SPANS]
        if (ts := self.true_time(entry.id, entry.ts)) == entry.ts:
            return entry
        return entry._replace(ts=ts, payload=messages.restamped(entry.payload, ts=ts))

    def true_time(self, number: int, ts: int) -> int:
        return ts + next((step for step, ids in self._corrections if number in ids), 0)

    def forget_before(self, oldest: int) -> None:
        if self._corrections and self._corrections[-1][1].ends[-1] < oldest:
            self._corrections = []
            self._store()

    def _store(self) -> None:
        self._notes.set_json(_NOTE, [(step, ids.ends) for step, ids in self._corrections])
