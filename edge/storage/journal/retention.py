"""Which messages stay. `is_needed` decides that, and `Cleanup` acts on it within each commit."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, takewhile
from sqlite3 import Connection
from typing import NamedTuple

from edge.storage.database import PAGE, used_bytes
from edge.storage.journal import tables
from edge.storage.journal.blocks import Block
from edge.storage.journal.capacity import Capacity
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.ranges import LAST_ID, Ranges
from edge.storage.journal.tables import Header

_ROWS_PER_BLOCK = 4096  # looking at so many rows counts as much work as packing a block
_ROWS_PER_QUERY = 128


def is_needed(cursors: Iterable[Cursor], stream: Stream | None, number: int, last: int = 0) -> bool:
    """Whether an output waits for this message, or holds it.

    With `last`, whether that may be so for any id up to there. With no stream, for a message of any stream.
    """
    after, upto = number - 1, last or number
    for cursor in cursors:
        if not cursor.done.covers(after, upto) and (stream is None or cursor.takes(stream[0])):
            return True
        for each in cursor.held if stream is None else (stream,):
            if each in cursor.held and cursor.held[each].ids.touches(after, upto):
                return True
    return False


def needed(cursors: Sequence[Cursor], entries: Iterable[Entry]) -> list[Entry]:
    return [entry for entry in entries if is_needed(cursors, entry.stream, entry.id)]


class _Row(NamedTuple):
    size: int
    logged: int
    """What deleting it adds to SQLite's log: its page, if that keeps other rows. Pages may be half empty."""


def _rows_where(
    headers: Iterable[Header], wanted: Callable[[int, Stream], bool]
) -> Iterator[tuple[int, _Row]]:
    beside = 0
    for number, device, kind, size in headers:
        if wanted(number, (device, kind)):
            yield number, _Row(size, min(2 * (beside + size), PAGE) if beside else 0)
            beside = 0
        else:
            beside += size


@dataclass(slots=True)
class Todo:
    """The cleanup that one commit leaves to the next. A start knows nothing, so it looks at everything."""

    to_sweep: Ranges = field(default_factory=lambda: Ranges((0, LAST_ID)))
    """Ids at which a cursor has changed. They are looked at if every cursor has passed them."""
    to_sweep_at_cap: Ranges = field(default_factory=lambda: Ranges((0, LAST_ID)))
    """The same ids, passed or not. Deleting between rows that stay costs writes, so it waits for the cap."""
    scanned_to: int = 0
    unpacked: dict[int, _Row] = field(default_factory=dict)
    """Each row of data up to `scanned_to`, so that no search passes an event twice."""
    unfinished: bool = False

    def copy(self) -> "Todo":
        sweeps = Ranges(self.to_sweep.ends), Ranges(self.to_sweep_at_cap.ends)
        return Todo(*sweeps, self.scanned_to, dict(self.unpacked))


