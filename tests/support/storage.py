"""A journal on a disk, with its committer running."""

import random
from contextlib import asynccontextmanager

from edge.state import JournalState
from edge.storage.settings import JournalSettings
from edge.storage.storage import Storage
from edge.tasks import running
from topics import messages

NOW = 1_800_000_000_000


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


async def stored(journal):
    """All that is on the disk."""
    await journal.flush()
    entries, after = [], 0
    while after < journal.last_id:
        more, after = await journal.database.read(
            lambda db, after=after: journal.tables.read(db, after, journal.last_id, None)
        )
        entries += more
    return entries
