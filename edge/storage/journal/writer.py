"""Commits the write buffer, notes and cursors together, and carries on in memory if the disk fails."""

import asyncio
import logging
from collections.abc import Callable

from edge.logs import Throttle
from edge.state import JournalState
from edge.storage.errors import StorageError
from edge.storage.journal.commit_timer import CommitTimer
from edge.storage.journal.cursors import Cursors
from edge.storage.journal.notes import Notes
from edge.storage.journal.store import Commit, Store
from edge.storage.journal.write_buffer import WriteBuffer
from edge.storage.settings import JournalSettings

log = logging.getLogger(__name__)

AHEAD = "ahead"  # a note that messages of this epoch may have been published and not stored
FINGERPRINT = "mark"
RATIO = "packing.ratio"
MOST_BUFFERED = 16 * 2**20  # bytes that may wait in memory for a slow or full disk
_CURSORS_WITHIN = 1.0  # a cursor's change waits this long for a commit to ride on
_RETRY = 1.0


class Writer:
    def __init__(
        self, store: Store, settings: JournalSettings, state: JournalState, on_commit: Callable[[], None]
    ) -> None:
        """`on_commit` is called after each, even if it failed."""
        self.timer = CommitTimer(settings.commit)
        self.buffer = WriteBuffer()
        self.notes = Notes(lambda: self.timer.within(settings.commit))
        self.cursors = Cursors(self.notes, lambda: self.timer.within(_CURSORS_WITHIN))
        self.readable_id = 0
        self.generation = 0
        """The database's, as we last saw it."""
        self._store = store
        self._settings = settings
        self._state = state
        self._on_commit = on_commit
        self._waiters: list[tuple[asyncio.Future[None], bool]] = []
        """Each with whether it needs a flush to the disk."""
        self._throttle = Throttle(log, 60)

    @property
    def suspended(self) -> bool:
        return self._state.error is not None

    async def run(self) -> None:
        while True:
            await (asyncio.sleep(_RETRY) if self.suspended else self.timer.wait())
            await self.commit()

    async def flush(self, durably: bool, within: float | None) -> None:
        if self.suspended:
            raise StorageError(self._state.error)
        self._waiters.append((waiter := asyncio.get_running_loop().create_future(), durably))
        self.timer.now()
        try:
            await asyncio.wait_for(waiter, within)
        except TimeoutError:
            raise StorageError("the disk does not answer") from None

    async def commit(self, *, durably: bool = False) -> None:
        waiters, self._waiters = self._waiters, []
        durably = durably or self.suspended or self._settings.power_safe or any(each for _, each in waiters)
        if self.suspended:
            self.buffer.sweep(list(self.cursors.values()))
        try:
            while not await self._write(durably):
                pass
        except StorageError as error:
            self._suspend(error)
            waiters, self._waiters = waiters + self._waiters, []
        else:
            if self.suspended:
                log.info("the journal can be written again")
                self.notes.set(AHEAD, None)  # with the next commit, which holds what came during this one
            self._state.error, self.readable_id = None, max(self.readable_id, self._store.last_id)
            if self._store.todo.unfinished:
                self.timer.within(self._settings.commit)
        for waiter in (waiter for waiter, _ in waiters if not waiter.done()):
            if self.suspended:
                waiter.set_exception(StorageError(self._state.error))
            else:
                waiter.set_result(None)
        self._on_commit()

    def trim_buffer(self, limit: int) -> None:
        """To well below the limit, so that the next message does not bring us here again."""
        self.buffer.sweep(list(self.cursors.values()))
        dropped = self.buffer.drop(limit * 3 // 4)
        spans = [(self.buffer.id_before(entry.id) or self._store.last_id, entry) for entry in dropped]
        self._report_drop(self.cursors.drop_unwritten(spans))

    async def _write(self, durably: bool) -> bool:
        """One transaction. Return whether it held all that there was."""
        buffer, store = self.buffer, self._store
        async with store.lock:
            commit = self._take_commit()
            whole, handovers = commit.upto == buffer.last_id, len(buffer.handovers_upto(commit.upto))
            try:
                cleanup = await store.commit(commit, durable=durably)
            except BaseException:
                buffer.changed_streams.update(commit.streams)
                self.notes.write_again(commit.notes)
                raise
            buffer.written(commit.upto, handovers)
            self._report_drop(self.cursors.drop_stored(cleanup.dropped))
            if cleanup.ratio:
                self.notes.set(RATIO, f"{cleanup.ratio:.2f}", soon=False)
            if self.generation == store.database.generation:
                return whole
            # The file was corrupt, and the new one has only this commit.
            self.generation, store.count = store.database.generation, len(commit.entries)
            self.cursors.forget_upto(cleanup.last_id, buffer.last_id)
            buffer.changed_streams = set(buffer.streams)
            self.notes.write_again()
            self.notes.set(FINGERPRINT, None)
            return False

    def _take_commit(self) -> Commit:
        buffer, capacity = self.buffer, self._store.capacity
        if buffer.bytes > capacity.most_room // 2:
            self.trim_buffer(capacity.most_room // 2)
        most = min(capacity.commit_size, capacity.log_size // 4) if self.suspended else capacity.commit_size
        entries = buffer.oldest(most)
        upto = buffer.last_id if len(entries) == len(buffer.entries) else entries[-1].id
        streams = {stream: buffer.streams[stream] for stream in sorted(buffer.changed_streams)}
        buffer.changed_streams = set()
        cursors, changed = self.cursors.snapshot()
        # Until a message comes, the cursors may not be those of the configuration.
        may_drop = buffer.appended_bytes > 0
        # No unit may remember a handover that is left to a later commit.
        handovers = buffer.handovers_upto(upto)
        notes = {key: text for each in handovers for key, text in each.note.items()}
        notes |= self.notes.take_changes(of_units=len(handovers) == len(buffer.handovers))
        return Commit(entries, upto, streams, notes, cursors, changed, may_drop)

    def _suspend(self, error: StorageError) -> None:
        if not self.suspended:
            self.cursors.withdraw(self.buffer.undo_handovers())
            self.buffer.begin_epoch(after=self.readable_id)
            self.notes.set("epoch", self.buffer.epoch)
            self.notes.set(AHEAD, "1")
        self._state.error, self.readable_id = str(error), self.buffer.last_id
        self._throttle.log(
            "unwritable",
            f"the journal cannot be written ({error}). Data is published from memory meanwhile, so an outage "
            "or a restart can lose it, and records that a PLC hands over once are left in the PLC",
            logging.ERROR,
        )

    def _report_drop(self, count: int) -> None:
        if count:
            self._state.dropped += count
            self._throttle.log(
                "dropped",
                f"the journal is full, so the oldest messages are dropped ({self._state.dropped} so far); "
                "restore the broker, or give it more disk and journal.max_size",
                logging.ERROR,
            )
