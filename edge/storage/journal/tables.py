"""The journal's tables, and the SQL on them. Everything here runs on the database's thread.

New messages are rows of `messages`. Once they are a backlog, the oldest data moves into `blocks`. So every
block is older than every row of data, and only events lie as rows among the blocks. A row's payload is
its JSON, or that in zlib's format.

Each statement, and each row that it returns, waits for the GIL. So lists go in and come out as JSON.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from sqlite3 import Connection

import orjson

from edge.storage.database import PAGE, corruption
from edge.storage.journal.blocks import Block
from edge.storage.journal.entries import Entry, Stream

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
MOST_ROWS = 2048
_WINDOW = 512  # rows
_ROW_OVERHEAD = 64
_COMPRESS_BELOW = 4 * PAGE
_READ_AHEAD = 256 * 1024
_AMONG = "id IN (SELECT value FROM json_each(?))"

Streams = dict[Stream, tuple[int, int]]
"""For each stream: the last `seq`, and the id of the message that had it."""
Header = tuple[int, str, str, int]
"""A row's id, device, kind and size."""


def load(db: Connection) -> tuple[Streams, dict[str, str]]:
    streams = {(device, kind): (seq, last) for device, kind, seq, last in db.execute("SELECT * FROM streams")}
    return streams, dict(db.execute("SELECT * FROM notes"))


def size_of(entries: Sequence[Entry]) -> int:
    """About what they take as rows."""
    return sum(len(entry.payload) + _ROW_OVERHEAD for entry in entries) * 5 // 4


def write(
    db: Connection, entries: Sequence[Entry], streams: Streams, notes: Mapping[str, str | None]
) -> None:
    """A note of None is removed. It may be repeated, as a stop does with a commit that it has interrupted."""
    if size_of(entries) <= _COMPRESS_BELOW:
        entries = list(map(_compressed, entries))
    for start in range(0, len(entries), 100):
        rows = entries[start : start + 100]
        values = ",".join(["(?,?,?,?,?)"] * len(rows))
        db.execute(f"REPLACE INTO messages VALUES {values}", [each for row in rows for each in row])
    db.executemany("REPLACE INTO streams VALUES (?,?,?,?)", [(*key, *ends) for key, ends in streams.items()])
    for key, value in notes.items():
        if value is None:
            db.execute("DELETE FROM notes WHERE key = ?", (key,))
        else:
            db.execute("REPLACE INTO notes VALUES (?,?)", (key, value))


def oldest(db: Connection) -> tuple[int, int] | None:
    """The id and time of the oldest message."""
    found: tuple[int, int] | None = db.execute(
        "SELECT * FROM (SELECT id, ts FROM messages ORDER BY id LIMIT 1) UNION ALL "
        "SELECT * FROM (SELECT first_id, first_ts FROM blocks ORDER BY last_id LIMIT 1) ORDER BY 1 LIMIT 1"
    ).fetchone()
    return found


def read(db: Connection, after: int, upto: int, stream: Stream | None) -> tuple[list[Entry], int]:
    """The oldest messages of a span, and the id up to which these are all."""
    block, upto = first_block(db, after, upto)
    if stream:
        found, upto = headers(db, after, upto)
        rows, full = rows_among(db, [row[0] for row in found if row[1:3] == stream], _READ_AHEAD)
    else:
        rows, full = _rows(db, "id > ? AND id <= ?", (after, upto), _READ_AHEAD)
    upto = rows[-1].id if full else upto
    if block and (stream is None or stream in block.streams()):
        rows += [
            each for each in unpack(db, block) if after < each.id <= upto and stream in (None, each.stream)
        ]
    return sorted(rows), upto


def count(db: Connection, after: int, upto: int) -> tuple[Counter[Stream], int]:
    """Like `read`, but only how many each stream has."""
    block, upto = first_block(db, after, upto)
    rows, upto = headers(db, after, upto)
    counts = Counter(row[1:3] for row in rows)
    if block and after < block.first_id and block.last_id <= upto:
        counts.update(block.streams())
    elif block:
        counts.update(each.stream for each in unpack(db, block) if after < each.id <= upto)
    return counts, upto


