"""Storage for a command that runs without the connector."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.errors import InUse, StorageError
from edge.storage.journal.journal import Journal
from edge.storage.journal.store import FILE
from edge.storage.settings import JournalSettings
from edge.tasks import running
from edge.unit_memory import UnitMemory


@asynccontextmanager
async def stopped_journal(path: Path, settings: JournalSettings) -> AsyncIterator[Journal]:
    """Nothing is created or migrated unless something is committed. Raises Unusable."""
    directory = DataDir(path)
    journal = Journal(directory, settings, JournalState())
    try:
        try:
            if directory.exists:
                directory.claim()
        except StorageError as error:  # one that cannot be written can still be read
            if isinstance(error, InUse):
                raise
        await journal.load(writing=False)
        async with running(journal.run()):
            try:
                yield journal
            finally:
                with suppress(StorageError):
                    if journal.notes.changed:
                        await journal.flush(durably=True)
    finally:
        await journal.close()
        directory.release()


@asynccontextmanager
async def memory_of(unit: str, path: Path | None, settings: JournalSettings) -> AsyncIterator[UnitMemory]:
    """The unit's memory in `data_dir` if we can have that, and otherwise one that ends with the process."""
    async with AsyncExitStack() as stack:
        memory = UnitMemory(unit)
        with suppress(StorageError, OSError):
            if path and _may_write(path):
                memory = (await stack.enter_async_context(stopped_journal(path, settings))).units.memory(unit)
        yield memory


def _may_write(path: Path) -> bool:
    """Root must not create files that the connector's own user then cannot open."""
    if (path / FILE).exists():
        return os.access(path / FILE, os.W_OK) and os.access(path, os.W_OK)
    nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
    return nearest.is_dir() and nearest.stat().st_uid == os.geteuid() and os.access(nearest, os.W_OK)
