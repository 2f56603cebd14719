"""The journal's tables, and the SQL on them. Everything here runs on the database's thread."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from sqlite3 import Connection
from typing import NamedTuple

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
)
PAGE = 4096
_ROW_OVERHEAD = 64


class Entry(NamedTuple):
    id: int
    device: str
    kind: str
    """`data` or `event`: the last level of its JSON topic."""
    ts: int
    payload: bytes
    """The JSON message, whatever the format in which it will be published."""


Streams = dict[tuple[str, str], tuple[int, int]]
"""For each device and kind: the last `seq`, and the id of the message that had it."""


@dataclass(frozen=True, slots=True)
class Census:
    added: int
    """Net of deletions."""
    dropped: int
    bytes: int
    oldest: tuple[int, int] | None
    """The id and time of the oldest message."""
    events_upto: int
    """Up to this id no data is left to drop, so the next commit need not look there."""


def load(db: Connection) -> tuple[Streams, dict[str, str], Census]:
    streams = {(device, kind): (seq, last) for device, kind, seq, last in db.execute("SELECT * FROM streams")}
    (count,) = db.execute("SELECT count(*) FROM messages").fetchone()
    return streams, dict(db.execute("SELECT * FROM notes")), _census(db, count, 0)


def commit(
    db: Connection,
    records: Sequence[Entry],
    settled: Sequence[int],
    streams: Streams,
    notes: Mapping[str, str],
    room: int,
    events_upto: int,
) -> Census:
    """Delete what the broker has, drop the oldest until `records` fit in `room` bytes, and add them."""
    removed = sum(
        db.execute("DELETE FROM messages WHERE id BETWEEN ? AND ?", run).rowcount for run in _runs(settled)
    )
    needed = sum(len(record.payload) + _ROW_OVERHEAD for record in records) * 5 // 4
    dropped = 0
    while records and (excess := _used(db) + needed - room) > 0:
        count, events_upto = _drop_oldest(db, excess, events_upto)
        if not count:
            break
        dropped += count
    for start in range(0, len(records), 100):  # few statements, since each waits its turn for the GIL
        rows = records[start : start + 100]
        places = ",".join(["(?,?,?,?,?)"] * len(rows))
        db.execute(f"INSERT INTO messages VALUES {places}", [field for row in rows for field in row])
    db.executemany("REPLACE INTO streams VALUES (?,?,?,?)", [(*key, *ends) for key, ends in streams.items()])
    db.executemany("REPLACE INTO notes VALUES (?,?)", notes.items())
    return _census(db, len(records) - removed - dropped, dropped, events_upto)


def sync(db: Connection) -> None:
    """Flush what is committed to the disk, which a checkpoint does even where commits do not."""
    db.execute("PRAGMA wal_checkpoint(FULL)").close()


def read(db: Connection, after: int, upto: int, most_bytes: int) -> list[Entry]:
    records: list[Entry] = []
    query = "SELECT * FROM messages WHERE id > ? AND id <= ? ORDER BY id LIMIT 512"
    for row in (cursor := db.execute(query, (after, upto))):
        records.append(Entry._make(row))
        if (most_bytes := most_bytes - len(row[-1])) <= 0:
            break
    cursor.close()
    return records


def _runs(ids: Sequence[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    for each in sorted(ids):
        if runs and each <= runs[-1][1] + 1:
            runs[-1][1] = each
        else:
            runs.append([each, each])
    return runs


def _drop_oldest(db: Connection, size: int, events_upto: int) -> tuple[int, int]:
    """Events go only when no data is left: the PLC has forgotten them, and they cannot be read again."""
    for after, kind in ((events_upto, "data"), (0, "event")):
        query = "SELECT id, length(payload) FROM messages WHERE id > ? AND kind = ? ORDER BY id LIMIT 512"
        if rows := db.execute(query, (after, kind)).fetchall():
            sizes = list(accumulate(length for _, length in rows))
            last = rows[min(bisect_left(sizes, max(size, PAGE)), len(rows) - 1)][0]
            delete = "DELETE FROM messages WHERE id > ? AND id <= ? AND kind = ?"
            return db.execute(delete, (after, last, kind)).rowcount, max(events_upto, last)
    return 0, events_upto


def _used(db: Connection) -> int:
    (pages,), (free,) = (db.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "freelist_count"))
    return int(pages - free) * PAGE


def _census(db: Connection, added: int, dropped: int, events_upto: int = 0) -> Census:
    oldest = db.execute("SELECT id, ts FROM messages ORDER BY id LIMIT 1").fetchone()
    return Census(added, dropped, _used(db), oldest, events_upto)
