"""What can go wrong with `data_dir`."""


class StorageError(Exception):
    """`data_dir` cannot be written now. That may pass."""


class DiskFull(StorageError):
    pass


class Unusable(StorageError):
    """Only a person can mend this, so the connector does not start."""


class InUse(Unusable):
    """A connector is running on this `data_dir`."""
