"""The command ids of the last day, so that none runs twice, even across a crash."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection

import orjson

from edge.state import JournalState
from edge.storage.database import Database
from edge.units import now_ms
from topics.commands import Command

MIGRATIONS = (
    """
    CREATE TABLE commands (
        device TEXT NOT NULL, id TEXT NOT NULL, ts INTEGER NOT NULL, fingerprint BLOB NOT NULL, result BLOB,
        UNIQUE (device, id)
    );
    CREATE INDEX commands_by_age ON commands (ts)
    """,
)
MOST_IDS = 1_000_000
_DAY = 24 * 3600 * 1000
_PRUNE_EVERY = 60 * 1000


@dataclass(frozen=True, slots=True)
class Claim:
    fingerprint: bytes
    result: bytes | None
    """None if the command was taken on and its end never recorded."""


class Ledger:
    """Every method raises StorageError."""

    def __init__(self, directory: Path | None, state: JournalState) -> None:
        path = directory and directory / "commands.db"
        self._database = Database(path, MIGRATIONS, "PRAGMA synchronous=FULL; PRAGMA cache_size=-512;", state)
        self._pruned = 0

    async def open(self) -> None:
        await self._database.run(self._prune)

    async def close(self) -> None:
        await self._database.close()

    async def claim(self, commands: Sequence[Command]) -> list[Claim | None]:
        """Record the intent to run each, flushed to the disk. Where its id is known, give that entry."""

        def claim_all(db: Connection) -> list[Claim | None]:
            self._prune(db)
            return [_claim(db, command) for command in commands]

        return await self._database.run(claim_all)

    async def record(self, results: Sequence[tuple[Command, bytes]]) -> None:
        rows = [(result, command.device, key_of(command)) for command, result in results]
        update = "UPDATE commands SET result = ? WHERE device = ? AND id = ?"
        await self._database.run(lambda db: db.executemany(update, rows).close())

    def _prune(self, db: Connection) -> None:
        if abs((now := now_ms()) - self._pruned) >= _PRUNE_EVERY:
            self._pruned = now
            db.execute("DELETE FROM commands WHERE ts < ?", (now - _DAY,))
            db.execute(
                "DELETE FROM commands WHERE rowid <= (SELECT max(rowid) FROM commands) - ?", (MOST_IDS,)
            )


def key_of(command: Command) -> str:
    """As JSON, so that 1 and "1" are two ids."""
    return orjson.dumps(command.id).decode()


def _claim(db: Connection, command: Command) -> Claim | None:
    key = (command.device, key_of(command))
    if row := db.execute(
        "SELECT fingerprint, result FROM commands WHERE device = ? AND id = ?", key
    ).fetchone():
        return Claim(*row)
    db.execute("INSERT INTO commands VALUES (?, ?, ?, ?, NULL)", (*key, now_ms(), command.fingerprint))
    return None
