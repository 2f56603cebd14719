"""The command ids of the last day, so that none runs twice, even across a crash."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from sqlite3 import Connection
from typing import Any

import orjson

from edge import clock
from edge.logs import Throttle
from edge.machine import machine
from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.database import PAGE, Database, used_bytes
from edge.storage.errors import DiskFull
from edge.units import now_ms
from topics.commands import Command

log = logging.getLogger(__name__)

MIGRATIONS = (
    """
    CREATE TABLE commands (
        device TEXT NOT NULL, id TEXT NOT NULL, ts INTEGER NOT NULL, fingerprint BLOB NOT NULL, result BLOB,
        UNIQUE (device, id)
    );
    CREATE INDEX commands_by_age ON commands (ts)
    """,
)
# A short log, which fits the headroom that the journal leaves on a small disk.
_PRAGMAS = "PRAGMA wal_autocheckpoint=32; PRAGMA journal_size_limit=262144;"
MOST_IDS = 1_000_000
MOST_BYTES = 256 * 2**20
_WHOLE_RESULTS_UNTIL = 32 * 2**20  # in a fuller file, a long result is kept without its values
_LONG_RESULT = 512
_LEAST_FREE = 256 * 1024
_DAY = 24 * 3600 * 1000
_PRUNE_EVERY = 60 * 1000

Key = tuple[str, str]


@dataclass(frozen=True, slots=True)
class Claim:
    fingerprint: bytes
    result: bytes | None
    """None if the command was taken on and its end never recorded."""


def key_of(command: Command) -> Key:
    """The id as JSON, so that 1 and "1" are two."""
    return command.device, orjson.dumps(command.id).decode()


class Ledger:
    def __init__(self, directory: DataDir | None, state: JournalState) -> None:
        self.database = Database(directory, "commands.db", MIGRATIONS, _PRAGMAS, state)
        self._offset = clock.offset_ms()
        self._pruned = 0
        self._throttle = Throttle(log)

    async def close(self) -> None:
        await self.database.close()

    async def update(
        self,
        claim: Sequence[Command] = (),
        record: Sequence[tuple[Command, Mapping[str, Any]]] = (),
        release: Sequence[Command] = (),
    ) -> list[Claim | None]:
        """Record results, forget ids that never ran, and note the intent to run others. Raises StorageError.

        All is flushed to the disk. For each command of `claim` it returns what was there before.
        """

        def work(db: Connection) -> list[Claim | None]:
            self._follow_clock(db)
            self._prune(db)
            db.executemany("DELETE FROM commands WHERE device = ? AND id = ?", map(key_of, release))
            whole = not record or used_bytes(db) < _WHOLE_RESULTS_UNTIL
            rows = [(_stored(result, whole), *key_of(command)) for command, result in record]
            db.executemany("UPDATE commands SET result = ? WHERE device = ? AND id = ?", rows)
            if claim and self._would_fill_disk(db):
                db.commit()
                raise DiskFull(f"{self.database.path}: the disk has no room for more command ids")
            return [_claim(db, command) for command in claim]

        return await self.database.run(work, durable=True)

    def _free_bytes(self) -> int:
        path = self.database.path
        return machine().free_bytes(path.parent) if path else MOST_BYTES

    def _would_fill_disk(self, db: Connection) -> bool:
        """On a full disk SQLite cannot even delete, so neither this file nor the journal would recover."""
        reusable: int = db.execute("PRAGMA freelist_count").fetchone()[0] * PAGE
        return self._free_bytes() + reusable < _LEAST_FREE < used_bytes(db)

    def _follow_clock(self, db: Connection) -> None:
        """An id keeps its age when the clock is set. One from the old clock's future had the right time."""
        if step := clock.step_since(self._offset):
            db.execute("UPDATE commands SET ts = ts + ? WHERE ts <= ?", (step, now_ms() - step + 1000))
            db.commit()
            self._offset += step

    def _prune(self, db: Connection) -> None:
        if abs((now := now_ms()) - self._pruned) >= _PRUNE_EVERY:
            self._pruned = now
            if clock.is_plausible(now):  # nobody can tell how old an id from a run with no time is
                db.execute("UPDATE commands SET ts = ? WHERE ts < ?", (now, clock.EARLIEST_MS))
            # Each row may put a page or two into the log, which must fit the disk.
            most = max(16, self._free_bytes() // (4 * PAGE))
            expired = "DELETE FROM commands WHERE rowid IN (SELECT rowid FROM commands WHERE ts < ? LIMIT ?)"
            while db.execute(expired, (now - _DAY, most)).rowcount == most:
                db.commit()
            db.execute(
                "DELETE FROM commands WHERE rowid <= (SELECT max(rowid) FROM commands) - ?", (MOST_IDS,)
            )
        oldest = "DELETE FROM commands WHERE rowid IN (SELECT rowid FROM commands ORDER BY rowid LIMIT 256)"
        while used_bytes(db) > MOST_BYTES and db.execute(oldest).rowcount:
            self._throttle.log("full", "commands.db is full, so ids are forgotten before they are a day old")


def _stored(result: Mapping[str, Any], whole: bool) -> bytes:
    text = orjson.dumps(result)
    if whole or len(text) <= _LONG_RESULT:
        return text
    return orjson.dumps({key: value for key, value in result.items() if key not in ("values", "errors")})


def _claim(db: Connection, command: Command) -> Claim | None:
    key = key_of(command)
    if row := db.execute(
        "SELECT fingerprint, result FROM commands WHERE device = ? AND id = ?", key
    ).fetchone():
        return Claim(*row)
    db.execute("INSERT INTO commands VALUES (?, ?, ?, ?, NULL)", (*key, now_ms(), command.fingerprint))
    return None
