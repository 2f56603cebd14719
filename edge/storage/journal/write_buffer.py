"""The messages that the journal has numbered and the disk does not have yet. There is no I/O here."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge.machine import machine
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream, by_id
from edge.storage.journal.retention import is_needed
from edge.storage.journal.tables import Streams
from edge.unit_memory import Fact, UnitMemory
from topics import messages


class Handover(NamedTuple):
    """Messages that a PLC is waiting to hear about, and the facts that changed with them, as they were."""

    ids: range
    memory: UnitMemory
    before: dict[str, Fact | None]
    note: dict[str, str | None]
    """The memory as it was afterwards, which must be in the same commit as the messages."""


class WriteBuffer:
    def __init__(self) -> None:
        self.epoch = ""
        self.last_id = 0
        self.entries: list[Entry] = []
        self.bytes = 0
        self.appended_bytes = 0
        self.handovers: list[Handover] = []
        self.streams: Streams = {}
        self.changed_streams: set[Stream] = set()

    def seq(self, stream: Stream) -> int:
        return self.streams.get(stream, (0, 0))[0]

    def append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> Entry:
        seq = self.seq(stream := (device, kind)) + 1
        entry = Entry(self.last_id + 1, device, kind, ts, encode(self.epoch, seq))
        self.last_id = entry.id
        self.streams[stream] = (seq, entry.id)
        self.changed_streams.add(stream)
        self.entries.append(entry)
        self.bytes += len(entry.payload)
        self.appended_bytes += len(entry.payload)
        return entry

    def oldest(self, size: float) -> list[Entry]:
        """As many as fill `size`, and the rest of a handover that they end in."""
        if self.bytes <= size:
            return self.entries.copy()
        last = _filling(self.entries, size)[-1].id
        last = next((each.ids[-1] for each in self.handovers if last in each.ids), last)
        return self.entries[: bisect_right(self.entries, last, key=by_id)]

    def handovers_upto(self, upto: int) -> list[Handover]:
        return [each for each in self.handovers if each.ids.stop - 1 <= upto]

    def id_before(self, number: int) -> int | None:
        index = bisect_right(self.entries, number - 1, key=by_id)
        return self.entries[index - 1].id if index else None

    def written(self, upto: int, handovers: int) -> None:
        count = bisect_right(self.entries, upto, key=by_id)
        self.bytes -= sum(len(entry.payload) for entry in self.entries[:count])
        del self.entries[:count], self.handovers[:handovers]

    def sweep(self, cursors: Sequence[Cursor]) -> None:
        self._remove(lambda entry: not is_needed(cursors, entry.stream, entry.id))

    def drop(self, down_to: int) -> list[Entry]:
        """The oldest data, and then events. The newest message stays, and so do handovers."""
        kept = {self.last_id}.union(*(each.ids for each in self.handovers))
        in_turn = sorted(
            (each for each in self.entries if each.id not in kept), key=lambda each: each.kind == "event"
        )
        doomed = {each.id for each in _filling(in_turn, self.bytes - down_to)}
        return self._remove(lambda entry: entry.id in doomed)

    def undo_handovers(self) -> list[Entry]:
        undone, self.handovers = self.handovers, []
        for _, memory, before, _ in reversed(undone):
            for key, old in before.items():
                memory.set(key, old and old.value, owed=old.owed if old else None)
        return self._remove(lambda entry: any(entry.id in each.ids for each in undone))

    def begin_epoch(self, after: int) -> None:
        """Count every stream from 1 again, from the messages after this id, which have not been offered."""
        self.epoch = machine().token(4)
        self.streams = {stream: (0, last) for stream, (_, last) in self.streams.items()}
        self.changed_streams = set(self.streams)
        for index, entry in enumerate(self.entries):
            if entry.id <= after:
                continue
            seq = self.seq(entry.stream) + 1
            self.streams[entry.stream] = (seq, entry.id)
            payload = messages.restamped(entry.payload, epoch=self.epoch, seq=seq)
            self.entries[index] = entry._replace(payload=payload)
            self.bytes += len(payload) - len(entry.payload)

    def _remove(self, unwanted: Callable[[Entry], bool]) -> list[Entry]:
        removed, entries, self.entries = list[Entry](), self.entries, []
        for entry in entries:
            (removed if unwanted(entry) else self.entries).append(entry)
        self.bytes -= sum(len(entry.payload) for entry in removed)
        return removed


def _filling(entries: list[Entry], size: float) -> list[Entry]:
    for count, entry in enumerate(entries):
        if size <= 0:
            return entries[:count]
        size -= len(entry.payload)
    return entries.copy()
