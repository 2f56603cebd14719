"""Moving SQLite's write-ahead log into its database, on a disk that has no space for both.

SQLite can then neither move the log nor add to it, so not even a deletion succeeds.
"""

import os
import shutil
import struct
from pathlib import Path

from edge.machine import machine

_HEADER, _FRAME_HEADER, _LEAST_PAGE = 32, 24, 512
_LEAST_GAIN = 32 * 1024
_LEAST_SHARE = 0.9


def checkpoint_on_full_disk(path: Path) -> None:
    """Before SQLite opens the file. For a moment, the pages that lengthen it are only in memory."""
    wal, before = Path(f"{path}-wal"), path.stat().st_size
    if not wal.exists() or wal.stat().st_size <= max(free := machine().free_bytes(path.parent), _LEAST_GAIN):
        return
    if not _has_the_disk_to_itself(path.parent):
        return
    pages, size = _committed_pages(log := wal.read_bytes())
    if not free < size - before <= free + len(log) - _LEAST_GAIN:
        return
    # A disk that fails in another way does so here, while the log is whole.
    _write(path, {offset: page for offset, page in pages.items() if offset + len(page) <= before}, before)
    os.truncate(wal, 0)
    try:
        _write(path, {offset: page for offset, page in pages.items() if before - len(page) < offset}, size)
    except OSError:
        os.truncate(path, before)
        _write(wal, {0: log}, len(log))
        raise


def _has_the_disk_to_itself(directory: Path) -> bool:
    """Another program could take the log's space once it is free, which would leave the file corrupt."""
    ours = sum(file.stat().st_size for file in directory.iterdir())
    return ours >= shutil.disk_usage(directory).used * _LEAST_SHARE


def _write(path: Path, pieces: dict[int, bytes], size: int) -> None:
    with path.open("r+b") as file:
        for offset in sorted(pieces):
            file.seek(offset)
            file.write(pieces[offset])
        file.truncate(size)
        os.fsync(file.fileno())


def _committed_pages(log: bytes) -> tuple[dict[int, bytes], int]:
    """Each page by its offset, and the database's size. See "WAL File Format" in SQLite's file format."""
    order, length = ">" if log[3] & 1 else "<", int.from_bytes(log[8:12])
    if length.bit_count() != 1 or length < _LEAST_PAGE:
        return {}, 0
    committed, pending, size = dict[int, bytes](), dict[int, bytes](), 0
    low, high = struct.unpack_from(">II", log, 24)
    for start in range(_HEADER, len(log) - _FRAME_HEADER - length + 1, _FRAME_HEADER + length):
        number, pages_after, salt, *checksum = struct.unpack_from(">II8sII", log, start)
        page = log[start + _FRAME_HEADER : start + _FRAME_HEADER + length]
        for first, second in struct.iter_unpack(f"{order}II", log[start : start + 8] + page):
            low = (low + first + high) & 0xFFFFFFFF
            high = (high + second + low) & 0xFFFFFFFF
        if salt != log[16:24] or checksum != [low, high]:
            break
        pending[(number - 1) * length] = page
        if pages_after:
            committed.update(pending)
            pending, size = {}, pages_after * length
    return committed, size
