"""The journal: a message is committed before it is published, and leaves when every output has had it."""

import asyncio
import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial

from edge import clock
from edge.machine import machine
from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.errors import StorageError, Unusable, unless_only_unwritable
from edge.storage.journal import tables
from edge.storage.journal.clock_corrections import ClockCorrections
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream, by_id
from edge.storage.journal.notes import Units
from edge.storage.journal.simulated import Simulated
from edge.storage.journal.store import FILE, Store
from edge.storage.journal.write_buffer import Handover
from edge.storage.journal.writer import AHEAD, FINGERPRINT, MOST_BUFFERED, Writer
from edge.storage.settings import JournalSettings
from edge.unit_memory import NotKept, UnitMemory

log = logging.getLogger(__name__)

_LINK_WAITS = 2.0  # the longest that a slow disk may hold up a link, and so a stop


class Journal:
    """What the rest of the connector appends to and reads from. `Writer` commits, and `Store` has the file.

    What always holds:
    - An `epoch` and a `seq` never come to mean two things. So a message can be read only once it is
      committed; or, while the disk takes nothing and the journal is suspended, under an epoch that began for
      that.
    - A message leaves only when no output needs it, or at the cap, where the loss is counted.
    - What is appended in a `handover` is either on the disk or was never readable.
    """

    def __init__(self, directory: DataDir | None, settings: JournalSettings, state: JournalState) -> None:
        self.state = state
        self.on_news: Callable[[], None] = lambda: None
        """Called when there is more to read, or the journal is suspended or recovers."""
        self.store = Store(directory, settings.max_size, state)
        self.writer = Writer(self.store, settings, state, self._after_commit)
        self.notes, self.cursors, self._buffer = self.writer.notes, self.writer.cursors, self.writer.buffer
        self.units = Units(self.notes, self if directory else None)
        self.corrections = ClockCorrections(self.notes)
        self.simulated = Simulated(self.notes)
        self._directory = directory
        self._power_safe = settings.power_safe
        self._signed = False

    @property
    def epoch(self) -> str:
        return self._buffer.epoch

    @property
    def last_id(self) -> int:
        """Of the newest message, readable or not."""
        return self._buffer.last_id

    @property
    def readable_id(self) -> int:
        return self.writer.readable_id

    @property
    def oldest_id(self) -> int | None:
        return self.store.oldest[0] if self.store.oldest else None

    @property
    def suspended(self) -> bool:
        return self.writer.suspended

    @property
    def room(self) -> int:
        """The bytes that messages may take."""
        return self.store.capacity.room

    async def load(self, *, writing: bool) -> None:
        """Read what is stored, and no more unless `writing`. Raises Unusable."""
        database, loaded = self.store.database, None
        try:
            if writing:
                with unless_only_unwritable():
                    loaded = await database.run(self.store.load)
            if loaded is None:
                loaded = await database.read(self.store.load)
        except StorageError as error:
            raise Unusable(str(error)) from None
        self._buffer.streams, notes = loaded
        self._buffer.last_id = self.writer.readable_id = self.store.last_id
        self.writer.generation = database.generation
        self.notes.load(notes)
        self.corrections.load()
        self.simulated.load()
        self.cursors.load(self.last_id)
        self._buffer.epoch = self.notes.get("epoch") or ""
        self._update_state()
        await self.recount()

    async def open(self) -> None:
        """For the connector. Raises Unusable; a disk that merely takes nothing suspends the journal."""
        await self.load(writing=True)
        # A power cut or a copy can undo commits that were already published, whose numbers must not
        # come again.
        cut = self.notes.get("unflushed_boot") not in (None, "", machine().boot_id())
        copied = self._directory and self.notes.get(FINGERPRINT) not in (
            None,
            self._directory.fingerprint(FILE),
        )
        if copied:
            log.info("data_dir has been copied or restored since it was last used, so a new epoch begins")
        if cut or copied or self.notes.get(AHEAD) or not self.epoch:
            self._buffer.epoch = machine().token(4)
        self.notes.set(AHEAD, None)
        await self._sign("" if self._power_safe else machine().boot_id())

    async def run(self) -> None:
        await self.writer.run()

    async def close(self) -> None:
        """After `run` was cancelled, following a `flush`."""
        if self._signed:
            await self._sign("")
        self.writer.timer.clear()
        await self.store.database.close()

    def append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> None:
        """Add the message that `encode` makes of the epoch and the stream's next `seq`."""
        entry = self._buffer.append(device, kind, ts, encode)
        self.cursors.arrived(device)
        if not clock.is_plausible(ts):
            self.corrections.made(entry.id)
        if self._buffer.bytes > MOST_BUFFERED:
            self.writer.trim_buffer(MOST_BUFFERED)
        if self.suspended:
            self.writer.readable_id = entry.id
            asyncio.get_running_loop().call_soon(self.on_news)
        self.writer.timer.message_came()

    @asynccontextmanager
    async def handover(self, memory: UnitMemory, *, holds_a_link: bool = False) -> AsyncIterator[None]:
        """For what a PLC forgets once we answer. The body must not await.

        What it appends, and what it changes in `memory`, is safe from a power cut when this ends. If the disk
        refuses, both are undone, so the PLC can hand the same over again. If the caller `holds_a_link`, it
        also gets StorageError when the disk is merely slow: then both are still kept or undone together.
        """
        if self.suspended:
            raise StorageError(self.state.error)
        first, old = self.last_id + 1, dict(memory.facts)
        yield
        before = {key: old.get(key) for key in old | memory.facts if old.get(key) != memory.facts.get(key)}
        ids = range(first, self.last_id + 1)
        self._buffer.handovers.append(Handover(ids, memory, before, self.units.note_of(memory)))
        await self.flush(durably=True, within=_LINK_WAITS if holds_a_link else None)

    def seq(self, device: str, kind: str) -> int:
        return self._buffer.seq((device, kind))

    async def flush(self, *, durably: bool = False, within: float | None = None) -> None:
        """Return once all that was appended is committed. Raises StorageError if it could not be."""
        await self.writer.flush(durably, within)

    def changed(self, memory: UnitMemory) -> None:
        self.units.store(memory)

    async def secure(self) -> None:
        try:
            await self.flush(durably=True, within=_LINK_WAITS)
        except StorageError as error:
            raise NotKept(str(error)) from None

    async def read(self, after: int, upto: int, stream: Stream | None = None) -> tuple[list[Entry], int]:
        """Some of the oldest messages in a span of readable ids, and the id up to which these are all."""
        if entries := self.at_hand(after, upto):
            return [each for each in entries[0] if stream in (None, each.stream)], entries[1]
        upto = min(upto, self.store.last_id)
        return await self.store.database.read(lambda db: tables.read(db, after, upto, stream))

    def at_hand(self, after: int, upto: int) -> tuple[list[Entry], int] | None:
        """Like `read`, if that needs no disk."""
        if after >= self.store.last_id:
            entries = self._buffer.entries
        elif after >= self.store.recent[0]:
            entries, upto = self.store.recent[1], min(upto, self.store.last_id)
        else:
            return None
        return entries[bisect_right(entries, after, key=by_id) : bisect_right(entries, upto, key=by_id)], upto

    def devices_waiting(self, cursor: Cursor | None = None) -> set[str]:
        """Devices that may have messages here, or that an output is waiting for."""
        oldest = self.oldest_id or self.store.last_id + 1
        return {
            device
            for (device, _), (_, last) in self._buffer.streams.items()
            if last >= oldest and not (cursor and cursor.done.covers(0, last))
        }

    def devices_known(self) -> set[str]:
        return {device for device, _ in self._buffer.streams}

    async def recount(self) -> None:
        """Complete `waiting` where a cursor was loaded or arranged, in steps with commits in between."""
        with suppress(StorageError):  # the backlog's monitor tries again
            for cursor in list(self.cursors.values()):
                if cursor.rearranged_at and cursor.done.covers(0, cursor.rearranged_at):
                    cursor.rearranged_at = 0
                    cursor.forget_count(self.last_id)
                while cursor.uncounted:
                    async with self.store.lock:
                        await self._count_some(cursor)

    async def _count_some(self, cursor: Cursor) -> None:
        if not (uncounted := cursor.uncounted):
            return
        (after, upto), read = next(iter(uncounted)), self.store.database.read
        if after >= self.store.last_id:
            counts = _not_done(cursor, (each for each in self._buffer.entries if after < each.id <= upto))
        else:
            counts, upto = await read(partial(tables.count, after=after, upto=min(upto, self.store.last_id)))
            if cursor.done.touches(after, upto):  # the output goes on meanwhile, so the ids matter
                entries, upto = await read(partial(tables.read, after=after, upto=upto, stream=None))
                counts = _not_done(cursor, entries)
        if uncounted is cursor.uncounted:
            cursor.waiting += sum(count for (device, _), count in counts.items() if cursor.takes(device))
            uncounted.remove(after, upto)

    async def _sign(self, boot: str) -> None:
        """At a start and a stop: leave what the next start needs to tell whether commits have been undone."""
        if self._directory and not self.suspended:
            self._directory.renew_fingerprint()
            self.notes.set(FINGERPRINT, self._directory.fingerprint(FILE) or None)
        self.notes.set("epoch", self.epoch)
        self.notes.set("unflushed_boot", boot)
        self._signed = True
        await self.writer.commit(durably=True)

    def _after_commit(self) -> None:
        self._update_state()
        self.corrections.forget_before(self.oldest_id or self.store.last_id + 1)
        self.on_news()

    def _update_state(self) -> None:
        state, store = self.state, self.store
        state.bytes, state.oldest = (
            store.bytes,
            self.corrections.true_time(*store.oldest) if store.oldest else None,
        )
        state.messages = store.count + (len(self._buffer.entries) if self.suspended else 0)


def _not_done(cursor: Cursor, entries: Iterable[Entry]) -> Counter[Stream]:
    return Counter(each.stream for each in entries if each.id not in cursor.done)
