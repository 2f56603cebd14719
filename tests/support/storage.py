"""A journal on a disk, with its committer running."""

import asyncio
import random
import sqlite3
from contextlib import asynccontextmanager, contextmanager

from edge.machine import MACHINE, Machine
from edge.state import JournalState
from edge.storage.journal import tables
from edge.storage.settings import JournalSettings
from edge.storage.storage import Storage
from edge.tasks import running
from topics import messages

NOW = 1_800_000_000_000


class Computer(Machine):
    """A real disk, but one that can fail and shows its SQL, and clocks that can be put forward."""

    def __init__(self):
        self.boot, self.failing, self.free, self.ahead, self.wall = "first", False, None, 0, None
        self.statements = []
        self.steps = 0
        """Of SQLite's virtual machine, in hundreds: a measure of work that needs no clock."""

    def boot_id(self):
        return self.boot

    def monotonic(self):
        return super().monotonic() + self.ahead

    def wall_ms(self):
        return self.wall or super().wall_ms()

    def free_bytes(self, directory):
        return super().free_bytes(directory) if self.free is None else self.free

    def open_database(self, address, *, uri=False):
        computer = self

        class Connection(sqlite3.Connection):
            def executemany(self, *arguments):  # every commit calls it
                if computer.failing:
                    raise sqlite3.OperationalError("disk I/O error")
                return super().executemany(*arguments)

        connection = sqlite3.connect(address, uri=uri, factory=Connection)
        connection.set_trace_callback(lambda sql: self.statements.append(sql[:60]))
        connection.set_progress_handler(lambda: setattr(self, "steps", self.steps + 1), 100)
        return connection


@contextmanager
def computer():
    token = MACHINE.set(made := Computer())
    try:
        yield made
    finally:
        MACHINE.reset(token)


@asynccontextmanager
async def opened(directory, *, crash=False, outputs=None, **settings):
    storage = Storage(directory, JournalSettings(**settings), JournalState())
    journal = storage.journal
    async with storage, running(journal.run()):
        if outputs:
            journal.cursors.arrange(outputs, ["d", "e"], [], journal.last_id)
        yield journal
        if not journal.suspended:
            await journal.flush()
        journal._signed = not crash


def add(journal, count=1, device="d", size=0, kind="data", ts=NOW):
    """With text that zlib can only halve."""
    for _ in range(count):
        values = {"a": random.Random(journal.last_id).randbytes(size // 2).hex()}
        journal.append(device, kind, ts, lambda epoch, seq, v=values: messages.data(ts, epoch, seq, v, {}))


async def cleaned(journal):
    """Commit until no cleanup is left, and return how many commits that took."""
    await journal.flush()
    commits = 1
    while journal.store.todo.unfinished:
        await journal.flush()
        commits += 1
    return commits


async def pack(journal):
    await journal.flush()
    journal.store.backlog_to = journal.last_id
    await cleaned(journal)


async def recovered(journal):
    async with asyncio.timeout(30):
        while journal.suspended:
            await asyncio.sleep(0.01)


async def on_disk(journal):
    entries, after = [], 0
    while after < journal.last_id:
        more, after = await journal.store.database.read(
            lambda db, after=after: tables.read(db, after, journal.last_id, None)
        )
        entries += more
    return entries


async def stored(journal):
    """All that is on the disk, once it is up to date."""
    await cleaned(journal)
    async with journal.store.lock:
        return await on_disk(journal)


async def deliver(journal, ids=None, output="main"):
    cursor = journal.cursors[output]
    for entry in await stored(journal):
        if ids is None or entry.id in ids:
            journal.cursors.mark_delivered(cursor, entry)
