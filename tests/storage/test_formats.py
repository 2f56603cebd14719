"""The dumps in formats/ stand for what users have stored. They never change."""

import asyncio
import json
import resource
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from edge.state import JournalState
from edge.storage.data_dir import DataDir
from edge.storage.ledger import Ledger
from edge.storage.one_off import stopped_journal
from edge.storage.settings import JournalSettings
from tests.support.storage import NOW, add, computer, opened, stored
from topics import messages
from topics.commands import Command


def restore(directory, name, version):
    with closing(sqlite3.connect(directory / f"{name}.db")) as db:
        db.executescript(
            "PRAGMA journal_mode=WAL;"
            + (Path(__file__).parent / f"formats/{name}-{version}.sql").read_text(encoding="utf-8")
        )


def full_journal_of_format_1(directory, size):
    restore(directory, "journal", 1)
    with closing(sqlite3.connect(directory / "journal.db")) as db, db:
        number = 8
        while db.execute("PRAGMA page_count").fetchone()[0] * 4096 < size:
            number += 1
            values = {f"temperature_{n}": number * n % 4096 for n in range(25)}
            payload = messages.data(NOW + number, "9f2c41d0", number + 34, values, {})
            db.execute(
                "INSERT INTO messages VALUES (?, 'プレス', 'data', ?, ?)", (number, NOW + number, payload)
            )
        db.execute("UPDATE streams SET seq = ?, last_id = ? WHERE kind = 'data'", (number + 34, number))
        return db.execute("SELECT * FROM messages ORDER BY id").fetchall()


async def test_a_journal_of_format_1_opens_whole(tmp_path):
    restore(tmp_path, "journal", 1)
    async with opened(tmp_path) as journal:
        entries = await stored(journal)
        assert [each[:3] for each in entries] == [(7, "プレス", "data"), (8, "washer", "event")]
        assert json.loads(entries[0].payload)["values"] == {"speed": 1200}
        assert (journal.epoch, journal.seq("プレス", "data"), journal.cursors["main"].waiting) == (
            "9f2c41d0",
            42,
            2,
        )
        assert journal.notes.get("sparkplug.bd_seq") == "3"


async def test_a_journal_of_format_2_opens_whole(tmp_path):
    restore(tmp_path, "journal", 2)
    async with opened(tmp_path) as journal:
        entries = await stored(journal)
        assert [each[:3] for each in entries] == [
            (1, "プレス", "data"),
            (2, "washer", "event"),
            (3, "dryer", "data"),
            (4, "プレス", "data"),
        ]
        assert entries[0].payload == messages.data(NOW, "9f2c41d0", 1, {"speed": 1200}, {})
        main, cloud = journal.cursors["main"], journal.cursors["cloud"]
        assert (main.waiting, main.held["washer", "event"].count, cloud.waiting) == (1, 1, 2)
        assert list(journal.units.debts()) == [("mewtocol tcp://192.0.2.10:4097 station=1", "clear R10")]


async def test_what_the_release_of_format_1_left_opens_whole(tmp_path):
    restore(tmp_path, "journal", "1-backlog")
    async with opened(tmp_path) as journal:
        bodies = [json.loads(entry.payload) for entry in await stored(journal)]
        count = journal.cursors["main"].waiting
        assert [(each["epoch"], each["seq"]) for each in bodies] == [
            (journal.epoch, n + 1) for n in range(count)
        ]
        assert count >= 5


async def test_blocks_held_messages_and_two_outputs_as_a_release_left_them_open_whole_and_drain(tmp_path):
    restore(tmp_path, "journal", "2-outputs")
    async with opened(tmp_path) as journal:
        main, cloud = journal.cursors.values()
        assert (journal.epoch, main.waiting, cloud.waiting) == ("6b1aadc8", 13, 12)
        assert [held.count for held in main.held.values()] == [6, 2]
        assert list(journal.units.debts()) == [("u", "clear R10")]
        entries = await stored(journal)
        data = [
            (each.device, json.loads(each.payload)["values"]["n"]) for each in entries if each.kind == "data"
        ]
        assert data == [(device, n) for n in range(12) for device in "de"] and len(entries) == 27
        for cursor in (main, cloud):
            journal.cursors.skip(cursor, 0, journal.last_id)
        assert await stored(journal) == [each for each in entries[:14] if each.device == "d"]


async def test_a_ledger_of_format_1_opens_whole(tmp_path):
    restore(tmp_path, "commands", 1)
    command = Command("プレス", "write", {"values": {"speed": 900}}, "a1")
    with computer() as machine:
        machine.wall = NOW + 1000
        ledger = Ledger(directory := DataDir(tmp_path), JournalState())
        (claim,) = await ledger.update([command])
    await ledger.close()
    directory.release()
    assert claim.fingerprint == command.fingerprint and json.loads(claim.result)["status"] == "ok"


async def test_looking_into_a_journal_of_format_1_leaves_it_as_it_is(tmp_path):
    restore(tmp_path, "journal", 1)
    before = (tmp_path / "journal.db").read_bytes()
    async with stopped_journal(tmp_path, JournalSettings()) as journal:
        assert len((await journal.read(0, journal.readable_id))[0]) == 2
    assert [file.read_bytes() for file in tmp_path.glob("journal*")] == [before]


async def test_a_full_journal_of_format_1_migrates_whole_in_one_epoch_and_within_the_cap(tmp_path):
    rows = full_journal_of_format_1(tmp_path, 3 * 2**19)
    async with opened(tmp_path, max_size="2MiB") as journal:
        for _ in range(100):
            add(journal, 5, size=1000)
            await journal.flush()
            assert sum(file.stat().st_size for file in tmp_path.glob("journal*")) <= 2**21
        assert ((await stored(journal))[: len(rows)], journal.state.dropped, journal.epoch) == (
            rows,
            0,
            "9f2c41d0",
        )


MIGRATE = """
import asyncio, os, sys
from pathlib import Path
from edge.storage.errors import StorageError
from edge.storage.journal import tables
from tests.support.storage import opened, pack

def insert_block(*arguments, calls=[]):
    calls.append(original(*arguments))
    if len(calls) == 3:  # its rows are deleted and its block is in, and neither is committed
        os.kill(os.getpid(), 9)

async def main():
    async with opened(Path(sys.argv[1])) as journal:
        try:
            await pack(journal)
        except StorageError:
            print(journal.suspended, len((await journal.read(0, 8))[0]))

original, tables.insert_block = tables.insert_block, insert_block
asyncio.run(main())
"""


@pytest.mark.parametrize("disk", [resource.RLIM_INFINITY, 100, 70_000])
async def test_a_migration_survives_a_kill_and_a_full_disk(tmp_path, disk):
    rows = full_journal_of_format_1(tmp_path, 2**21)
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-B", "-c", MIGRATE, tmp_path),
        cwd=Path(__file__).parents[2],
        stdout=asyncio.subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (disk, disk)),
    )
    output, _ = await process.communicate()
    assert process.returncode in (0, -signal.SIGKILL) and (disk != 100 or output == b"True 2\n")
    async with opened(tmp_path) as journal:
        assert (await stored(journal), journal.epoch) == (rows, "9f2c41d0")
