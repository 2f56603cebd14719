"""The messages that the journal has numbered and the disk does not have yet. There is no I/O here."""

from bisect import bisect_right
from collections.abc import Callable
from operator import attrgetter

from edge.machine import machine
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.tables import Streams
from topics import messages

by_id = attrgetter("id")


class WriteBuffer:
    def __init__(self) -> None:
        self.epoch = ""
        self.last_id = 0
        self.entries: list[Entry] = []
        self.bytes = 0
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
        return entry

    def written(self, upto: int) -> None:
        del self.entries[: bisect_right(self.entries, upto, key=by_id)]
        self.bytes = sum(len(entry.payload) for entry in self.entries)

    def remove(self, unwanted: Callable[[Entry], bool]) -> list[Entry]:
        removed, entries, self.entries = list[Entry](), self.entries, []
        for entry in entries:
            (removed if unwanted(entry) else self.entries).append(entry)
        self.bytes -= sum(len(entry.payload) for entry in removed)
        return removed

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
