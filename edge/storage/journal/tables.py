"""The journal's tables, and the SQL on them. Everything here runs on the database's thread.

New messages are rows of `messages`. Once they are a backlog, the oldest data moves into `blocks`. So every
block is older than every row of data, and only events lie as rows among the blocks. A row's payload is
its JSON, or that in zlib's format.
"""

import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from sqlite3 import Connection

import orjson

from edge.storage.database import PAGE, used_bytes
from edge.storage.journal.cursor import Needs
from edge.storage.journal.entries import Block, Entry, Stream
from edge.storage.journal.ranges import Ranges

MIGRATIONS = (
    """
    CREATE TABLE messages (
        id INTEGER PRIMARY KEY, device TEXT NOT NULL, kind TEXT NOT NULL, ts INTEGER NOT NULL,
        payload BLOB NOT NULL
    );
    CREATE TABLE streams (
        device TEXT NOT NULL, kind TEXT NOT NULL, seq INTEGER NOT NULL, last_id INTEGER NOT NULL,
        PRIMARY KEY (device, kind)
    ) WITHOUT ROWID;
    CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL)
    """,
    """
    CREATE TABLE blocks (
        last_id INTEGER PRIMARY KEY, first_id INTEGER NOT NULL, first_ts INTEGER NOT NULL,
        counts BLOB NOT NULL, body BLOB NOT NULL
    )
    """,
)
LAST_ID = 2**62
_ROW_OVERHEAD = 64
_SQUEEZE_BELOW = 4 * PAGE
_READ_AHEAD, _MOST_ROWS = 256 * 1024, 2048

Streams = dict[Stream, tuple[int, int]]
"""For each stream: the last `seq`, and the id of the message that had it."""


@dataclass(frozen=True, slots=True)
class Commit:
    entries: Sequence[Entry]
    streams: Streams
    notes: Mapping[str, str | None]
    """None removes a note."""
    sweep: Ranges
    """Ids that an output has finished with."""
    needs: Needs
    room: int
    block_size: int


@dataclass(slots=True)
class Census:
    """What a transaction changed, and how it left the journal."""

    added: int = 0
    """Net of deletions."""
    dropped: list[tuple[int, Stream]] = field(default_factory=list)
    bytes: int = 0
    oldest: tuple[int, int] | None = None
    """The id and time of the oldest message."""