def headers(db: Connection, after: int, upto: int, kind: str | None = None) -> tuple[list[Header], int]:
    """Of the first rows of a span, and the id up to which these are all."""
    (text,) = db.execute(
        f"SELECT json_group_array(json_array(id, device, kind, size + {_ROW_OVERHEAD})) FROM ("
        "SELECT id, device, kind, length(payload) AS size FROM messages "
        f"WHERE id > ? AND id <= ? AND kind = coalesce(?, kind) ORDER BY id LIMIT {_WINDOW})",
        (after, upto, kind),
    ).fetchone()
    rows: list[Header] = sorted(map(tuple, orjson.loads(text)))
    return rows, rows[-1][0] if len(rows) == _WINDOW else upto


def rows_among(db: Connection, ids: Iterable[int], size: int) -> tuple[list[Entry], bool]:
    """The first of these rows that fill `size`, and whether they do."""
    return _rows(db, _AMONG, (str(list(ids)),), size)


def delete_rows(db: Connection, ids: Iterable[int]) -> int:
    return db.execute(f"DELETE FROM messages WHERE {_AMONG}", (str(list(ids)),)).rowcount


def delete_span(db: Connection, after: int, upto: int) -> int:
    return db.execute("DELETE FROM messages WHERE id > ? AND id <= ?", (after, upto)).rowcount


def first_block(db: Connection, after: int, upto: int) -> tuple[Block | None, int]:
    """The first that reaches into a span, without its body, and the id up to which there is no other."""
    query = "SELECT last_id, first_id, first_ts, counts, x'' FROM blocks WHERE last_id > ? ORDER BY 1 LIMIT 1"
    if (row := db.execute(query, (after,)).fetchone()) and (block := Block._make(row)).first_id <= upto:
        return block, min(upto, block.last_id)
    return None, upto


def block_bytes(db: Connection, block: Block) -> int:
    return int(db.execute("SELECT length(body) FROM blocks WHERE last_id = ?", block[:1]).fetchone()[0])


def unpack(db: Connection, block: Block) -> list[Entry]:
    with _as_corruption():
        return Block._make(
            db.execute("SELECT * FROM blocks WHERE last_id = ?", block[:1]).fetchone()
        ).entries()


def insert_block(db: Connection, block: Block) -> None:
    db.execute("INSERT INTO blocks VALUES (?,?,?,?,?)", block)


def delete_block(db: Connection, block: Block) -> int:
    db.execute("DELETE FROM blocks WHERE last_id = ?", block[:1])
    return sum(block.streams().values())


def _rows(db: Connection, where: str, values: Sequence[object], size: int) -> tuple[list[Entry], bool]:
    entries: list[Entry] = []
    with closing(db.execute(f"SELECT * FROM messages WHERE {where} ORDER BY id", values)) as rows:
        for row in rows:
            entries.append(_decompressed(Entry._make(row)))
            if (size := size - len(entries[-1].payload)) <= 0 or len(entries) == MOST_ROWS:
                return entries, True
    return entries, False


def _compressed(entry: Entry) -> Entry:
    """A small commit then fits one page, which halves what a memory card has to write."""
    compressor = zlib.compressobj(1, zlib.DEFLATED, 10, 4)
    payload = compressor.compress(entry.payload) + compressor.flush()
    return entry._replace(payload=payload) if len(payload) < len(entry.payload) else entry


def _decompressed(entry: Entry) -> Entry:
    if entry.payload.startswith(b"{"):
        return entry
    with _as_corruption():
        return entry._replace(payload=zlib.decompress(entry.payload))


@contextmanager
def _as_corruption() -> Iterator[None]:
    try:
        yield
    except zlib.error as error:  # SQLite checks no content
        raise corruption(f"stored messages are damaged: {error}") from error