@dataclass(slots=True)
class Cleanup:
    """One commit's share of deleting and packing. Each step returns its work in bytes, or None at the end.

    That bounds the time. The space is bounded too, since SQLite's log must hold each page that they change.
    """

    db: Connection
    cursors: Sequence[Cursor]
    todo: Todo
    capacity: Capacity
    last_id: int
    """Of what was stored before this commit."""
    stored: int
    """The bytes in use before this commit."""
    incoming: int
    """The bytes that this commit adds. The work allowed grows with them, so that it keeps up."""
    removed: int = 0
    dropped: list[tuple[int, Stream]] = field(default_factory=list)
    ratio: float | None = None
    """Of packed to plain size, in the last block that was made."""
    _log_left: float = 0

    def sweep(self) -> None:
        for cursor in self.cursors:
            for gap in cursor.done.gaps(0, self.last_id):
                self.todo.to_sweep.remove(*gap)
        self._repeat(partial(self._sweep, self.todo.to_sweep, at_cap=False))

    def pack(self, upto: int) -> bool:
        return self._repeat(partial(self._pack, min(upto, self.last_id)))

    def make_room(self) -> None:
        """Delete what nobody needs, then pack, and drop only when neither has anything left to save."""
        if self._excess(room := self.capacity.room) > 0:
            sweep = partial(self._sweep, self.todo.to_sweep_at_cap, at_cap=True)
            swept = self._repeat(sweep, blocks=1 + len(self.cursors))  # each may be within a block
            packed = self._repeat(lambda: self._pack(self.last_id) if self._excess(room) > 0 else None)
            self._drop_to(room if swept and packed else self.capacity.ceiling)

    def _drop_to(self, limit: float) -> None:
        self._repeat(partial(self._drop, limit))
        if self._log_left <= 0:  # the data lies between events, so dropping it frees too few pages
            self._repeat(self._drop_events)

    def _repeat(self, step: Callable[[], int | None], blocks: int = 1) -> bool:
        """Return whether the steps came to their end."""
        allowed = blocks * self.capacity.block_size + 2 * self.incoming
        self._log_left = self.capacity.cleanup_size
        while allowed > 0 and self._log_left > 0:
            if (work := step()) is None:
                return True
            allowed -= work + self._looking_at(_ROWS_PER_QUERY)
        self.todo.unfinished = True
        return False

    def _looking_at(self, rows: int) -> int:
        return self.capacity.block_size * rows // _ROWS_PER_BLOCK

    def _excess(self, limit: float) -> float:
        return used_bytes(self.db) + self.incoming - limit

    def _sweep(self, ids: Ranges, *, at_cap: bool) -> int | None:
        if not (ends := ids.within(0, self.last_id).ends):
            return None
        block, upto = tables.first_block(self.db, ends[0], ends[-1])
        is_small = self.stored <= self.capacity.block_size + 2 * self.incoming  # as with only live data
        if is_small and not block and not is_needed(self.cursors, None, ends[0] + 1, upto):
            self.removed += tables.delete_span(self.db, ends[0], upto)
            ids.remove(0, upto)
            return None
        rows, upto = tables.headers(self.db, ends[0], upto)
        unneeded, work, most = [], 0, self.capacity.block_size
        for number, row in _rows_where(
            rows, lambda n, stream: n in ids and not is_needed(self.cursors, stream, n)
        ):
            unneeded.append(number)
            self._log_left -= row.logged
            if (work := work + row.size) >= most or self._log_left <= 0:
                upto = number
                break
        if unneeded:
            self.removed += tables.delete_rows(self.db, unneeded)
        reached = block and ids.touches(block.first_id - 1, min(upto, block.last_id))
        ids.remove(0, upto)
        if block and reached:
            work += self._sweep_block(block, at_cap)
        return work + self._looking_at(len(rows))

    def _sweep_block(self, block: Block, at_cap: bool) -> int:
        streams, span = block.streams(), (block.first_id - 1, block.last_id)
        if not any(is_needed(self.cursors, stream, block.first_id, block.last_id) for stream in streams):
            self.removed += tables.delete_block(self.db, block)
            return 0
        if not at_cap and not all(cursor.done.covers(*span) for cursor in self.cursors):
            return 0  # an output is on its way through it, and it would be packed again at each commit
        behind = [cursor for cursor in self.cursors if not cursor.done.touches(*span)]
        if all(is_needed(behind, stream, block.first_id) for stream in streams):
            return 0
        entries = tables.unpack(self.db, block)
        if len(kept := needed(self.cursors, entries)) < len(entries):
            self.removed += tables.delete_block(self.db, block)
            self._add_block(kept)
        return self.capacity.block_size

    def _pack(self, upto: int) -> int | None:
        todo, size = self.todo, self.capacity.block_size
        if (
            todo.scanned_to < upto
            and len(todo.unpacked) < tables.MOST_ROWS
            and sum(row.size for row in todo.unpacked.values()) < size
        ):
            rows, todo.scanned_to = tables.headers(self.db, todo.scanned_to, upto)
            todo.unpacked.update(_rows_where(rows, lambda _, stream: stream[1] == "data"))
            return self._looking_at(len(rows))
        entries, full = self._oldest_rows(size)
        if not full:
            return None if todo.scanned_to >= upto else 0
        self._delete_rows(entries)
        self._add_block(needed(self.cursors, entries))
        return min(size, tables.size_of(entries))

    def _oldest_rows(self, size: int) -> tuple[list[Entry], bool]:
        """The rows of data that fill `size`, or as many as one step may delete. And whether they do."""
        rows = self.todo.unpacked
        while True:
            count = bisect_left(list(accumulate(row.logged for row in rows.values())), self._log_left) + 1
            ids, is_cut = list(rows)[:count], count < len(rows)
            entries, full = tables.rows_among(self.db, ids, size)
            sizes = {entry.id: len(entry.payload) for entry in entries}
            for number in ids[: bisect_right(ids, entries[-1].id)] if full else ids:
                if number in sizes:
                    rows[number] = _Row(sizes[number], rows[number].logged)
                else:  # it has been deleted since it was scanned
                    del rows[number]
            if entries or not is_cut:
                return entries, full or is_cut

    def _delete_rows(self, entries: Sequence[Entry]) -> None:
        self.removed += tables.delete_rows(self.db, (entry.id for entry in entries))
        self._log_left -= sum(
            row.logged for entry in entries if (row := self.todo.unpacked.pop(entry.id, None))
        )

    def _add_block(self, entries: list[Entry]) -> None:
        if entries:
            tables.insert_block(self.db, block := Block.of(entries))
            self.removed -= len(entries)
            self._log_left -= len(block.body) + PAGE
            self.ratio = (len(block.body) + len(block.counts)) / sum(len(each.payload) for each in entries)

    def _drop(self, limit: float) -> int | None:
        """The oldest data, since a PLC cannot give an event again. But see `_put_data_first`."""
        if not (size := self._to_drop(limit)):
            return None
        block, _ = tables.first_block(self.db, 0, LAST_ID)
        data = tables.unpack(self.db, block) if block else self._oldest_rows(size)[0]
        events = self._oldest_events(size)
        put_first = partial(_put_data_first, mostly_events=not block or self._is_mostly_events(block))
        guards = put_first(self.cursors, events[0]) if events else []
        doomed = list(takewhile(lambda each: not needed(guards, [each]), data))
        if block and doomed == data:
            self.removed += tables.delete_block(self.db, block)
        else:
            if block or not doomed:
                waiting = [cursor for cursor in self.cursors if needed([cursor], data)]
                doomed = list(takewhile(lambda each: not data or put_first(waiting, each), events))
            self._delete_rows(doomed)
        return self._count_dropped(doomed)

    def _drop_events(self) -> int | None:
        """The last resort, before the disk runs out."""
        size = self._to_drop(self.capacity.ceiling)
        self._delete_rows(doomed := self._oldest_events(size) if size else [])
        return self._count_dropped(doomed)

    def _to_drop(self, limit: float) -> int:
        """The bytes for one step."""
        excess = self._excess(limit)
        return int(min(max(excess, PAGE), self.capacity.block_size)) if excess > 0 else 0

    def _oldest_events(self, size: int) -> list[Entry]:
        rows, _ = tables.headers(self.db, 0, self.todo.scanned_to, "event")
        return tables.rows_among(self.db, (row[0] for row in rows), size)[0]

    def _count_dropped(self, doomed: Sequence[Entry]) -> int | None:
        self.dropped += [(each.id, each.stream) for each in doomed]
        return min(self.capacity.block_size, tables.size_of(doomed)) if doomed else None

    def _is_mostly_events(self, oldest: Block) -> bool:
        """An estimate, which takes the later blocks to be like the oldest."""
        blocks = (self.last_id - oldest.first_id + 1) / (oldest.last_id - oldest.first_id + 1)
        return blocks * tables.block_bytes(self.db, oldest) < used_bytes(self.db) / 2


def _put_data_first(cursors: Sequence[Cursor], event: Entry, mostly_events: bool) -> list[Cursor]:
    """The outputs whose data outlasts this event, because they do not need the event.

    One that does not take the event's device may be the one whose backlog fills the journal.
    """
    return [
        cursor
        for cursor in cursors
        if (mostly_events or cursor.takes(event.device)) and not needed([cursor], [event])
    ]
