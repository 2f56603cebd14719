"""`data_dir`: one process at a time, and a fingerprint that tells it from a copy of itself."""

import errno
import fcntl
import os
import threading
from contextlib import suppress
from pathlib import Path

from edge.storage.errors import InUse, StorageError, Unusable

_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.EFBIG)


class DataDir:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock_file = path / "lock"
        self._held: dict[Path, int] = {}
        self._claiming = threading.Lock()

    @property
    def exists(self) -> bool:
        return self.path.exists()

    def claim(self) -> None:
        """Raises Unusable. While the disk takes nothing it raises StorageError, and may be called again."""
        with self._claiming:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock(self.path, os.O_RDONLY)  # which needs no space, and so always can be had
                self._lock(self._lock_file, os.O_WRONLY | os.O_CREAT)  # as every release does
            except BlockingIOError:
                raise InUse(f"another plc-edge is already running on data_dir {self.path}") from None
            except OSError as error:
                kind = StorageError if error.errno in _OF_THE_DISK else Unusable
                raise kind(f"data_dir {self.path} cannot be written: {error.strerror}") from None

    def release(self) -> None:
        while self._held:
            os.close(self._held.popitem()[1])

    def fingerprint(self, file: str) -> str:
        """Differs from what it was if the directory, or this file of it, has been put back from a copy."""
        try:
            return f"{self._lock_file.stat().st_ctime_ns} {(self.path / file).stat().st_ino}"
        except OSError:
            return ""

    def renew_fingerprint(self) -> None:
        """No copy can have this one: the system sets a file's change time, and no program can."""
        with suppress(OSError):
            os.utime(self._lock_file)

    def _lock(self, path: Path, flags: int) -> None:
        if path not in self._held:
            descriptor = os.open(path, flags, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # NFS locks only what is open for writing, which a directory cannot be.
                if error.errno != errno.EBADF:
                    os.close(descriptor)
                    raise
            self._held[path] = descriptor
