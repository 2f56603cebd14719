import asyncio
import json
import os
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager

import pytest

from edge.state import JournalState
from edge.storage.errors import StorageError, Unusable
from edge.storage.journal import tables
from edge.storage.settings import JournalSettings
from edge.storage.storage import Storage
from edge.tasks import running
from edge.unit_memory import NotKept
from tests.support.broker import until
from tests.support.storage import add, computer, deliver, opened, recovered, stored


async def numbers(journal):
    return [json.loads(entry.payload)["seq"] for entry in await stored(journal)]


@pytest.fixture
def machine():
    with computer() as made:
        yield made


@contextmanager
def failing_disk(machine):
    machine.failing = True
    yield
    machine.failing = False


async def test_undelivered_messages_and_the_count_outlive_a_restart(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 5)
        await deliver(journal, {1, 2, 4})
    async with opened(tmp_path) as later:
        add(later)
        assert (await numbers(later), later.epoch) == ([3, 5, 6], journal.epoch)
        assert (later.state.messages, later.cursors["main"].waiting) == (3, 3)


async def test_the_count_goes_on_after_the_journal_was_emptied(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 2)
        await deliver(journal, {1, 2})
    async with opened(tmp_path) as journal:
        add(journal)
        assert await numbers(journal) == [3]


async def test_a_message_cannot_be_read_before_it_is_committed(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal)
        assert journal.readable_id == 0
        await journal.flush()
        assert journal.readable_id == 1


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
    tmp_path, machine, crash, reboot, power_safe, same
):
    async with opened(tmp_path, crash=crash, power_safe=power_safe) as before:
        add(before)
    machine.boot = "second" if reboot else "first"
    async with opened(tmp_path) as after:
        assert (after.epoch == before.epoch) == same


@pytest.mark.parametrize("files", [["journal.db"], ["journal.db", "lock", "commands.db"]])
@pytest.mark.parametrize("crash", [False, True])
async def test_a_journal_that_is_put_back_from_a_copy_keeps_its_backlog_and_begins_a_new_epoch(
    tmp_path, files, crash
):
    async with opened(tmp_path / "data") as first:
        add(first, 3)
    shutil.copytree(tmp_path / "data", tmp_path / "copy")
    await asyncio.sleep(0.02)  # a file's times have steps of a few milliseconds
    async with opened(tmp_path / "data", crash=crash) as second:
        add(second, 3)
    for name in files:
        shutil.copy2(tmp_path / "copy" / name, tmp_path / "data")
    async with opened(tmp_path / "data") as third:
        assert first.epoch == second.epoch != third.epoch
        assert await numbers(third) == [1, 2, 3]


@pytest.mark.parametrize(("power_safe", "wanted"), [(False, [1, 2, 1]), (True, [2, 2, 2])])
async def test_a_handover_is_flushed_to_the_disk_and_other_commits_only_if_power_safe(
    tmp_path, power_safe, wanted
):
    async def mode():
        return await journal.store.database.read(lambda db: db.execute("PRAGMA synchronous").fetchone()[0])

    async with opened(tmp_path, power_safe=power_safe) as journal:
        await journal.flush()
        modes = [await mode()]
        async with journal.handover(journal.units.memory("u")):
            add(journal, kind="event")
        modes.append(await mode())
        await journal.flush()
        assert [*modes, await mode()] == wanted


