import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing
from pathlib import Path
from unittest import mock

import orjson
import pytest

from edge.state import JournalState
from edge.storage.database import StorageError
from edge.storage.journal import Journal
from edge.storage.ledger import Ledger
from edge.storage.settings import JournalSettings
from edge.tasks import cancel
from edge.uplink.uplink import pause_before
from topics.commands import Command


@asynccontextmanager
async def opened(directory, *, crash=False, **settings):
    state = JournalState()
    journal = Journal(directory, JournalSettings(**settings), state)
    try:
        await journal.open()
        task = asyncio.create_task(journal.run())
        yield journal, state
        await journal.flush()
        await cancel(task)
    finally:
        await (journal._database.close() if crash else journal.close())


def add(journal, count=1, device="d", size=0):
    for _ in range(count):
        journal.append(device, "data", 1, lambda epoch, seq: orjson.dumps([epoch, seq, "x" * size]))


async def numbers(journal):
    await journal.flush()
    journal._fresh, records = [], []
    while more := await journal.read(records[-1].id if records else 0, journal.committed_id):
        records += more
    return [orjson.loads(record.payload)[1] for record in records]


async def test_unsettled_messages_and_the_count_outlive_a_restart(tmp_path):
    async with opened(tmp_path) as (journal, _):
        add(journal, 5)
        await journal.flush()
        journal.settle([1, 2, 4])
        epoch = journal.epoch
    async with opened(tmp_path) as (journal, state):
        add(journal)
        assert (await numbers(journal), journal.epoch, state.messages) == ([3, 5, 6], epoch, 3)


async def test_the_count_goes_on_after_the_journal_was_emptied(tmp_path):
    async with opened(tmp_path) as (journal, _):
        add(journal, 2)
        await journal.flush()
        journal.settle([1, 2])
    async with opened(tmp_path) as (journal, _):
        add(journal)
        assert await numbers(journal) == [3]


@pytest.mark.parametrize(
    ("crash", "reboot", "power_safe", "same"),
    [
        (True, False, False, True),
        (False, True, False, True),
        (True, True, True, True),
        (True, True, False, False),
    ],
)
async def test_the_epoch_changes_only_if_a_power_cut_may_have_undone_commits(
    tmp_path, crash, reboot, power_safe, same
):
    with mock.patch("edge.storage.journal._boot_id", lambda: "first"):
        async with opened(tmp_path, crash=crash, power_safe=power_safe) as (before, _):
            add(before)
    with mock.patch("edge.storage.journal._boot_id", lambda: "second" if reboot else "first"):
        async with opened(tmp_path) as (after, _):
            assert (after.epoch == before.epoch) == same


@pytest.mark.parametrize("size", [10, 2100, 30_000])
async def test_at_the_cap_the_oldest_go_and_are_counted(tmp_path, caplog, size):
    total = 0
    async with opened(tmp_path, max_size="1MiB") as (journal, state):
        while total * (size + 40) < 4_000_000:
            add(journal, count := 1 + 20_000 // (size + 40), size=size)
            total += count
            await journal.flush()
            assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 2**20
        kept = await numbers(journal)
    assert kept == list(range(state.dropped + 1, total + 1))
    assert state.messages == len(kept) and state.bytes > 2**19
    assert caplog.text.count("oldest messages are dropped") == 1


async def test_on_a_full_disk_the_oldest_make_room(tmp_path):
    async with opened(tmp_path) as (journal, state):
        await journal._database.run(lambda db: db.execute("PRAGMA max_page_count=100").fetchall())
        for _ in range(200):
            add(journal, 5, size=1000)
            await journal.flush()
        assert await numbers(journal) == list(range(state.dropped + 1, 1001))
    assert 0 < state.dropped < 900


async def test_while_nothing_can_be_written_data_waits_and_nobody_is_told_that_it_is_safe(tmp_path):
    async with opened(tmp_path) as (journal, state):
        with mock.patch(
            "edge.storage.journal_tables.commit", side_effect=sqlite3.OperationalError("disk I/O error")
        ):
            add(journal, 3)
            with pytest.raises(StorageError):
                await journal.secure()
            assert "disk I/O error" in state.error and journal.committed_id == 0
        assert await numbers(journal) == [1, 2, 3]
        assert state.error is None


async def test_what_waits_for_the_disk_is_bounded(tmp_path):
    async with opened(tmp_path) as (journal, state):
        add(journal, 400, size=100_000)
        assert await numbers(journal) == list(range(state.dropped + 1, 401))
    assert state.dropped > 200


@pytest.mark.parametrize("offset", [0, 20_000])
async def test_a_corrupt_journal_is_kept_aside_and_a_new_epoch_begins(tmp_path, caplog, offset):
    async with opened(tmp_path) as (before, _):
        add(before, 100, size=500)
    with (tmp_path / "journal.db").open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 9000)
    damaged = (tmp_path / "journal.db").read_bytes()
    async with opened(tmp_path) as (after, state):
        add(after)
        assert await numbers(after) == [1]
    (kept,) = tmp_path.glob("journal.db.corrupt-*Z")
    assert kept.read_bytes() == damaged and kept.name in caplog.text
    assert state.set_aside == 1 and after.epoch != before.epoch


