"""The files that a configuration is read from: how each was when it was read, and whether it was whole."""

import fcntl
import os
import signal
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from edge.config.text import read_bytes

Stamps = dict[Path, tuple[int, int, int] | None]

_SETTLED_AFTER = 5.0  # seconds without a change, after which a file that is kept open counts as whole


class Unfinished(Exception):
    """A file may be only half written, and half a tag list is a valid one: DT1200 begins with DT12."""

    def __init__(self, path: Path, why: str) -> None:
        super().__init__(f"{path} is not loaded yet, because {why}")
        self.path = path


def stamps(files: Iterable[Path]) -> Stamps:
    """Links are followed anew each time, since a ConfigMap changes by swapping one."""
    found: Stamps = dict.fromkeys(files)
    for path in found:
        with suppress(OSError, ValueError):
            stat = path.stat()
            found[path] = (stat.st_ino, stat.st_size, stat.st_mtime_ns)
    return found


class Sources:
    """Reads the files of one load. This kind takes each as it finds it."""

    def __init__(self) -> None:
        self.stamps: Stamps = {}
        """From before each file was read, so that an edit made meanwhile shows as a change."""

    def read(self, path: Path) -> bytes:
        """Raises ConfigError."""
        self.stamps = stamps([path]) | self.stamps
        return read_bytes(path)

    @property
    def changed(self) -> bool:
        return stamps(self.stamps) != self.stamps


class WholeSources(Sources):
    """For a connector that is to run on them. Reading raises Unfinished too."""

    def __init__(self, running: "WholeSources | None" = None) -> None:
        super().__init__()
        self._before = running._contents if running else None
        self._contents: dict[Path, bytes] = {}
        self._kept_open_before = running._kept_open if running else set()
        self._kept_open: set[tuple[Path, int]] = set()
        """The files, with their inodes, that have been open for writing ever since the start."""
        self.taken_open: set[Path] = set()
        """Files that are open for writing, and were taken as whole only because they stopped changing."""

    def forget_closed(self) -> None:
        """Whoever opens such a file next is not the launcher."""
        self._kept_open = {(path, inode) for path, inode in self._kept_open if _is_being_written(path)}

    def read(self, path: Path) -> bytes:
        written = _is_being_written(path)
        data = super().read(path)
        # A workbook that is cut short does not open, so only text can deceive.
        last = b"" if data.startswith(b"PK\3\4") else _bare(data[max(map(data.rfind, b"\r\n")) + 1 :])
        packed = (self._before or {}).get(path)
        before = zlib.decompress(packed) if packed and (written or last) else None
        if written:
            self._check_open_file(path, ended=not last, unchanged=data == before)
        if last and before:
            lines = set(map(_bare, before.splitlines()))
            if last not in lines and any(line.startswith(last) for line in lines):
                raise Unfinished(
                    path,
                    "it stops in the middle of a line that it had before, as an interrupted copy does. "
                    "If it is complete, end its last line with a line break",
                )
        self._contents[path] = zlib.compress(data, 1)
        return data

    def _check_open_file(self, path: Path, *, ended: bool, unchanged: bool) -> None:
        """A copy has its file open, but so may whatever launched us, and that never closes it."""
        inode, _, changed_at = self.stamps[path] or (0, 0, time.time_ns())
        if self._before is None or (path, inode) in self._kept_open_before:
            self._kept_open.add((path, inode))
            if unchanged or (ended and self._before is None):
                return
            # The file's time can be far ahead, on a computer that has not set its clock yet.
            if abs(time.time() - changed_at / 1e9) >= _SETTLED_AFTER:
                self.taken_open.add(path)
                return
        if not unchanged:
            raise Unfinished(path, "another program has it open for writing")


def _bare(line: bytes) -> bytes:
    """Without the halves of UTF-16 characters that cutting at a line end leaves."""
    return line.strip(b"\0\x1a")


def _is_being_written(path: Path) -> bool:
    """Linux refuses a read lease on such a file. It tells only the file's owner and root."""
    try:
        with path.open("rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a writer that comes now would send SIGIO
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return not _is_remote(path)
    except (OSError, ValueError, AttributeError):
        pass
    return False


def _is_remote(path: Path) -> bool:
    """Network file systems refuse most leases, whether anybody writes or not."""
    with suppress(OSError):
        device = path.stat().st_dev
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return False
