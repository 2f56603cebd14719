"""One process's storage, put together: the claim on `data_dir`, the journal and the ledger."""

import logging
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Self

from edge.logs import Throttle
from edge.machine import machine
from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.errors import StorageError, unless_only_unwritable
from edge.storage.inspection import serve_inspection
from edge.storage.journal.backlog_monitor import monitor_backlog
from edge.storage.journal.journal import Journal
from edge.storage.ledger import Ledger
from edge.storage.settings import JournalSettings
from edge.tasks import first_of

log = logging.getLogger(__name__)

_HUNG_AFTER = 5.0


class Storage:
    """Entering it raises Unusable. A disk that is only full or failing is no reason not to start."""

    def __init__(self, path: Path | None, settings: JournalSettings, state: JournalState) -> None:
        self._directory = DataDir(path) if path else None
        self.journal = Journal(self._directory, settings, state)
        self.ledger = Ledger(self._directory, state)
        self._stack = AsyncExitStack()
        self._throttle = Throttle(log, 60)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            if self._directory:
                stack.callback(self._directory.release)
                with unless_only_unwritable():
                    self._directory.claim()
            stack.push_async_callback(self.ledger.close)
            with unless_only_unwritable():
                await self.ledger.update()
            stack.push_async_callback(self.journal.close)
            await self.journal.open()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def run(self) -> None:
        inspection = [serve_inspection(self._directory.path, self.journal)] if self._directory else []
        await first_of(self.journal.run(), monitor_backlog(self.journal), *inspection)

    async def follow_clock(self) -> None:
        self.journal.corrections.resolve()
        with suppress(StorageError):  # then the next command does it
            await self.ledger.update()

    def hangs(self) -> str | None:
        for database in (self.journal.store.database, self.ledger.database):
            if (since := database.busy_since) is not None and machine().monotonic() - since > _HUNG_AFTER:
                self._throttle.log(
                    "hung", message := f"the disk does not answer for {database.path}", logging.ERROR
                )
                return message
        return None
