"""The journal: a message is committed here before it is published, and leaves when the broker has it."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from edge.logs import Throttle
from edge.state import JournalState
from edge.storage import journal_tables as tables
from edge.storage.database import Database, StorageError
from edge.storage.journal_tables import PAGE, Census, Entry
from edge.storage.settings import JournalSettings

log = logging.getLogger(__name__)

_MOST_PENDING = 16 * 2**20  # bytes that may wait in memory for a slow or full disk
_READ_AHEAD = 512 * 1024
_SETTLE_WITHIN = 1.0  # deletions wait this long for a commit to ride on
_RETRY = 1.0


class Journal:
    def __init__(self, directory: Path | None, settings: JournalSettings, state: JournalState) -> None:
        self.epoch = ""
        self.last_id = 0
        """Of the newest message, committed or not."""
        self.committed_id = 0
        self.on_commit: Callable[[], None] = lambda: None
        self._settings = settings
        self._state = state
        log_pages = min(1000, settings.max_size // 8 // PAGE)
        self._room = settings.max_size - 2 * log_pages * PAGE
        self._database = Database(
            directory and directory / "journal.db",
            tables.MIGRATIONS,
            f"PRAGMA synchronous={'FULL' if settings.power_safe else 'NORMAL'};"
            f"PRAGMA wal_autocheckpoint={log_pages}; PRAGMA journal_size_limit={2 * log_pages * PAGE};",
            state,
        )
        self._generation = 0
        self._streams: tables.Streams = {}
        self._notes: dict[str, str] = {}
        self._oldest_id: int | None = None
        self._events_upto = 0
        self._pending: list[Entry] = []
        self._pending_bytes = 0
        self._settled: list[int] = []
        self._changed_streams: set[tuple[str, str]] = set()
        self._changed_notes: set[str] = set()
        self._fresh: list[Entry] = []
        self._waiters: list[asyncio.Future[None]] = []
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._losses = 0
        self._throttle = Throttle(log, 60)

    async def open(self) -> None:
        """Raises StorageError."""
        self._streams, self._notes, census = await self._database.run(tables.load)
        self._generation = self._database.generation
        self._count(census)
        self.last_id = self.committed_id = max((last for _, last in self._streams.values()), default=0)
        self.epoch = self._notes.get("epoch", "")
        # A power cut can undo commits that were already published, and their numbers must not come again.
        if not self.epoch or self._notes.get("unflushed_boot", "") not in ("", _boot_id()):
            self.epoch = secrets.token_hex(4)
        self.set_note("epoch", self.epoch)
        self.set_note("unflushed_boot", "" if self._settings.power_safe else _boot_id())
        await self._commit()
        await self._database.run(tables.sync)

    async def run(self) -> None:
        while True:
            await self._due.wait()
            try:
                await self._commit()
            except StorageError:
                await asyncio.sleep(_RETRY)
                self._due.set()

    async def close(self) -> None:
        """After `run` was cancelled, following a `flush`."""
        if self.epoch:
            self.set_note("unflushed_boot", "")
            with suppress(StorageError):
                await self._commit()
        if self._timer:
            self._timer.cancel()
        await self._database.close()

    def append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> None:
        """Add the message that `encode` makes of the epoch and the stream's next `seq`."""
        seq = self.seq(device, kind) + 1
        payload = encode(self.epoch, seq)
        self.last_id += 1
        self._streams[device, kind] = (seq, self.last_id)
        self._changed_streams.add((device, kind))
        self._pending.append(Entry(self.last_id, device, kind, ts, payload))
        self._pending_bytes += len(payload)
        if self._pending_bytes > _MOST_PENDING:
            self._shed()
        self._commit_within(self._settings.commit)

    @property
    def nearly_full(self) -> bool:
        return self._state.bytes > self._room * 0.8

    def seq(self, device: str, kind: str) -> int:
        return self._streams.get((device, kind), (0, 0))[0]

    async def flush(self) -> None:
        """Return once all that was appended is committed. Raises StorageError if it could not be."""
        losses = self._losses
        self._waiters.append(waiter := asyncio.get_running_loop().create_future())
        self._due.set()
        await waiter
        if self._losses != losses:
            raise StorageError("messages were dropped while they waited for the disk")

    async def secure(self) -> None:
        """Like `flush`, but safe from a power cut too: for data that its source is about to forget."""
        await self.flush()
        if not self._settings.power_safe:
            await self._database.run(tables.sync)

    def settle(self, ids: Iterable[int]) -> None:
        """The broker has these."""
        self._settled += ids
        self._commit_within(_SETTLE_WITHIN)

    async def read(self, after: int, upto: int) -> list[Entry]:
        """Some of the oldest committed messages in a range of ids; none only if it has none."""
        if self._fresh and self._fresh[0].id == after + 1 and self._fresh[-1].id <= upto:
            fresh, self._fresh = self._fresh, []
            return fresh
        return await self._database.run(lambda db: tables.read(db, after, upto, _READ_AHEAD))

    def devices_waiting(self) -> set[str]:
        """Devices that may have messages here."""
        oldest = self._oldest_id or self.committed_id + 1
        return {device for (device, _), (_, last) in self._streams.items() if last >= oldest}

    def note(self, key: str) -> str | None:
        return self._notes.get(key)

    def set_note(self, key: str, value: str) -> None:
        """Keep a small fact across restarts, from the next commit on."""
        if self._notes.get(key) != value:
            self._notes[key] = value
            self._changed_notes.add(key)
            self._commit_within(self._settings.commit)

    def _commit_within(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        when = loop.time() + seconds
        if self._timer is None or when < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(when, self._due.set)

    async def _commit(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._due.clear()
        waiters, self._waiters = self._waiters, []
        try:
            await self._write()
        except StorageError as error:
            self._state.error = str(error)
            message = f"the journal cannot be written ({error}); data waits in memory, and polling goes on"
            self._throttle.log("unwritable", message, logging.ERROR)
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_exception(StorageError(error))
            raise
        self._state.error = None
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)
        self.on_commit()

    async def _write(self) -> None:
        while self._pending_bytes > self._room // 2 and len(self._pending) > 1:
            self._shed()
        records, self._pending, self._pending_bytes = self._pending, [], 0
        settled, self._settled = self._settled, []
        streams = {key: self._streams[key] for key in self._changed_streams}
        notes = {key: self._notes[key] for key in self._changed_notes}
        self._changed_streams, self._changed_notes = set(), set()
        commit = partial(
            tables.commit,
            records=records,
            settled=settled,
            streams=streams,
            notes=notes,
            events_upto=self._events_upto,
        )
        try:
            try:
                census = await self._database.run(partial(commit, room=self._room))
            except StorageError as error:
                if "is full" not in str(error):
                    raise
                # The disk is smaller than the cap: the file may not grow, so the oldest make room in it.
                census = await self._database.run(partial(commit, room=self._state.bytes * 9 // 10))
        except StorageError:
            self._pending[:0] = records
            self._pending_bytes += sum(len(record.payload) for record in records)
            self._settled += settled
            self._changed_streams.update(streams)
            self._changed_notes.update(notes)
            raise
        self._count(census)
        if records:
            self._fresh, self.committed_id = records, records[-1].id
        if self._generation != self._database.generation:  # a new file, which knows nothing yet
            self._generation = self._database.generation
            self._state.messages = len(records)
            self._changed_streams, self._changed_notes = set(self._streams), set(self._notes)
            await self._write()

    def _shed(self) -> None:
        """Drop the older quarter of what waits in memory."""
        shed = self._pending[: len(self._pending) // 4 or 1]
        del self._pending[: len(shed)]
        self._pending_bytes -= sum(len(record.payload) for record in shed)
        self._losses += 1
        self._report_drop(len(shed))

    def _count(self, census: Census) -> None:
        self._state.messages += census.added
        self._state.bytes, self._events_upto = census.bytes, census.events_upto
        self._oldest_id, self._state.oldest = census.oldest or (None, None)
        if census.dropped:
            self._report_drop(census.dropped)

    def _report_drop(self, count: int) -> None:
        self._state.dropped += count
        self._throttle.log(
            "dropped",
            f"the journal is full, so the oldest messages are dropped ({self._state.dropped} so far); "
            "restore the broker, or give it more disk and journal.max_size",
            logging.ERROR,
        )


def _boot_id() -> str:
    """Where the system has none, every unclean stop counts as a possible power cut."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return secrets.token_hex(8)
