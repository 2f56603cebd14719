import json
import time
from contextlib import asynccontextmanager, contextmanager
from unittest import mock

from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.database import used_bytes
from edge.storage.ledger import Ledger
from topics.commands import Command

DAY = 86_400


@asynccontextmanager
async def opened(path):
    ledger = Ledger(directory := DataDir(path), JournalState())
    yield ledger
    await ledger.close()
    directory.release()


@contextmanager
def clocks(wall=0, monotonic=0):
    """Ahead by so many seconds."""
    real = time.time_ns, time.monotonic_ns
    with (
        mock.patch("time.time_ns", lambda: real[0]() + int(wall * 1e9)),
        mock.patch("time.monotonic_ns", lambda: real[1]() + int(monotonic * 1e9)),
    ):
        yield


async def knows(ledger, name):
    return (await ledger.update([Command("d", "stop", id=name)])) != [None]


async def test_an_id_is_flushed_to_the_disk_before_its_command_may_run(tmp_path):
    async with opened(tmp_path) as ledger:
        await knows(ledger, "a")
        assert await ledger.database.read(lambda db: db.execute("PRAGMA synchronous").fetchone()) == (2,)


async def test_an_id_is_forgotten_after_a_day(tmp_path):
    async with opened(tmp_path) as ledger:
        await knows(ledger, "a")
        for days, known in ((0.95, True), (1.05, False)):
            with clocks(days * DAY, days * DAY):
                assert await knows(ledger, "a") == known


async def test_ids_outlast_a_step_of_the_clock_and_a_restart_after_it(tmp_path):
    async with opened(tmp_path) as ledger:
        await knows(ledger, "before the boot")
    with clocks(60 - time.time()):
        ledger = Ledger(directory := DataDir(tmp_path), JournalState())
        await knows(ledger, "in 1970")
    assert await knows(ledger, "in 1970") and await knows(ledger, "before the boot")
    with clocks(3 * DAY):
        await ledger.update()
        await ledger.close()
        directory.release()
        async with opened(tmp_path) as later:
            assert await knows(later, "in 1970") and await knows(later, "before the boot")


async def test_an_id_from_a_run_that_never_had_the_time_lasts_into_the_next(tmp_path):
    with clocks(60 - time.time()):
        async with opened(tmp_path) as ledger:
            await knows(ledger, "a")
    async with opened(tmp_path) as ledger:
        assert await knows(ledger, "a")


async def test_long_results_lose_their_values_before_any_id_is_forgotten_and_the_file_is_bounded(tmp_path):
    result = {"status": "ok", "values": {f"tag{n}": n for n in range(1000)}}
    with mock.patch.multiple("edge.storage.ledger", MOST_BYTES=2**18, _WHOLE_RESULTS_UNTIL=2**16):
        async with opened(tmp_path) as ledger:
            for start in range(0, 4000, 50):
                batch = [Command("d", "write", id=n) for n in range(start, start + 50)]
                await ledger.update(batch)
                await ledger.update(record=[(each, result) for each in batch[: 5 if not start else None]])
                if start == 500:
                    first, last = await ledger.update([Command("d", "write", id=0), batch[-1]])
                    assert (json.loads(first.result), json.loads(last.result)) == (result, {"status": "ok"})
            assert await ledger.database.read(used_bytes) < 2**18 + 2**15
            assert (
                await ledger.update([batch[-1]])
                != [None]
                == await ledger.update([Command("d", "write", id=0)])
            )
