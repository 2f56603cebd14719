"""Once a second: which messages have become a backlog, and how long the room would last."""

import asyncio
from collections import deque

from edge.storage.journal.journal import Journal
from edge.storage.journal.writer import RATIO

_LOOK_EVERY = 1.0
_BACKLOG_AFTER = 3.0  # seconds; live data has left by then
_RATE_OVER = 60.0
_USUAL_RATIO = 0.2  # of packed to plain size, until a block has been measured


async def monitor_backlog(journal: Journal) -> None:
    samples = deque[tuple[float, int, int]]()  # the time, the last id, and the bytes appended until then
    while True:
        now = asyncio.get_running_loop().time()
        samples.append((now, journal.last_id, journal.writer.buffer.appended_bytes))
        age = _BACKLOG_AFTER + max((cursor.lingers for cursor in journal.cursors.values()), default=0)
        while now - samples[0][0] > max(age + 2 * _LOOK_EVERY, _RATE_OVER):
            samples.popleft()
        _forecast(journal, now - samples[0][0], samples[-1][2] - samples[0][2])
        upto = next((last for at, last, _ in reversed(samples) if now - at >= age), 0)
        if max(journal.oldest_id or upto + 1, journal.store.todo.scanned_to + 1) <= upto:
            journal.store.backlog_to = upto
            journal.writer.timer.within(_LOOK_EVERY)
        await journal.recount()
        await asyncio.sleep(_LOOK_EVERY)


def _forecast(journal: Journal, seconds: float, appended: int) -> None:
    ratio = max(0.01, float(journal.notes.get(RATIO) or _USUAL_RATIO))
    free = max(0, journal.room - journal.state.bytes)
    journal.state.lasts = free * seconds / (appended * ratio) if appended else None