class Tables:
    def __init__(self) -> None:
        self._packed_to = 0
        """No row up to this id is data, so a search for data need not walk past old events."""

    def load(self, db: Connection) -> tuple[Streams, dict[str, str], Census]:
        rows = db.execute("SELECT * FROM streams")
        streams = {(device, kind): (seq, last) for device, kind, seq, last in rows}
        census = Census(self.count(db, Ranges((0, LAST_ID))).total())
        return streams, dict(db.execute("SELECT * FROM notes")), _survey(db, census)

    def commit(self, db: Connection, commit: Commit) -> Census:
        """Delete what nobody needs, make room by packing or else by dropping the oldest, and add the new."""
        census = Census(len(commit.entries))
        for span in commit.sweep:
            for passed in commit.needs.passed(*span):
                census.added -= _sweep(db, *passed, commit.needs)
        needed = sum(len(entry.payload) + _ROW_OVERHEAD for entry in commit.entries) * 5 // 4
        while needed and (excess := used_bytes(db) + needed - commit.room) > 0:
            if entries := self.unpacked(db, LAST_ID, commit.block_size):
                census.added -= replace(db, entries, *packed(entries, commit.needs))
            elif dropped := self._drop_oldest(db, excess, commit.needs):
                census.dropped += dropped
                census.added -= len(dropped)
            else:
                break
        new = commit.entries if needed > _SQUEEZE_BELOW else list(map(_squeezed, commit.entries))
        for start in range(0, len(new), 100):  # few statements, since each waits for the GIL
            rows = new[start : start + 100]
            places = ",".join(["(?,?,?,?,?)"] * len(rows))
            db.execute(f"INSERT INTO messages VALUES {places}", [each for row in rows for each in row])
        streams = [(*stream, *ends) for stream, ends in commit.streams.items()]
        db.executemany("REPLACE INTO streams VALUES (?,?,?,?)", streams)
        write_notes(db, commit.notes)
        return _survey(db, census)

    def read(self, db: Connection, after: int, upto: int, stream: Stream | None) -> tuple[list[Entry], int]:
        """The oldest messages of a span, and the id up to which these are all."""
        entries: list[Entry] = []
        query = "SELECT * FROM blocks WHERE last_id > ? ORDER BY last_id LIMIT 1"
        if (row := db.execute(query, (after,)).fetchone()) and (block := Block._make(row)).first_id <= upto:
            upto = min(upto, block.last_id)
            if stream is None or (stream[1] == "data" and stream[0] in orjson.loads(block.counts)):
                entries = [each for each in _unpack(block) if after < each.id <= upto]
                entries = [each for each in entries if stream in (None, each.stream)]
        only = " AND device = ? AND kind = ?" if stream else ""
        rows, full = _rows(db, f"id > ? AND id <= ?{only}", (after, upto, *(stream or ())), _READ_AHEAD)
        upto = rows[-1].id if full else upto
        return sorted(rows + [each for each in entries if each.id <= upto]) if entries else rows, upto

    def count(self, db: Connection, ids: Ranges) -> Counter[Stream]:
        counts: Counter[Stream] = Counter()
        for after, upto in ids:
            query = "SELECT device, kind, count(*) FROM messages WHERE id > ? AND id <= ? GROUP BY 1, 2"
            counts.update({(device, kind): n for device, kind, n in db.execute(query, (after, upto))})
            for last, first, devices in _blocks_touching(db, after, upto):
                if after < first and last <= upto:
                    counts.update({(device, "data"): n for device, n in orjson.loads(devices).items()})
                else:
                    counts.update(
                        each.stream for each in _unpack(_block(db, last)) if after < each.id <= upto
                    )
        return counts

    def unpacked(self, db: Connection, upto: int, size: int) -> list[Entry]:
        """The oldest rows of data, if there are enough to fill a block."""
        entries, full = _rows(db, "id > ? AND id <= ? AND kind = 'data'", (self._packed_to, upto), size)
        if entries and not db.in_transaction:  # or a rollback could bring older rows back
            self._packed_to = entries[0].id - 1
        return entries if full else []

    def _drop_oldest(self, db: Connection, size: int, needs: Needs) -> list[tuple[int, Stream]]:
        """An output loses events only when it has no data left, since a PLC cannot give them again."""
        size, block = max(size, PAGE), db.execute("SELECT * FROM blocks ORDER BY last_id LIMIT 1").fetchone()
        rows = partial(_rows, db, "id > ? AND kind = ?", size=size)
        data = _unpack(Block._make(block)) if block else rows((self._packed_to, "data"))[0]
        events = takewhile(
            lambda each: not data or needs.would_rather_lose(each, data), rows((0, "event"))[0]
        )
        if not (doomed := list(events) or data):
            return []
        if block and doomed is data:
            db.execute("DELETE FROM blocks WHERE last_id = ?", block[:1])
        else:
            span = (doomed[0].id, doomed[-1].id, doomed[0].kind)
            db.execute("DELETE FROM messages WHERE id >= ? AND id <= ? AND kind = ?", span)
        return [(each.id, each.stream) for each in doomed]


def packed(entries: Sequence[Entry], needs: Needs) -> tuple[Block | None, int]:
    """The block of those that are still needed, and how many are not. It uses no database."""
    kept = [entry for entry in entries if needs(entry.id, entry.stream)]
    return Block.of(kept) if kept else None, len(entries) - len(kept)


def replace(db: Connection, entries: Sequence[Entry], block: Block | None, left_out: int) -> int:
    """Put a block in the place of its rows, unless some have gone meanwhile.

    Return how many fewer there are.
    """
    rows, span = "messages WHERE id >= ? AND id <= ? AND kind = 'data'", (entries[0].id, entries[-1].id)
    if db.execute(f"SELECT count(*) FROM {rows}", span).fetchone()[0] != len(entries):
        return 0
    db.execute(f"DELETE FROM {rows}", span)
    if block:
        db.execute("INSERT INTO blocks VALUES (?,?,?,?,?)", block)
    return left_out


