"""Packing a backlog into compressed blocks, out of the way of live data, and how long the room lasts."""

import asyncio
from collections import deque
from contextlib import suppress
from functools import partial

from edge.storage.errors import StorageError
from edge.storage.journal import tables as journal_tables
from edge.storage.journal.journal import Journal

_LOOK_EVERY = 1.0
_BACKLOG_AFTER = 3.0  # seconds; live data has left by then
_RATE_OVER = 60.0
_USUAL_RATIO = 0.2  # of packed to plain size, until a block has been measured
_NOTE = "packing.ratio"


class Packer:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._marks: deque[tuple[float, int, int]] = deque()
        """For each second: the time, the last id, and the bytes appended until then."""

    async def run(self) -> None:
        journal, clock = self._journal, asyncio.get_running_loop().time
        while True:
            self._marks.append((now := clock(), journal.last_id, journal.appended_bytes))
            age = _BACKLOG_AFTER + max(place.lingers for place in journal.cursors.values())
            while now - self._marks[0][0] > max(age + 2 * _LOOK_EVERY, _RATE_OVER):
                self._marks.popleft()
            self._forecast()
            upto = next((last for at, last, _ in reversed(self._marks) if now - at >= age), 0)
            if journal.suspended or (journal.oldest_id or upto + 1) > upto or not await self.pack(upto, now):
                await asyncio.sleep(_LOOK_EVERY)

    async def pack(self, upto: int, began: float) -> bool:
        """For a second at most, and return whether there is more. The database is free while zlib works."""
        journal, database = self._journal, self._journal.database
        oldest = partial(journal.tables.unpacked, upto=upto, size=journal.block_size)
        with suppress(StorageError):  # the next commit meets the same fault, and reports it
            while entries := await database.read(oldest):
                block, left_out = await asyncio.to_thread(
                    journal_tables.packed, entries, journal.cursors.needs()
                )
                journal.take_census(
                    await database.run(
                        partial(journal_tables.swap, entries=entries, block=block, left_out=left_out)
                    )
                )
                if block and not left_out:
                    ratio = (len(block.body) + len(block.counts)) / sum(len(each.payload) for each in entries)
                    journal.notes.set(_NOTE, f"{ratio:.2f}", soon=False)
                if asyncio.get_running_loop().time() > began + _LOOK_EVERY:
                    return True
        return False

    def _forecast(self) -> None:
        journal, (began, _, before), (now, _, total) = self._journal, self._marks[0], self._marks[-1]
        ratio = max(0.01, float(journal.notes.get(_NOTE) or _USUAL_RATIO))
        free = max(0, journal.room - journal.state.bytes)
        journal.state.lasts = free * (now - began) / ((total - before) * ratio) if total > before else None