@pytest.mark.parametrize("size", [10, 2100, 30_000])
async def test_at_the_cap_the_oldest_go_and_are_counted(tmp_path, caplog, size):
    async with opened(tmp_path, max_size="512KiB") as journal:
        while journal.state.dropped * (size + 10) < 300_000:
            add(journal, 1 + 20_000 // (size + 80), size=size)
            await journal.flush()
            assert sum(file.stat().st_size for file in tmp_path.glob("journal*")) <= 2**19
        kept, state, cursor = await numbers(journal), journal.state, journal.cursors["main"]
    assert kept == list(range(state.dropped + 1, journal.last_id + 1))
    assert (state.messages, cursor.waiting, cursor.dropped) == (len(kept), len(kept), state.dropped)
    assert state.bytes > 2**18 and caplog.text.count("oldest messages are dropped") == 1


async def test_events_outlast_data_at_the_cap(tmp_path):
    async with opened(tmp_path, max_size="512KiB") as journal:
        add(journal, kind="event")
        for _ in range(100):
            add(journal, 10, size=1000)
            await journal.flush()
        assert journal.state.dropped and (await stored(journal))[0].kind == "event"


async def test_what_waits_for_the_disk_is_bounded(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 400, size=100_000)
        assert await numbers(journal) == list(range(journal.state.dropped + 1, 401))
    assert journal.state.dropped > 200 and journal.cursors["main"].waiting == 400 - journal.state.dropped


async def test_while_nothing_can_be_written_messages_are_readable_under_a_new_epoch_and_kept_afterwards(
    tmp_path, machine
):
    async with opened(tmp_path) as journal:
        add(journal, 2)
        await journal.flush()
        old = journal.epoch
        with failing_disk(machine):
            add(journal, 2)
            with pytest.raises(StorageError):
                await journal.flush()
            add(journal)
            assert "disk I/O error" in journal.state.error and journal.readable_id == 5
            fresh = [json.loads(entry.payload) for entry in (await journal.read(2, 5))[0]]
            assert [(each["epoch"], each["seq"]) for each in fresh] == [(journal.epoch, n) for n in (1, 2, 3)]
        await recovered(journal)
        assert await numbers(journal) == [1, 2, 1, 2, 3] and journal.epoch != old
    async with opened(tmp_path) as later:
        assert (later.epoch, later.seq("d", "data")) == (journal.epoch, 3)


async def test_a_handover_that_the_disk_refuses_is_undone_with_what_it_remembered(tmp_path, machine):
    async with opened(tmp_path) as journal:
        memory = journal.units.memory("u")
        await memory.keep("last", 1)
        with failing_disk(machine):
            for _ in range(2):
                with pytest.raises(StorageError):
                    async with journal.handover(memory):
                        add(journal, kind="event")
                        memory.set("last", 2)
            assert (await journal.read(0, journal.readable_id))[0] == [] and memory.get("last") == 1
            with pytest.raises(NotKept):
                await memory.keep("halted", True)
        await recovered(journal)
        assert (await stored(journal), journal.cursors["main"].waiting) == ([], 0)
    async with opened(tmp_path) as later:
        assert [later.units.memory("u").get(key) for key in ("last", "halted")] == [1, True]


async def test_a_units_memory_outlasts_a_kill_is_its_own_and_names_what_is_owed(tmp_path):
    async with opened(tmp_path, crash=True) as journal:
        await journal.units.memory("one").keep("bit", {"cell": 3}, owed="clear R3")
        await journal.units.memory("two").keep("halted", True)
        await journal.units.memory("two").keep("halted", None)
    async with opened(tmp_path) as later:
        assert list(later.units.debts()) == [("one", "clear R3")]
        assert [later.units.memory(unit).get("bit") for unit in ("one", "two")] == [{"cell": 3}, None]
        assert later.notes.under("unit/") == ["one"]


@pytest.mark.parametrize("offset", [0, 24_000])
async def test_a_corrupt_journal_is_kept_aside_and_a_new_epoch_begins(tmp_path, caplog, offset):
    async with opened(tmp_path) as before:
        add(before, 100, size=500)
    with (tmp_path / "journal.db").open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 9000)
    damaged = (tmp_path / "journal.db").read_bytes()
    async with opened(tmp_path) as after:
        add(after)
        assert await numbers(after) == [1]
    (kept,) = tmp_path.glob("journal.db.corrupt-*Z")
    assert kept.read_bytes() == damaged and kept.name in caplog.text
    assert after.state.set_aside == 1 and after.epoch != before.epoch


async def test_corruption_while_running_keeps_the_count_and_the_units_memories(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 300, size=500)
        await journal.units.memory("u").keep("halted", True)
        await journal.store.database.run(lambda db: db.execute("PRAGMA wal_checkpoint(TRUNCATE)").close())
        with (tmp_path / "journal.db").open("r+b") as file:
            file.seek(4096)
            file.write(b"\xff" * 150_000)
        await journal.store.database.run(lambda db: db.execute("PRAGMA shrink_memory").close())
        add(journal)
        assert await numbers(journal) == [301]
        await journal.recount()
        assert (journal.state.set_aside, journal.state.messages, journal.cursors["main"].waiting) == (1, 1, 1)
    async with opened(tmp_path) as after:
        assert (after.epoch, after.seq("d", "data")) == (journal.epoch, 301)
        assert after.units.memory("u").get("halted")


