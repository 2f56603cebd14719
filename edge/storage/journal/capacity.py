"""How much the journal may hold, by `max_size` and by the disk that it is on."""

import math
import sqlite3
from contextlib import suppress
from pathlib import Path

from edge.machine import machine
from edge.storage.database import PAGE, used_bytes

_MEASURE_EVERY = 1.0
_MOST_HEADROOM = 8 * 2**20  # left free for commands.db
_FULL_BELOW = 16 * PAGE
_LEAST_ROOM = 32 * PAGE
_SHRINK_BELOW = 2**20


class Capacity:
    def __init__(self, max_size: int) -> None:
        self.room = self.most_room = _without_log(max_size)
        """The bytes that messages may take: now, and on a large disk."""
        self.ceiling = math.inf
        """Above this the disk runs out, so dropping cannot wait for sweeping and packing to end."""
        self.log_size = _log_size(max_size)
        self.commit_size = math.inf
        """The most bytes of messages in a commit, so that the log leaves space for the file to grow."""
        self.cleanup_size = math.inf
        """What each kind of cleanup in a commit may add to the log, by deleting between rows that stay."""
        self._max_size = max_size
        self._measured_at = -math.inf

    @property
    def block_size(self) -> int:
        """Before compression. It is also the unit of a commit's work."""
        return max(PAGE, min(256 * 1024, self.room // 16, self.log_size // 2))

    def pragmas(self) -> str:
        size = self.log_size
        return f"PRAGMA wal_autocheckpoint={size // PAGE}; PRAGMA journal_size_limit={2 * size};"

    def follow_disk(self, db: sqlite3.Connection, path: Path, *, at_once: bool) -> None:
        """On the database's thread, outside a transaction."""
        now, before = machine().monotonic(), self._measured_at
        if now < before + _MEASURE_EVERY and not at_once:
            return
        self._measured_at = now
        try:
            free = machine().free_bytes(path.parent)
            files = sum(each.stat().st_size for each in (path, Path(f"{path}-wal")) if each.exists())
        except OSError:
            return
        # We leave headroom, so a full disk is another program's doing. The room then stays as it was,
        # since dropping the backlog would free nothing.
        if free >= _FULL_BELOW or before == -math.inf:
            size = db.execute("PRAGMA page_count").fetchone()[0] * PAGE
            self._fit(db, size, max(files, size) + free)
        db.executescript(self.pragmas())

    def _fit(self, db: sqlite3.Connection, size: int, available: int) -> None:
        share = min(self._max_size, available - min(available // 8, _MOST_HEADROOM))
        room = max(_without_log(share), _LEAST_ROOM)
        # The file keeps its size when messages go, so it may as well be used. The margin stops it growing.
        in_place = size - min(size // 32, 2**20) - 4 * PAGE
        self.room = min(self.most_room, max(room, in_place))
        self.ceiling = max(size, self.room, available - 2 * _log_size(share))
        self.log_size = max(PAGE, min(_log_size(share), (available - size) // 4))
        # What the full file leaves must hold a log of `log_size`, and then one more commit with its cleanup.
        # Each kind of cleanup must keep up with commits whose pages are half empty.
        spare = available - max(size, self.room)
        self.commit_size = max(PAGE, spare // 48)
        self.cleanup_size = max(PAGE, (spare - self.log_size) // 10)
        if in_place > room and used_bytes(db) < min(size // 2, self.log_size * 2, _SHRINK_BELOW):
            with suppress(sqlite3.OperationalError):  # it is tried again at the next measurement
                db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")


def _log_size(size: int) -> int:
    """At this size SQLite's log is moved into the file."""
    return min(1000, size // 8 // PAGE) * PAGE


def _without_log(size: int) -> int:
    return size - 2 * _log_size(size) - 8 * PAGE
