"""The committed part of the journal: its file, as the loop sees it."""

import asyncio
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.database import Database, used_bytes
from edge.storage.errors import DiskFull
from edge.storage.journal import tables
from edge.storage.journal.capacity import Capacity
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry
from edge.storage.journal.ranges import Ranges
from edge.storage.journal.retention import Cleanup, Todo

FILE = "journal.db"


class Commit(NamedTuple):
    entries: list[Entry]
    upto: int
    """The id up to which these are all."""
    streams: tables.Streams
    notes: Mapping[str, str | None]
    cursors: list[Cursor]
    """Copies, since the database's thread must not see them change."""
    changed: Ranges
    """The ids at which the cursors have changed."""
    may_drop: bool


class Store:
    def __init__(self, directory: DataDir | None, max_size: int, state: JournalState) -> None:
        self.capacity = Capacity(max_size)
        self.database = Database(directory, FILE, tables.MIGRATIONS, self.capacity.pragmas(), state)
        self.todo = Todo()
        self.last_id = self.count = self.bytes = 0
        self.oldest: tuple[int, int] | None = None
        """The id and time of the oldest message."""
        self.recent: tuple[int, list[Entry]] = (0, [])
        """An id, and all committed messages above it, so that live data is not read back from the disk."""
        self.backlog_to = 0
        """The data up to this id is to be packed. It is 0 again when that is done."""
        self.lock = asyncio.Lock()
        """Held from a commit's start until the cursors know what it has dropped."""

    def load(self, db: sqlite3.Connection) -> tuple[tables.Streams, dict[str, str]]:
        streams, notes = tables.load(db)
        self.last_id = max((last for _, last in streams.values()), default=0)
        self.recent, self.count, after = (self.last_id, []), 0, 0
        while after < self.last_id:
            counts, after = tables.count(db, after, self.last_id)
            self.count += counts.total()
        self.bytes, self.oldest = used_bytes(db), tables.oldest(db)
        return streams, notes

    async def commit(self, commit: Commit, *, durable: bool) -> Cleanup:
        """Raises StorageError."""
        for span in commit.changed:
            self.todo.to_sweep.add(*span)
            self.todo.to_sweep_at_cap.add(*span)
        work = partial(self._commit, commit, backlog_to := self.backlog_to)
        try:
            cleanup, self.bytes, self.oldest = await self.database.run(partial(work, False), durable=durable)
        except DiskFull:
            cleanup, self.bytes, self.oldest = await self.database.run(partial(work, True), durable=durable)
        self.todo = cleanup.todo
        self.count += len(commit.entries) - cleanup.removed
        if self.backlog_to == backlog_to and not self.todo.unfinished:
            self.backlog_to = 0
        if commit.upto > self.last_id:
            self.recent, self.last_id = (self.last_id, commit.entries), commit.upto
        return cleanup

    def _commit(
        self, commit: Commit, backlog_to: int, was_full: bool, db: sqlite3.Connection
    ) -> tuple[Cleanup, int, tuple[int, int] | None]:
        if was_full:
            with suppress(sqlite3.OperationalError):  # the log then begins again, in the space that it has
                db.execute("PRAGMA wal_checkpoint").fetchall()
        if self.database.path:
            self.capacity.follow_disk(db, self.database.path, at_once=was_full)
        incoming = tables.size_of(commit.entries)
        cleanup = Cleanup(
            db, commit.cursors, self.todo.copy(), self.capacity, self.last_id, self.bytes, incoming
        )
        cleanup.sweep()
        if commit.may_drop and self.bytes + incoming > self.capacity.room:
            cleanup.make_room()
        elif backlog_to:
            cleanup.pack(backlog_to)
        tables.write(db, commit.entries, commit.streams, commit.notes)
        return cleanup, used_bytes(db), tables.oldest(db)