async def test_corruption_while_running_keeps_the_count(tmp_path):
    async with opened(tmp_path) as (journal, state):
        add(journal, 300, size=500)
        await journal.secure()
        with (tmp_path / "journal.db").open("r+b") as file:
            file.seek(4096)
            file.write(b"\xff" * 150_000)
        await journal._database.run(lambda db: db.execute("PRAGMA shrink_memory").close())
        add(journal)
        assert await numbers(journal) == [301]
        assert (state.set_aside, state.messages) == (1, 1)
    async with opened(tmp_path) as (after, _):
        assert (after.epoch, after.seq("d", "data")) == (journal.epoch, 301)


async def test_a_newer_format_is_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.db")) as db:
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE later (x); PRAGMA user_version=2")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StorageError, match="format 2"):
        async with opened(tmp_path):
            pass
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


async def test_format_1_opens_whole(tmp_path):
    """These two dumps stand for what users have stored. They never change."""
    for name in ("journal", "commands"):
        with closing(sqlite3.connect(tmp_path / f"{name}.db")) as db:
            db.executescript((Path(__file__).parent / f"formats/{name}-1.sql").read_text(encoding="utf-8"))
    async with opened(tmp_path) as (journal, _):
        records = await journal.read(0, journal.committed_id)
        assert [(each.id, each.device, each.kind) for each in records] == [
            (7, "プレス", "data"),
            (8, "washer", "event"),
        ]
        assert orjson.loads(records[0].payload)["values"] == {"speed": 1200}
        assert (journal.epoch, journal.seq("プレス", "data"), journal.note("sparkplug.bd_seq")) == (
            "9f2c41d0",
            42,
            "3",
        )
    ledger, command = (
        Ledger(tmp_path, JournalState()),
        Command("プレス", "write", {"values": {"speed": 900}}, "a1"),
    )
    with mock.patch("edge.storage.ledger.now_ms", lambda: 1_800_000_001_000):
        (entry,) = await ledger.claim([command])
    await ledger.close()
    assert entry.fingerprint == command.fingerprint and orjson.loads(entry.result)["status"] == "ok"


def test_reconnecting_backs_off_with_jitter():
    pauses = [[pause_before(attempt) for _ in range(20)] for attempt in (0, 3, 10_000)]
    assert max(pauses[0]) < min(pauses[1]) and max(pauses[1]) < min(pauses[2]) and max(pauses[2]) <= 10
    assert len(set(pauses[2])) > 1


async def test_events_outlast_data_at_the_cap(tmp_path):
    async with opened(tmp_path, max_size="512KiB") as (journal, state):
        journal.append("d", "event", 1, lambda epoch, seq: b"only once")
        for _ in range(100):
            add(journal, 10, size=1000)
            await journal.flush()
        assert state.dropped and journal.nearly_full
        assert (await journal.read(0, 1))[0].payload == b"only once"
