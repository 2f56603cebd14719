"""The journal: a message is committed before it is published, and leaves when every output has had it."""

import asyncio
import logging
from bisect import bisect_right
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

from edge import clock
from edge.logs import Throttle
from edge.machine import machine
from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.database import PAGE, Database
from edge.storage.errors import DiskFull, StorageError, Unusable
from edge.storage.journal import tables as journal_tables
from edge.storage.journal.clock_corrections import ClockCorrections
from edge.storage.journal.commit_timer import CommitTimer
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.cursors import Cursors
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.notes import Notes, Units
from edge.storage.journal.ranges import Ranges
from edge.storage.journal.simulated import Simulated
from edge.storage.journal.tables import Census, Commit, Tables
from edge.storage.journal.write_buffer import WriteBuffer, by_id
from edge.storage.settings import JournalSettings
from edge.unit_memory import Fact, NotKept, UnitMemory

log = logging.getLogger(__name__)

FILE = "journal.db"
_MOST_UNWRITTEN = 16 * 2**20  # bytes that may wait in memory for a slow or full disk
_SETTLE_WITHIN = 1.0  # deletions wait this long for a commit to ride on
_RETRY = 1.0
_AHEAD = "ahead"  # a note that messages of this epoch may have been published and not stored
_LINK_WAITS = 2.0  # the longest that a slow disk may hold up a link, and so a stop


