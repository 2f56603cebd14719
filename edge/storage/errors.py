"""What can go wrong with `data_dir`."""

from collections.abc import Iterator
from contextlib import contextmanager


class StorageError(Exception):
    """`data_dir` cannot be written now. That may pass."""


class DiskFull(StorageError):
    pass


class Unusable(StorageError):
    """Only a person can mend this, so the connector does not start."""


class InUse(Unusable):
    """A connector is running on this `data_dir`."""


@contextmanager
def unless_only_unwritable() -> Iterator[None]:
    try:
        yield
    except Unusable:
        raise
    except StorageError:
        pass  # the journal's first commit meets the same, and says so
