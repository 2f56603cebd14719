"""The journal on a file system that is smaller than `max_size`."""

import asyncio
import itertools
import shutil
import sqlite3
from contextlib import closing, nullcontext, suppress

import pytest

from edge.state import JournalState
from edge.storage.errors import StorageError
from edge.storage.ledger import Ledger
from edge.storage.settings import JournalSettings
from edge.storage.storage import Storage
from edge.tasks import running
from tests.support.small_disk import fill, run_on_small_disk
from tests.support.storage import NOW, add, cleaned, computer, deliver, opened, pack, recovered, stored
from topics import messages
from topics.commands import Command

MIB = 2**20


async def ids(journal):
    return [entry.id for entry in await stored(journal)]


async def commands_run(directory, count):
    ledger = Ledger(None, JournalState())
    ledger.database.path = directory / "commands.db"  # the journal beside it has the directory's lock
    for number in range(count):
        await ledger.update([Command("d", "write", {}, number)])
    await ledger.close()


async def outgrows_its_disk(directory, size, kind):
    size, total = int(size), shutil.disk_usage(directory).total
    with computer() as machine:
        async with opened(directory) as journal:
            epoch = journal.epoch
            while journal.state.dropped * (size + 80) < total:
                add(journal, 1 + 20_000 // (size + 80), size=size, kind=kind)
                machine.ahead += 1
                await journal.flush()
                assert shutil.disk_usage(directory).free > total / 6
            assert await ids(journal) == list(range(journal.state.dropped + 1, journal.last_id + 1))
            assert journal.state.bytes > total / 2 > journal.room / 2 and journal.epoch == epoch
            await deliver(journal)
            assert await ids(journal) == []
        await commands_run(directory, 200)


@pytest.mark.parametrize(("size", "kind"), [(100, "data"), (2100, "event"), (30_000, "data")])
def test_the_oldest_are_dropped_and_there_is_headroom(tmp_path, size, kind):
    run_on_small_disk(outgrows_its_disk, tmp_path, 2 * MIB, str(size), kind)


async def has_small_rows_between_large_events(directory, small, outputs):
    """Small data is packed. Small events are swept, since only the outputs that are up take them."""
    total = shutil.disk_usage(directory).total
    up = [f"up{number}" for number in range(int(outputs))]
    with computer() as machine:
        async with opened(directory, outputs={"main": ["d"], **dict.fromkeys(up)}) as journal:
            while journal.state.dropped < 4000:
                for _ in range(20):
                    add(journal, size=2050, kind="event")
                    add(journal, device="d" if small == "data" else "e", kind=small)
                machine.ahead += 1
                await journal.flush()
                for name in up:
                    journal.cursors.skip(journal.cursors[name], 0, journal.readable_id)
                assert shutil.disk_usage(directory).free > total / 20


@pytest.mark.parametrize(("small", "outputs"), [("data", 1), ("event", 1), ("event", 3)])
def test_deleting_a_row_from_each_page_does_not_fill_the_disk(tmp_path, small, outputs):
    run_on_small_disk(has_small_rows_between_large_events, tmp_path, 4 * MIB, small, str(outputs))


async def is_filled_by_another(directory):
    with computer() as machine:
        async with opened(directory) as journal:
            for _ in range(100):
                add(journal, 20, size=1000)
                await journal.flush()
            await pack(journal)
            fill(directory / "other")
            for _ in range(150):
                add(journal, 30, size=1000)
                machine.ahead += 1
                with suppress(StorageError):
                    await journal.flush()
            assert journal.suspended
            (directory / "other").unlink()
            await recovered(journal)
            assert (await ids(journal), journal.state.dropped) == (list(range(1, 6501)), 0)


def test_another_program_that_fills_the_disk_for_a_while_costs_nothing(tmp_path):
    run_on_small_disk(is_filled_by_another, tmp_path, 12 * MIB)


async def gathers_more_than_the_disk_holds(directory):
    async with opened(directory) as journal:
        add(journal, 3000, size=2000)
        with suppress(StorageError):
            await journal.flush()
        await recovered(journal)
        assert await ids(journal) == list(range(journal.state.dropped + 1, 3001))
        assert journal.state.messages > 500


def test_what_gathered_in_memory_is_written_in_pieces_that_fit(tmp_path):
    run_on_small_disk(gathers_more_than_the_disk_holds, tmp_path, 2 * MIB)


async def was_filled_to_the_brim(directory):
    """As the previous release did it, which wrote until SQLite could neither add to its log nor move it."""
    async with opened(directory):
        pass
    with closing(sqlite3.connect(directory / "journal.db")) as db, suppress(sqlite3.OperationalError):
        db.executescript("PRAGMA locking_mode=EXCLUSIVE; PRAGMA synchronous=OFF")
        for number in range(1, 10**6):
            payload = messages.data(NOW, "old", number, {"a": "x" * 6000}, {})
            with db:
                db.execute("INSERT INTO messages VALUES (?,'d','event',?,?)", (number, NOW, payload))
                db.execute("REPLACE INTO streams VALUES ('d','event',?,?)", (number, number))
    assert shutil.disk_usage(directory).free == 0 and (directory / "journal.db-wal").exists()
    with computer() as machine:
        async with opened(directory) as journal:
            assert await ids(journal) == list(range(1, number))
            for _ in range(300):
                add(journal, 3, size=6000, kind="event")
                machine.ahead += 1
                await journal.flush()
            assert await ids(journal) == list(range(journal.state.dropped + 1, journal.last_id + 1))
            assert journal.state.messages > number * 0.8 and journal.state.set_aside == 0
            await deliver(journal)
            await cleaned(journal)
            machine.ahead += 1
            await journal.flush()
            assert (directory / "journal.db").stat().st_size < MIB


def test_a_data_dir_that_is_full_to_the_brim_opens_whole_and_recovers(tmp_path):
    run_on_small_disk(was_filled_to_the_brim, tmp_path, 16 * MIB)


async def test_where_the_file_cannot_grow_dropping_does_not_wait_for_a_long_search(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 15_000, kind="event")
    with computer() as machine:
        machine.free = 0
        async with opened(tmp_path) as journal:
            add(journal)
            await journal.flush()
            assert journal.store.todo.unfinished and 0 < journal.state.dropped < 200


async def keeps_a_backlog(directory):
    async with opened(directory) as journal:
        for _ in range(10):
            add(journal, 50, size=2000)
            await journal.flush()
        assert journal.state.dropped == 0


def test_a_file_system_that_states_no_size_is_not_taken_for_full(tmp_path):
    run_on_small_disk(keeps_a_backlog, tmp_path, 0)


async def gets_large_bursts(directory, records):
    async def burst(count):
        add(journal, count, size=2000)  # each takes a whole page
        async with journal.handover(journal.units.memory("u")) if records else nullcontext():
            add(journal)
        await journal.flush()

    with computer() as machine:
        async with opened(directory) as journal:
            for _ in range(30):
                machine.ahead += 1
                await asyncio.gather(burst(0), burst(125))
                assert shutil.disk_usage(directory).free > 2 * MIB / 8
            assert await ids(journal) == list(range(journal.state.dropped + 1, journal.last_id + 1))


@pytest.mark.parametrize("records", ["", "between records"])
def test_bursts_that_are_larger_than_the_log_do_not_fill_the_disk(tmp_path, records):
    run_on_small_disk(gets_large_bursts, tmp_path, 2 * MIB, records)


async def gets_more_commands_than_fit(directory):
    numbers = itertools.count()

    async def commands():
        batch = [Command("d", "write", {}, f"{next(numbers):0100}") for _ in range(5)]
        await storage.ledger.update(batch)
        await storage.ledger.update(record=[(each, {"status": "ok"}) for each in batch])

    with computer() as machine:
        machine.wall_ms = lambda: NOW + int(machine.monotonic() * 1000)
        storage = Storage(directory, JournalSettings(), JournalState())
        async with storage, running(storage.journal.run()):
            journal, refused = storage.journal, 0
            while refused < 100:
                try:
                    await commands()
                except StorageError:
                    refused += 1
                add(journal, 5, size=1000)
                machine.ahead += 1
                await journal.flush()
            machine.ahead += 25 * 3600
            await commands()


def test_command_ids_do_not_fill_the_disk_and_are_taken_again_when_the_old_ones_expire(tmp_path):
    run_on_small_disk(gets_more_commands_than_fit, tmp_path, 3 * MIB)