class Journal:
    """Owns `journal.db`: the messages, each output's place among them, notes, and the units' memories.

    What always holds:
    - An `epoch` and a `seq` never come to mean two things. So a message can be read only once it is
      committed; or, while the disk takes nothing and the journal is suspended, under an epoch that began for
      that.
    - A message leaves only when no output needs it, or at the cap, where the loss is counted.
    - What is appended in a `handover` is either on the disk or was never readable.
    """

    def __init__(self, directory: DataDir | None, settings: JournalSettings, state: JournalState) -> None:
        self.state = state
        self.readable_id = 0
        self.on_news: Callable[[], None] = lambda: None
        """Called when there is more to read, or the journal is suspended or recovers."""
        self._due = CommitTimer(settings.commit)
        self.notes = Notes(lambda: self._due.within(settings.commit))
        self.units = Units(self.notes, self if directory else None)
        self.corrections = ClockCorrections(self.notes)
        self.simulated = Simulated(self.notes)
        self.cursors = Cursors(self.notes, lambda: self._due.within(_SETTLE_WITHIN))
        log_pages = min(1000, settings.max_size // 8 // PAGE)
        self.room = settings.max_size - (2 * log_pages + 8) * PAGE  # the rest is for SQLite's log
        self.block_size = min(256 * 1024, self.room // 16)
        pragmas = f"PRAGMA wal_autocheckpoint={log_pages}; PRAGMA journal_size_limit={2 * log_pages * PAGE};"
        self.database = Database(directory, FILE, journal_tables.MIGRATIONS, pragmas, state)
        self.tables = Tables()
        self.appended_bytes = 0
        self.oldest_id: int | None = None
        self._directory = directory
        self._settings = settings
        self._generation = 0
        self._signed = False
        self._unwritten = WriteBuffer()
        self._committed_id = 0
        self._stored = 0
        self._recent: tuple[int, list[Entry]] = (0, [])
        """An id, and all committed messages above it, so that live data is not read back from the disk."""
        self._handed_over = Ranges()
        self._undo: list[tuple[int, UnitMemory, str, Fact | None]] = []
        self._waiters: list[asyncio.Future[None]] = []
        self._durably = False
        self._throttle = Throttle(log, 60)

    @property
    def epoch(self) -> str:
        return self._unwritten.epoch

    @property
    def last_id(self) -> int:
        """Of the newest message, readable or not."""
        return self._unwritten.last_id

    @property
    def suspended(self) -> bool:
        return self.state.error is not None

    async def load(self, *, writing: bool) -> None:
        """Read what is stored, and no more unless `writing`. Raises Unusable."""
        try:
            try:
                loaded = await (self.database.run if writing else self.database.read)(self.tables.load)
            except Unusable:
                raise
            except StorageError:
                loaded = await self.database.read(self.tables.load)
        except StorageError as error:
            raise Unusable(str(error)) from None
        self._unwritten.streams, notes, census = loaded
        self._generation = self.database.generation
        last_id = max((last for _, last in self._unwritten.streams.values()), default=0)
        self._unwritten.last_id = self._committed_id = self.readable_id = last_id
        self._recent = (last_id, [])
        self.notes.load(notes)
        self.corrections.load()
        self.simulated.load()
        self.cursors.load()
        self._unwritten.epoch = self.notes.get("epoch") or ""
        self.take_census(census)
        await self.recount()

    async def open(self) -> None:
        """For the connector. Raises Unusable; a disk that merely takes nothing suspends the journal."""
        await self.load(writing=True)
        # A power cut or a copy can undo commits that were already published, whose numbers must not
        # come again.
        cut = self.notes.get("unflushed_boot") not in (None, "", machine().boot_id())
        copied = self._directory and self.notes.get("mark") not in (None, self._directory.mark(FILE))
        if copied:
            log.info("data_dir has been copied or restored since it was last used, so a new epoch begins")
        if cut or copied or self.notes.get(_AHEAD) or not self.epoch:
            self._unwritten.epoch = machine().token(4)
        self.notes.set(_AHEAD, None)
        await self._sign("" if self._settings.power_safe else machine().boot_id())

    async def run(self) -> None:
        while True:
            if self.suspended:
                await asyncio.sleep(_RETRY)
            else:
                await self._due.wait()
            await self._commit()

    async def close(self) -> None:
        """After `run` was cancelled, following a `flush`."""
        if self._signed:
            await self._sign("")
        self._due.clear()
        await self.database.close()

    def append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> None:
        """Add the message that `encode` makes of the epoch and the stream's next `seq`."""
        entry = self._unwritten.append(device, kind, ts, encode)
        self.appended_bytes += len(entry.payload)
        self.cursors.arrived(device)
        if not clock.is_plausible(ts):
            self.corrections.made(entry.id)
        if self._unwritten.bytes > _MOST_UNWRITTEN:
            self._shed()
        if self.suspended:
            self.readable_id = entry.id
            asyncio.get_running_loop().call_soon(self.on_news)
        self._due.message_came()

    @asynccontextmanager
    async def handover(self, memory: UnitMemory, *, holds_a_link: bool = False) -> AsyncIterator[None]:
        """For what a PLC forgets once we answer. The body must not await.

        What it appends, and what it changes in `memory`, is safe from a power cut when this ends. If the disk
        refuses, both are undone, so the PLC can hand the same over again. If the caller `holds_a_link`, it
        also gets StorageError when the disk is merely slow: then both are still kept or undone together.
        """
        if self.suspended:
            raise StorageError(self.state.error)
        first, before = self.last_id, dict(memory.facts)
        yield
        self._handed_over.add(first, self.last_id)
        changed = (
            key for key in before.keys() | memory.facts.keys() if before.get(key) != memory.facts.get(key)
        )
        self._undo += [(self.last_id, memory, key, before.get(key)) for key in changed]
        await self.flush(durably=True, within=_LINK_WAITS if holds_a_link else None)

    def seq(self, device: str, kind: str) -> int:
        return self._unwritten.seq((device, kind))

    async def flush(self, *, durably: bool = False, within: float | None = None) -> None:
        """Return once all that was appended is committed. Raises StorageError if it could not be."""
        if self.suspended:
            raise StorageError(self.state.error)
        self._waiters.append(waiter := asyncio.get_running_loop().create_future())
        self._durably |= durably
        self._due.now()
        try:
            await asyncio.wait_for(waiter, within)
        except TimeoutError:
            raise StorageError("the disk does not answer") from None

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
        upto = min(upto, self._committed_id)
        return await self.database.read(lambda db: self.tables.read(db, after, upto, stream))

    def at_hand(self, after: int, upto: int) -> tuple[list[Entry], int] | None:
        """Like `read`, if that needs no disk."""
        if after >= self._committed_id:
            entries = self._unwritten.entries
        elif after >= self._recent[0]:
            entries, upto = self._recent[1], min(upto, self._committed_id)
        else:
            return None
        return entries[bisect_right(entries, after, key=by_id) : bisect_right(entries, upto, key=by_id)], upto

    def devices_waiting(self, place: Cursor | None = None) -> set[str]:
        """Devices that may have messages here, or that an output is waiting for."""
        oldest = self.oldest_id or self._committed_id + 1
        return {
            device
            for (device, _), (_, last) in self._unwritten.streams.items()
            if last >= oldest and not (place and place.done.covers(0, last))
        }

    def devices_known(self) -> set[str]:
        return {device for device, _ in self._unwritten.streams}

    async def recount(self) -> None:
        """Count what each output is waiting for, after its place has been loaded or has changed."""
        for place in list(self.cursors.values()):
            upto, before = self._committed_id, place.waiting
            unwritten = sum(place.awaits(each.id, each.device) for each in self._unwritten.entries)
            with suppress(StorageError):
                counts = await self.database.read(partial(self.tables.count, ids=place.done.gaps(0, upto)))
                stored = sum(count for (device, _), count in counts.items() if place.takes(device))
                place.waiting += stored + unwritten - before

    def take_census(self, census: Census) -> None:
        self._stored += census.added
        self.state.bytes = census.bytes
        self.oldest_id, ts = census.oldest or (None, None)
        self.state.oldest = self.corrections.true_time(*census.oldest) if census.oldest else ts
        self.state.messages = self._stored
        self._report_drop(self.cursors.lose(census.dropped))

    async def _commit(self) -> None:
        waiters, self._waiters = self._waiters, []
        try:
            await self._write()
        except StorageError as error:
            self._suspend(error)
            for waiter in (*waiters, *self._waiters):
                if not waiter.done():
                    waiter.set_exception(StorageError(error))
            self._waiters = []
        else:
            if self.suspended:
                log.info("the journal can be written again")
                self.notes.set(_AHEAD, None)  # with the next commit, which holds what came during this one
            self.state.error, self.readable_id = None, max(self.readable_id, self._committed_id)
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_result(None)
        self.on_news()

    async def _sign(self, boot: str) -> None:
        """At a start and a stop: leave what the next start needs to tell whether commits have been undone."""
        if self._directory and not self.suspended:
            self._directory.renew_mark()
            self.notes.set("mark", self._directory.mark(FILE) or None)
        self.notes.set("epoch", self.epoch)
        self.notes.set("unflushed_boot", boot)
        self._durably = self._signed = True
        await self._commit()

    async def _write(self) -> None:
        unwritten = self._unwritten
        sweep, needs = self.cursors.take_changes()
        if self.suspended:
            unwritten.remove(lambda entry: not needs(entry.id, entry.stream))
        while unwritten.bytes > self.room // 2 and self._shed():
            pass
        upto, streams = self.last_id, {each: unwritten.streams[each] for each in unwritten.changed_streams}
        commit = Commit(
            unwritten.entries.copy(),
            streams,
            self.notes.take_changes(),
            sweep,
            needs,
            self.room,
            self.block_size,
        )
        durably, self._durably = self._durably or self.suspended or self._settings.power_safe, False
        unwritten.changed_streams = set()
        try:
            census = await self._run(commit, durably)
        except BaseException:
            unwritten.changed_streams.update(streams)
            self.notes.mark_changed(commit.notes)
            self.cursors.not_swept(sweep)
            raise
        unwritten.written(upto)
        self._handed_over.remove(0, upto)
        self._undo = [each for each in self._undo if each[0] > upto]
        if upto > self._committed_id:
            self._recent, self._committed_id = (self._committed_id, list(commit.entries)), upto
        if self._generation != self.database.generation:  # a new file, which knows nothing yet
            self._generation, self._stored = self.database.generation, len(commit.entries) - census.added
            self.take_census(census)
            self.cursors.forget_upto(self._recent[0])
            unwritten.changed_streams = set(unwritten.streams)
            self.notes.mark_changed()
            self.notes.set("mark", None)
            await self.recount()
            await self._write()
        else:
            self.take_census(census)
            self.corrections.forget_before(self.oldest_id or upto + 1)

    async def _run(self, commit: Commit, durably: bool) -> Census:
        try:
            return await self.database.run(partial(self.tables.commit, commit=commit), durable=durably)
        except DiskFull:  # it is smaller than the cap: the file may not grow, so room is made within it
            within = replace(commit, room=self.state.bytes - 2 * PAGE)
            return await self.database.run(partial(self.tables.commit, commit=within), durable=durably)

    def _suspend(self, error: StorageError) -> None:
        if not self.suspended:
            withdrawn = self._unwritten.remove(lambda entry: entry.id in self._handed_over)
            self.cursors.withdraw(withdrawn)
            for _, memory, key, old in reversed(self._undo):
                memory.set(key, old and old.value, owed=old.owed if old else None)
            self._handed_over, self._undo = Ranges(), []
            self._unwritten.begin_epoch(after=self.readable_id)
            self.notes.set("epoch", self.epoch)
            self.notes.set(_AHEAD, "1")
        self.state.error, self.readable_id = str(error), self.last_id
        self.state.messages = self._stored + len(self._unwritten.entries)
        self._throttle.log(
            "unwritable",
            f"the journal cannot be written ({error}). Data is published from memory meanwhile, so an outage "
            "or a restart can lose it, and records that a PLC hands over once are left in the PLC",
            logging.ERROR,
        )

    def _shed(self) -> bool:
        """Drop the older quarter of what waits in memory, except what a PLC is waiting to hear about."""
        entries = self._unwritten.entries
        if len(entries) < 2:
            return False
        last = entries[len(entries) // 4].id if len(entries) > 4 else entries[0].id
        shed = self._unwritten.remove(lambda entry: entry.id <= last and entry.id not in self._handed_over)
        self._report_drop(self.cursors.withdraw(shed, lost=True))
        return bool(shed)

    def _report_drop(self, count: int) -> None:
        if count:
            self.state.dropped += count
            self._throttle.log(
                "dropped",
                f"the journal is full, so the oldest messages are dropped ({self.state.dropped} so far); "
                "restore the broker, or give it more disk and journal.max_size",
                logging.ERROR,
            )
