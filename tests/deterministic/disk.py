"""A data directory with real SQLite files, which can fail, be slow, and lose what was not flushed."""

import sqlite3
import zlib
from contextlib import suppress
from pathlib import Path

WRITE_BACK = 30.0
"""The system flushes a commit by itself within this time."""
_SYNCHRONOUS_FULL = 2


class Disk:
    def __init__(self, home, clock, *, may_lose_power=False):
        self.delay = 0.0
        """Added before and after each piece of work in a thread."""
        self.free_bytes = 2**36
        self.power_cuts = 0
        self._home = home
        self._clock = clock
        self._may_lose_power = may_lose_power  # it costs a copy of the file at each flush
        self._failing = False
        self._links = 0
        self._open = {}
        """For each connection that can write: its file, and a mark of its changes when last looked at."""
        self._flushed = {}
        """For each database: when it was last flushed, and its files then."""
        (home / "data").mkdir()

    def attach(self):
        """The path for a new process. It is a link, which leads elsewhere once the process is dead."""
        self._links += 1
        self._link.symlink_to("data")
        return self._link

    def detach(self, power_cut):
        """Leave the files as a dead process does, with no checkpoint and no tidying."""
        assert self._may_lose_power or not power_cut
        files = self._read("*.db")
        if power_cut:
            self.power_cuts += 1
            files = {}
            for name, (at, flushed) in self._flushed.items():
                files |= self._read(name) if self._clock() > at + WRITE_BACK else flushed
        for connection in self._open:
            connection.close()
        self._open = {}
        for path in self._files("*.db"):
            if path not in files:
                path.unlink()
        for path, data in files.items():
            path.write_bytes(data)
        (void := self._home / f"void-{self._links}").mkdir()
        self._link.unlink()
        self._link.symlink_to(void)

    def open_database(self, address, uri):
        connection = sqlite3.connect(address, uri=uri)
        if address != ":memory:" and "mode=ro" not in str(address):
            self._open[connection] = (Path(address).name, -1)
            connection.execute(f"PRAGMA query_only={self._failing}")
        return connection

    def set_failing(self, failing):
        """While it fails, it can still be read."""
        self._failing = failing
        for connection in self._open:
            with suppress(sqlite3.ProgrammingError):  # it is closed
                connection.execute(f"PRAGMA query_only={failing}")

    def note_flushes(self):
        for connection, (name, changes) in self._open.items() if self._may_lose_power else ():
            with suppress(sqlite3.ProgrammingError):
                # A commit that only flushes writes a page to the log, and changes no row.
                log = self._home / "data" / f"{name}-wal"
                now = (connection.total_changes, log.exists() and zlib.crc32(log.read_bytes()))
                if now != changes:
                    self._open[connection] = (name, now)
                    durable = connection.execute("PRAGMA synchronous").fetchone()[0] >= _SYNCHRONOUS_FULL
                    if durable or self._clock() > self._flushed.get(name, (-WRITE_BACK,))[0] + WRITE_BACK:
                        self._flushed[name] = (self._clock(), self._read(name))

    @property
    def _link(self):
        return self._home / f"process-{self._links}"

    def _files(self, databases):
        return list((self._home / "data").glob(f"{databases}*"))

    def _read(self, databases):
        return {path: path.read_bytes() for path in self._files(databases)}