def swap(db: Connection, entries: Sequence[Entry], block: Block | None, left_out: int) -> Census:
    """`replace`, as a transaction of its own."""
    return _survey(db, Census(-replace(db, entries, block, left_out)))


def write_notes(db: Connection, notes: Mapping[str, str | None]) -> None:
    for key, value in notes.items():
        if value is None:
            db.execute("DELETE FROM notes WHERE key = ?", (key,))
        else:
            db.execute("REPLACE INTO notes VALUES (?,?)", (key, value))


def _sweep(db: Connection, after: int, upto: int, needs: Needs) -> int:
    """Delete what is not held from a span that no output is waiting for, and return how many that were."""
    if needs.held_among(after, upto):
        rows = db.execute("SELECT id, device, kind FROM messages WHERE id > ? AND id <= ?", (after, upto))
        unneeded = [(number,) for number, device, kind in rows if not needs(number, (device, kind))]
        removed = db.executemany("DELETE FROM messages WHERE id = ?", unneeded).rowcount
    else:
        removed = db.execute("DELETE FROM messages WHERE id > ? AND id <= ?", (after, upto)).rowcount
    for last, first, counts in _blocks_touching(db, after, upto):
        if not needs.passed(first - 1, last).covers(first - 1, last):
            continue
        block, left_out = None, sum(orjson.loads(counts).values())
        if needs.held_among(first - 1, last):
            entries = _unpack(_block(db, last))
            if all(needs(each.id, each.stream) for each in entries):
                continue
            block, left_out = packed(entries, needs)
        db.execute("DELETE FROM blocks WHERE last_id = ?", (last,))
        if block:
            db.execute("INSERT INTO blocks VALUES (?,?,?,?,?)", block)
        removed += left_out
    return removed


def _rows(db: Connection, where: str, values: Sequence[object], size: int) -> tuple[list[Entry], bool]:
    """The first rows that fit, and whether there may be more."""
    entries: list[Entry] = []
    for row in (cursor := db.execute(f"SELECT * FROM messages WHERE {where} ORDER BY id", values)):
        entries.append(_unsqueezed(Entry._make(row)))
        if (size := size - len(entries[-1].payload)) <= 0 or len(entries) == _MOST_ROWS:
            cursor.close()
            return entries, True
    return entries, False


def _squeezed(entry: Entry) -> Entry:
    """A small commit then fits one page, which halves what a memory card has to write."""
    squeezer = zlib.compressobj(1, zlib.DEFLATED, 10, 4)
    payload = squeezer.compress(entry.payload) + squeezer.flush()
    return entry._replace(payload=payload) if len(payload) < len(entry.payload) else entry


def _unsqueezed(entry: Entry) -> Entry:
    if entry.payload.startswith(b"{"):
        return entry
    with _as_corruption():
        return entry._replace(payload=zlib.decompress(entry.payload))


def _blocks_touching(db: Connection, after: int, upto: int) -> list[tuple[int, int, bytes]]:
    found = []
    query = "SELECT last_id, first_id, counts FROM blocks WHERE last_id > ? ORDER BY last_id"
    for row in (cursor := db.execute(query, (after,))):
        if row[1] > upto:
            break
        found.append(row)
    cursor.close()
    return found


def _block(db: Connection, last_id: int) -> Block:
    return Block._make(db.execute("SELECT * FROM blocks WHERE last_id = ?", (last_id,)).fetchone())


def _unpack(block: Block) -> list[Entry]:
    with _as_corruption():
        return block.entries()


@contextmanager
def _as_corruption() -> Iterator[None]:
    try:
        yield
    except zlib.error as error:  # SQLite checks no content, so tell it what it would have said
        corrupt = sqlite3.DatabaseError(f"stored messages are damaged: {error}")
        corrupt.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise corrupt from error


def _survey(db: Connection, census: Census) -> Census:
    oldest = (
        db.execute("SELECT id, ts FROM messages ORDER BY id LIMIT 1").fetchone(),
        db.execute("SELECT first_id, first_ts FROM blocks ORDER BY last_id LIMIT 1").fetchone(),
    )
    census.bytes, census.oldest = used_bytes(db), min(filter(None, oldest), default=None)
    return census
