"""One connection's walk through the journal."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from edge.logs import Throttle
from edge.storage.database import StorageError
from edge.storage.journal import Journal
from edge.storage.journal_tables import Entry

log = logging.getLogger(__name__)

_WINDOW_BYTES = 256 * 1024  # all that a result can ever wait behind
_WINDOW_MESSAGES = 256


@dataclass(slots=True)
class _Lane:
    read_to: int
    end: float
    ready: deque[Entry] = field(default_factory=deque)


class Outbox:
    """Hands out each message once, oldest first; with `live_first`, those newer than itself go ahead."""

    def __init__(self, journal: Journal, live_first: bool, wake: Callable[[], None]) -> None:
        self._journal = journal
        self._wake = wake
        split = journal.committed_id
        self._lanes = [_Lane(split, math.inf), _Lane(0, split)] if live_first else [_Lane(0, math.inf)]
        self._hungry = asyncio.Event()
        self._out = 0
        self._out_bytes = 0
        self._throttle = Throttle(log)

    async def run(self) -> None:
        self._journal.on_commit = self._hungry.set
        with suppress(StorageError):
            await self._journal.flush()  # what the last connection settled is not to go again
        while True:
            self._hungry.clear()
            try:
                for lane in self._lanes:
                    await self._fill(lane)
            except StorageError as error:
                self._throttle.log("read", f"the journal cannot be read: {error}", logging.ERROR)
            self._wake()
            await self._hungry.wait()

    def take(self) -> Entry | None:
        if self._out >= _WINDOW_MESSAGES or self._out_bytes >= _WINDOW_BYTES:
            return None
        for lane in self._lanes:
            if lane.ready:
                record = lane.ready.popleft()
                if not lane.ready and lane.read_to < min(lane.end, self._journal.committed_id):
                    self._hungry.set()
                self._out += 1
                self._out_bytes += len(record.payload)
                return record
        return None

    def release(self, record: Entry) -> None:
        """A taken message is no longer on its way."""
        self._out -= 1
        self._out_bytes -= len(record.payload)
        self._wake()

    def passed(self, record_id: int) -> bool:
        """Whether every message up to this one has been taken."""
        return all(
            (lane.ready[0].id - 1 if lane.ready else lane.read_to) >= min(record_id, lane.end)
            for lane in self._lanes
        )

    @property
    def drained(self) -> bool:
        return not self._out and self.passed(self._journal.last_id)

    async def _fill(self, lane: _Lane) -> None:
        upto = int(min(lane.end, self._journal.committed_id))
        if not lane.ready and lane.read_to < upto:
            records = await self._journal.read(lane.read_to, upto)
            lane.ready += records
            lane.read_to = records[-1].id if records else upto