async def test_a_newer_format_is_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.db")) as db:
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE later (x); PRAGMA user_version=3")
    before = (tmp_path / "journal.db").read_bytes()
    with pytest.raises(Unusable, match="format 3"):
        async with opened(tmp_path):
            pass
    assert [file.read_bytes() for file in tmp_path.glob("journal*")] == [before]


async def test_a_message_is_stored_once_and_leaves_when_the_last_output_has_it(tmp_path):
    async with opened(tmp_path, outputs={"main": None, "cloud": ["e"]}) as journal:
        add(journal, 2)
        add(journal, 2, device="e")
        assert [journal.cursors[name].waiting for name in ("main", "cloud")] == [4, 2]
        journal.cursors.skip(journal.cursors["cloud"], 0, 2)
        await deliver(journal, {1, 2, 3, 4})
        await deliver(journal, {3}, "cloud")
        assert [entry.id for entry in await stored(journal)] == [4]
    async with opened(tmp_path) as later:
        assert [later.cursors[name].waiting for name in ("main", "cloud")] == [0, 1]


async def test_a_new_output_starts_at_the_present_and_a_removed_one_gives_up_its_backlog(tmp_path, caplog):
    async with opened(tmp_path) as journal:
        add(journal, 3)
        journal.cursors.arrange({"main": None, "cloud": None}, ["d"], ["d"], journal.last_id)
        add(journal, 2)
        await deliver(journal, {1, 2, 3, 4, 5})
        assert [entry.id for entry in await stored(journal)] == [4, 5]
        journal.cursors.arrange({"main": None}, ["d"], ["d"], journal.last_id)
        assert await stored(journal) == []
    assert "output cloud is removed, and the 2 messages" in caplog.text


async def test_a_renamed_device_keeps_its_backlog_at_an_output_that_names_its_devices(tmp_path):
    async with opened(tmp_path, outputs={"main": ["d", "e"]}) as journal:
        add(journal)
        add(journal, device="e")
        journal.cursors.arrange({"main": ["renamed"]}, ["renamed", "e"], journal.devices_waiting(), 2)
        await journal.recount()
        assert (journal.cursors["main"].devices, journal.cursors["main"].waiting) == ({"d", "renamed"}, 1)


async def test_a_stream_that_is_always_refused_costs_one_span_and_keeps_nothing_else(tmp_path):
    async with opened(tmp_path) as journal:
        for _ in range(50):
            add(journal)
            add(journal, device="e")
        cursor = journal.cursors["main"]
        for entry in await stored(journal):
            if entry.device == "d":
                journal.cursors.hold(cursor, entry, "not authorized")
            else:
                journal.cursors.mark_delivered(cursor, entry)
    async with opened(tmp_path) as later:
        (held,) = later.cursors["main"].held.values()
        assert (held.ids.ends, held.count, held.reason) == ([0, 99], 50, "not authorized")
        assert {entry.device for entry in await stored(later)} == {"d"} and later.cursors["main"].waiting == 0
        assert later.cursors.discard_held(later.cursors["main"]) == 50 and await stored(later) == []


async def test_a_kill_just_after_the_disk_recovers_begins_a_new_epoch(tmp_path, machine):
    """What came during the first commit has been published, and its numbers are not on the disk."""
    async with opened(tmp_path, crash=True) as journal:
        with failing_disk(machine), pytest.raises(StorageError):
            await journal.flush()
        epoch, last_commit = journal.epoch, asyncio.Event()

        def kill():
            machine.failing = True
            last_commit.set()

        journal.on_news = kill
        await last_commit.wait()
        with pytest.raises(StorageError):
            await journal.flush()
    machine.failing = False
    async with opened(tmp_path) as later:
        assert later.epoch not in (epoch, journal.epoch)


async def test_the_events_of_a_dead_output_cost_another_none_of_its_data(tmp_path):
    async with opened(tmp_path, max_size="256KiB", outputs={"main": None, "dead": None}) as journal:
        for _ in range(150):
            add(journal, kind="event", size=1500)
            await deliver(journal, {journal.last_id})
        for _ in range(30):
            add(journal, size=1500)
            await journal.flush()
        assert journal.cursors["main"].dropped == 0 < journal.cursors["dead"].dropped


