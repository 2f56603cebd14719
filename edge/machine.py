"""What the connector takes from the computer that it runs on: the clocks, chance and the disk.

A simulation runs the real code on a machine of its own. Threads come from the loop's `run_in_executor`, and
timers from the loop, so a loop of its own completes that.
"""

import os
import secrets
import sqlite3
import sys
import time
from contextvars import ContextVar
from pathlib import Path


class Machine:
    def monotonic(self) -> float:
        """The same clock as the loop's."""
        return time.monotonic_ns() / 1e9

    def wall_ms(self) -> int:
        return time.time_ns() // 1_000_000

    def token(self, size: int) -> str:
        """So many random bytes, in hex."""
        return secrets.token_hex(size)

    def boot_id(self) -> str:
        """Changes when the computer starts. Where the system has none, it is new each time."""
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return self.token(8)

    def open_database(self, address: str | Path, *, uri: bool = False) -> sqlite3.Connection:
        return sqlite3.connect(address, uri=uri)

    def free_bytes(self, directory: Path) -> int:
        """What we may still write to the file system that holds it. Raises OSError."""
        found = os.statvfs(directory)
        # ramfs, a tmpfs with no limit and some FUSE file systems give 0 for every number.
        return found.f_bavail * found.f_frsize if found.f_blocks else sys.maxsize


MACHINE = ContextVar("machine", default=Machine())  # noqa: B039 - it has no state
machine = MACHINE.get
