"""A SQLite file under `data_dir`: versioned, used from one thread of its own, and set aside if corrupt."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from edge.machine import machine
from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.errors import DiskFull, StorageError, Unusable
from edge.storage.wal import checkpoint_on_full_disk

log = logging.getLogger(__name__)

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

PAGE = 4096
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def corruption(reason: str) -> sqlite3.DatabaseError:
    """What SQLite would have raised, for damage that we find ourselves."""
    error = sqlite3.DatabaseError(reason)
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def used_bytes(db: sqlite3.Connection) -> int:
    query = "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count"
    return int(db.execute(query).fetchone()[0]) * PAGE


class Database:
    def __init__(
        self,
        directory: DataDir | None,
        name: str,
        migrations: Sequence[str],
        pragmas: str,
        state: JournalState,
    ) -> None:
        """`migrations[n]` takes format n to n + 1, so their count is the version. No directory: memory."""
        self.path = directory.path / name if directory else None
        self.generation = 0
        """Rises when the file is set aside and all its content is gone."""
        self.busy_since: float | None = None
        """On the monotonic clock, while the thread is at work."""
        self._directory = directory
        self._migrations = migrations
        self._pragmas = pragmas
        self._state = state
        self._connection: sqlite3.Connection | None = None
        self._writable = False
        self._durable: bool | None = None
        self._unflushed = False
        self._checked = False
        self._thread = ThreadPoolExecutor(1, "sqlite")
        self._context = copy_context()  # a thread inherits none, and `machine()` is in it

    async def run(self, work: Work[T], *, durable: bool = False) -> T:
        """Run `work` as one transaction, even if the caller is cancelled. Raises StorageError.

        If `durable`, it and all before it are safe from a power cut on return.
        """
        return await self._in_thread(self._write, work, durable)

    async def read(self, work: Work[T]) -> T:
        """Works on a disk that takes nothing, and leaves a file of an older format as it is."""
        return await self._in_thread(self._read, work)

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._close)
        self._thread.shutdown()

    async def _in_thread(self, call: Callable[..., T], *arguments: object) -> T:
        def timed() -> T:
            self.busy_since = machine().monotonic()
            try:
                return call(*arguments)
            except (sqlite3.Error, OSError) as error:
                full = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
                raise (DiskFull if full else StorageError)(f"{self.path or 'memory'}: {error}") from error
            finally:
                self.busy_since = None

        loop = asyncio.get_running_loop()
        return await asyncio.shield(loop.run_in_executor(self._thread, self._context.copy().run, timed))

    def _write(self, work: Work[T], durable: bool) -> T:
        def transaction() -> T:
            db = self._connection_to_write()
            if durable is not self._durable:
                db.execute(f"PRAGMA synchronous={'FULL' if durable else 'NORMAL'}")
                self._durable = durable
            changes = db.total_changes
            with db:
                result = work(db)
                if durable and self._unflushed and db.total_changes == changes:
                    # SQLite flushes the earlier commits only with one that writes a page.
                    db.execute(f"PRAGMA user_version={len(self._migrations)}")
            self._unflushed = not durable
            return result

        return self._surviving_corruption(transaction)

    def _read(self, work: Work[T]) -> T:
        if self._writable:
            return self._surviving_corruption(lambda: work(self._connection_to_write()))
        self._connection = self._connection or self._open_to_read()
        return work(self._connection)

    def _connection_to_write(self) -> sqlite3.Connection:
        if self._connection is None or not self._writable:
            self._close()
            self._connection, self._writable, self._durable = self._open(), True, None
        return self._connection

    def _surviving_corruption(self, transaction: Callable[[], T]) -> T:
        try:
            return transaction()
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _CORRUPT:
                raise
            self._set_aside(error)
        return transaction()

    def _open(self) -> sqlite3.Connection:
        if self._directory:
            self._directory.claim()
        if self.path and self.path.exists():
            # From the header first: even opening and closing a database can rewrite it.
            with self.path.open("rb") as file:
                header = file.read(64)
            if header.startswith(b"SQLite format 3\0"):
                self._check_version(int.from_bytes(header[60:64]))
                if not self._checked:
                    checkpoint_on_full_disk(self.path)
        elif self.path:
            self.path.touch(0o600)  # SQLite would let everyone read it. Its log gets the same mode
        connection = machine().open_database(self.path or ":memory:")
        try:
            version = self._version(connection)
            if (
                not self._checked
                and (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok"
            ):
                raise corruption(verdict)
            self._checked = True
            connection.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA secure_delete=OFF; PRAGMA cache_size=-512;"
                f"PRAGMA temp_store=MEMORY; {self._pragmas}"
            )
            for number, script in enumerate(self._migrations[version:], version + 1):
                connection.executescript(f"BEGIN; {script}; PRAGMA user_version={number}; COMMIT;")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # so that the header tells the version
        except BaseException:
            connection.close()
            raise
        return connection

    def _open_to_read(self) -> sqlite3.Connection:
        """Tables that an older format lacks are made in memory. That serves while migrations only add."""
        address = ":memory:"
        if self.path and self.path.exists():
            # We hold the directory's lock. With no log beside the file, SQLite would try to create one.
            logged = Path(f"{self.path}-wal").exists()
            address = (
                f"{self.path.absolute().as_uri()}?mode=ro&{'vfs=unix-none' if logged else 'immutable=1'}"
            )
        connection = machine().open_database(address, uri=True)
        try:
            missing = self._migrations[self._version(connection) :]
            connection.execute("PRAGMA temp_store=MEMORY")
            connection.executescript(";".join(missing).replace("CREATE TABLE", "CREATE TEMP TABLE"))
        except BaseException:
            connection.close()
            raise
        return connection

    def _version(self, connection: sqlite3.Connection) -> int:
        # One user, so no shared-memory file, which network file systems and full disks both fail.
        connection.execute("PRAGMA locking_mode=EXCLUSIVE")
        return self._check_version(connection.execute("PRAGMA user_version").fetchone()[0])

    def _check_version(self, version: int) -> int:
        if version > len(self._migrations):
            raise Unusable(
                f"{self.path} has format {version}, and this release knows up to {len(self._migrations)}. "
                "It is left untouched: run the newer release, or move the file away"
            )
        return version

    def _set_aside(self, cause: Exception) -> None:
        self._close()
        if self.path:
            now = datetime.fromtimestamp(machine().wall_ms() / 1000, UTC)
            kept = f"{self.path}.corrupt-{now:%Y%m%dT%H%M%S.%fZ}"
            for suffix in ("-wal", ""):
                with suppress(FileNotFoundError):
                    Path(f"{self.path}{suffix}").rename(kept + suffix)
            log.error("%s is corrupt (%s). It is kept as %s, and a new one begins", self.path, cause, kept)
        self.generation += 1
        self._state.set_aside += 1

    def _close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection, self._writable = None, False