async def test_new_databases_are_closed_to_others_and_old_ones_keep_their_mode(tmp_path):
    before = os.umask(0o022)
    try:
        async with opened(tmp_path):
            assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("*.db*")} == {0o600}
        (tmp_path / "journal.db").chmod(0o664)
        async with opened(tmp_path):
            assert (tmp_path / "journal.db").stat().st_mode & 0o777 == 0o664
    finally:
        os.umask(before)


async def test_a_note_is_committed_with_the_cursor_change_that_follows_it(tmp_path, machine):
    async with opened(tmp_path, crash=True) as journal:
        add(journal)
        (entry,) = await stored(journal)
        journal.notes.set("before", "1", soon=False)
        journal.cursors.hold(journal.cursors["main"], entry, "refused")
        with failing_disk(machine), pytest.raises(StorageError):
            await journal.flush()
        await recovered(journal)
        notes = await journal.store.database.read(lambda db: dict(db.execute("SELECT * FROM notes")))
        assert notes["before"] == "1" and "refused" in notes["output/main"]


async def test_a_handover_is_flushed_though_an_ordinary_commit_has_taken_it_along(tmp_path):
    """SQLite flushes only a transaction that writes, so the log must grow once more."""
    async with opened(tmp_path) as journal:
        sizes = []
        journal.on_news = lambda: sizes.append((tmp_path / "journal.db-wal").stat().st_size)

        async def hand_over():
            async with journal.handover(journal.units.memory("u")):
                add(journal, kind="event")

        async with journal.store.lock:  # as a recount holds it
            ordinary = asyncio.create_task(journal.flush())
            await asyncio.sleep(0.05)
            handover = asyncio.create_task(hand_over())
            await asyncio.sleep(0)
        await asyncio.gather(ordinary, handover)
        assert sizes[1] > sizes[0]


async def test_a_stop_during_a_slow_commit_keeps_what_came_after_it(tmp_path, caplog):
    storage = Storage(tmp_path, JournalSettings(), JournalState())
    async with storage, running(storage.journal.run()):
        add(storage.journal)
        await storage.journal.store.database.run(lambda db: db.set_trace_callback(lambda _: time.sleep(0.02)))
        await until(lambda: storage.journal.store.lock.locked())
        add(storage.journal)
    async with opened(tmp_path) as later:
        assert (await numbers(later), later.epoch, caplog.text) == ([1, 2], storage.journal.epoch, "")


async def test_a_divided_commit_keeps_each_handover_together_with_what_it_remembers(tmp_path, monkeypatch):
    def write(db, entries, streams, notes):
        pieces.append(([each.id for each in entries if each.kind == "event"], notes.get("unit/u")))
        real(db, entries, streams, notes)

    async def hand_over(number):
        add(journal, 5, size=1000)
        async with journal.handover(memory := journal.units.memory("u")):
            add(journal, 2, kind="event", size=1000)
            memory.set("last", number)

    pieces, real = [], tables.write
    async with opened(tmp_path, outputs={"main": None}) as journal:
        monkeypatch.setattr(tables, "write", write)
        monkeypatch.setattr(journal.store.capacity, "follow_disk", lambda *_, **__: None)
        journal.store.capacity.commit_size = 2000
        await asyncio.gather(hand_over(1), hand_over(2))
        assert pieces[0] == ([], None)
        assert [each for each in pieces if any(each)] == [
            ([6, 7], '{"last":[1,null]}'),
            ([13, 14], '{"last":[2,null]}'),
        ]


async def test_a_small_disk_that_fails_again_and_again_does_not_end_the_writer(tmp_path, machine):
    """A new epoch counts from 1, which shortens the messages that wait."""
    machine.free = 200 * 1024
    async with opened(tmp_path, outputs={"main": None}) as journal:
        buffer = journal.writer.buffer
        for _ in range(4):
            buffer.streams["d", "data"] = (10**9, journal.last_id)
            add(journal, 300)
            machine.failing = True
            await journal.writer.commit()
            machine.failing = False
            await journal.writer.commit()
            await journal.writer.commit()
        assert not journal.suspended and (buffer.entries, buffer.bytes) == ([], 0)


async def test_a_cursor_that_is_ahead_of_the_last_id_hides_no_new_message(tmp_path):
    """So it is after a kill, if the file has just replaced a corrupt one."""
    async with opened(tmp_path) as journal:
        journal.cursors.skip(journal.cursors["main"], 0, 100)
    async with opened(tmp_path) as journal:
        add(journal, 3)
    async with opened(tmp_path) as journal:
        assert len(await stored(journal)) == 3
