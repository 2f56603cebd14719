"""A SQLite file under `data_dir`: versioned, used from one thread of its own, and set aside if corrupt."""

import asyncio
import fcntl
import logging
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from edge.state import JournalState

log = logging.getLogger(__name__)

T = TypeVar("T")

_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class StorageError(Exception):
    """`data_dir` cannot be used as it is."""


class _Corrupt(Exception):
    pass


@contextmanager
def claim_directory(directory: Path) -> Iterator[None]:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("a")
    except OSError as error:
        raise StorageError(f"data_dir {directory} cannot be written: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(f"another plc-edge is already running on data_dir {directory}") from None
        yield


class Database:
    def __init__(
        self, path: Path | None, migrations: Sequence[str], pragmas: str, state: JournalState
    ) -> None:
        """`migrations[n]` takes format n to n + 1, so their count is the version. No path: memory."""
        self.path = path
        self.generation = 0
        """Rises when the file is set aside and all its content is gone."""
        self._migrations = migrations
        self._pragmas = pragmas
        self._state = state
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "sqlite")

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run `work` as one transaction, even if the caller is cancelled. Raises StorageError."""
        return await asyncio.shield(asyncio.get_running_loop().run_in_executor(self._thread, self._run, work))

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._close)
        self._thread.shutdown()

    def _run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            try:
                return self._attempt(work)
            except _Corrupt as error:
                self._set_aside(error)
                return self._attempt(work)
        except (sqlite3.Error, OSError, _Corrupt) as error:
            raise StorageError(f"{self.path or 'memory'}: {error}") from error

    def _attempt(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            with self._connection or self._open() as connection:
                return work(connection)
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPT:
                raise _Corrupt(error) from error
            raise

    def _open(self) -> sqlite3.Connection:
        if self.path and self.path.exists():
            # From the header first: even opening and closing a database can rewrite it.
            with self.path.open("rb") as file:
                header = file.read(64)
            if header.startswith(b"SQLite format 3\0"):
                self._check_version(int.from_bytes(header[60:64]))
        connection = sqlite3.connect(self.path or ":memory:")
        try:
            # One user, so no shared-memory file, which network file systems and full disks both fail.
            connection.execute("PRAGMA locking_mode=EXCLUSIVE")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            self._check_version(version)
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise _Corrupt(verdict)
            connection.executescript(f"PRAGMA journal_mode=WAL; PRAGMA secure_delete=OFF; {self._pragmas}")
            for number, script in enumerate(self._migrations[version:], version + 1):
                connection.executescript(f"BEGIN; {script}; PRAGMA user_version={number}; COMMIT;")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # so that the header tells the version
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        return connection

    def _check_version(self, version: int) -> None:
        if version > len(self._migrations):
            raise StorageError(
                f"{self.path} has format {version}, and this release knows up to {len(self._migrations)}. "
                "It is left untouched: run the newer release, or move the file away"
            )

    def _set_aside(self, cause: Exception) -> None:
        self._close()
        self.generation += 1
        self._state.set_aside += 1
        if self.path:
            kept = f"{self.path}.corrupt-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
            for suffix in ("-wal", ""):
                with suppress(FileNotFoundError):
                    Path(f"{self.path}{suffix}").rename(kept + suffix)
            log.error("%s is corrupt (%s). It is kept as %s, and a new one begins", self.path, cause, kept)

    def _close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
