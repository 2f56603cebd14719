import asyncio
from unittest import mock

import pytest

from edge.storage.errors import StorageError
from edge.storage.journal import retention
from edge.storage.journal.backlog_monitor import monitor_backlog
from edge.storage.journal.blocks import Block
from edge.tasks import running
from tests.support.broker import until
from tests.support.storage import add, cleaned, computer, deliver, opened, pack, recovered, stored


async def live(journal, output="main", **what):
    """A message that a healthy output takes at once."""
    add(journal, **what)
    after = journal.readable_id
    await journal.flush()
    for entry in journal.at_hand(after, journal.last_id)[0]:
        journal.cursors.mark_delivered(journal.cursors[output], entry)


async def hold_all(journal, device="d"):
    cursor = journal.cursors["main"]
    for entry in await stored(journal):
        if entry.device == device:
            journal.cursors.hold(cursor, entry, "refused")
        else:
            journal.cursors.mark_delivered(cursor, entry)


@pytest.mark.parametrize("kind", ["event", "data"])
async def test_at_the_cap_what_nobody_needs_goes_first_though_a_dead_output_has_passed_nothing(
    tmp_path, kind
):
    async with opened(tmp_path, max_size="256KiB", outputs={"main": None, "cloud": ["e"]}) as journal:
        for _ in range(51):
            await live(journal, device="e", size=100)
            await live(journal, count=8, kind=kind, size=1500)
        assert sum(entry.device == "e" for entry in await stored(journal)) == 51
        assert (journal.state.dropped, journal.cursors["cloud"].waiting) == (0, 51)


async def test_at_the_cap_blocks_give_up_what_was_delivered_after_they_were_packed(tmp_path):
    async with opened(tmp_path, max_size="512KiB", outputs={"main": None, "cloud": ["e"]}) as journal:
        for _ in range(50):
            add(journal, device="e")
            add(journal, 5, size=2000)
            await pack(journal)
        await deliver(journal)
        for _ in range(50):
            await live(journal, count=4, device="e", size=2000)
        assert journal.state.dropped == 0


async def test_below_the_cap_nothing_is_deleted_between_rows_that_stay(tmp_path):
    """It would write their pages once more."""
    async with opened(tmp_path, outputs={"main": None, "cloud": ["e"]}) as journal:
        await live(journal, device="e")
        await live(journal)
        assert len(await stored(journal)) == 2


@pytest.mark.parametrize("main", [None, ["e"]])
@pytest.mark.parametrize("outage", [3, 60])
async def test_a_dead_outputs_events_cost_another_none_of_its_data(tmp_path, main, outage):
    async with opened(tmp_path, max_size="256KiB", outputs={"main": main, "dead": ["d"]}) as journal:
        while not journal.state.dropped:
            await live(journal, kind="event", size=1500)
        for _ in range(outage):
            add(journal, 2, device="e", size=600)
            await journal.flush()
        assert journal.cursors["main"].dropped == 0


async def test_a_dead_outputs_data_costs_another_none_of_its_held_events(tmp_path):
    async with opened(tmp_path, max_size="256KiB", outputs={"main": None, "dead": ["e"]}) as journal:
        add(journal, 3, kind="event")
        await hold_all(journal)
        while journal.state.dropped < 100:
            await live(journal, count=5, device="e", size=1500)
        assert journal.cursors["main"].dropped == 0


async def test_memory_keeps_what_is_needed_and_events_longest_while_the_disk_fails(tmp_path):
    with computer() as machine:
        async with opened(tmp_path, outputs={"main": ["e"]}) as journal:
            machine.failing = True
            with pytest.raises(StorageError):
                await journal.flush()
            add(journal, device="e", kind="event")
            add(journal, device="e")
            add(journal, 200, size=100_000)
            assert journal.state.dropped == 0
            add(journal, 200, device="e", size=100_000)
            machine.failing = False
            await recovered(journal)
            left = await stored(journal)
            assert left[0].kind == "event" and left[1].id > 202
            assert len(left) == journal.cursors["main"].waiting == 202 - journal.state.dropped


@pytest.fixture
def unpacked():
    with mock.patch.object(Block, "entries", autospec=True, side_effect=Block.entries) as spy:
        yield spy


async def test_a_block_is_not_packed_again_while_an_output_is_on_its_way_through_it(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 300, size=1000)
        await pack(journal)
        await deliver(journal, {1, 2})
        assert len(await stored(journal)) == 300


async def test_many_delivered_rows_are_deleted_over_several_commits(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 1000, size=2000)
        await deliver(journal)
        assert await cleaned(journal) > 4 and journal.state.messages == 0


@pytest.mark.parametrize("change", ["add", "remove", "discard"])
async def test_a_commit_does_bounded_work_and_later_ones_do_the_rest(tmp_path, unpacked, change):
    outputs = {"main": None, "old": None} if change == "remove" else {"main": None}
    async with opened(tmp_path, max_size="4MiB", outputs=outputs) as journal:
        for _ in range(20):
            add(journal, 100, size=1000)
            add(journal, 30, size=1000, device="e", kind="event" if change == "discard" else "data")
            await pack(journal)
        await hold_all(journal)
        if change == "discard":
            journal.cursors.discard_held(journal.cursors["main"])
        else:
            await cleaned(journal)
            journal.cursors.arrange({"main": None, "new": None}, ["d", "e"], ["d", "e"], journal.last_id)
        unpacked.reset_mock()
        await journal.flush()
        assert unpacked.call_count <= 1 and journal.store.todo.unfinished
        await until(lambda: not journal.store.todo.unfinished)
        assert journal.state.messages == (0 if change == "discard" else 2000)


@pytest.mark.parametrize(("size", "fits"), [("2MiB", True), ("512KiB", False)])
async def test_a_lower_cap_is_reached_in_steps_and_drops_only_what_packing_cannot_save(tmp_path, size, fits):
    async with opened(tmp_path) as journal:
        add(journal, 2000, size=1000)
    async with opened(tmp_path, max_size=size) as journal:
        before = journal.state.bytes
        add(journal)
        await journal.flush()
        assert journal.readable_id == 2001 and journal.state.bytes > before * 0.9
        await cleaned(journal)
        assert journal.state.bytes <= journal.room and (journal.state.dropped == 0) == fits
        assert len(await stored(journal)) == 2001 - journal.state.dropped > 400


async def test_nothing_is_dropped_for_a_lower_cap_before_the_outputs_are_known(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 300, size=1000, kind="event")
    async with opened(tmp_path, max_size="256KiB") as journal:
        assert len(await stored(journal)) == 300


async def test_held_events_are_not_read_again_and_again(tmp_path):
    with (
        computer() as machine,
        mock.patch.multiple("edge.storage.journal.backlog_monitor", _LOOK_EVERY=0.005, _BACKLOG_AFTER=0),
    ):
        async with opened(tmp_path) as journal, running(monitor_backlog(journal)):
            add(journal)
            add(journal, 5000, kind="event")
            await hold_all(journal)
            await until(lambda: journal.store.todo.scanned_to == journal.last_id)
            await cleaned(journal)
            machine.steps = 0
            for _ in range(5):
                await live(journal, device="e")
                await until(lambda: journal.store.todo.scanned_to == journal.last_id)
            assert machine.steps < 100  # one pass over them takes more than 200


async def test_a_read_of_one_stream_does_not_search_the_whole_journal(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 3000)
        await journal.flush()
        add(journal, device="e")
        await journal.flush()
        entries, upto = await journal.read(0, 3001, ("e", "data"))
        assert entries == [] and 0 < upto < 3000


async def test_commits_go_on_during_a_recount(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 10_000)
        await journal.flush()
        journal.cursors.arrange({"main": ["d"]}, ["d"], ["d"], journal.last_id)
        recount = asyncio.create_task(journal.recount())
        await live(journal)
        assert not recount.done()
        await recount
        assert journal.cursors["main"].waiting == 10_000


@pytest.mark.parametrize("held", [False, True])
async def test_what_memory_drops_does_not_leave_a_span_for_each_message(tmp_path, held):
    with computer() as machine:
        async with opened(tmp_path, max_size="256KiB", outputs={"main": ["e"]}) as journal:
            cursor, machine.failing = journal.cursors["main"], True
            with pytest.raises(StorageError):
                await journal.flush()
            for _ in range(5):
                for _ in range(100):
                    add(journal)
                    add(journal, device="e", size=1000)
                    if held:
                        journal.cursors.skip(cursor, journal.last_id - 2, journal.last_id - 1)
                        journal.cursors.hold(cursor, journal.writer.buffer.entries[-1], "refused")
                await journal.writer.commit()
            kept = cursor.held["e", "data"].count if held else cursor.waiting
            assert kept == 500 - cursor.dropped == len(journal.writer.buffer.entries)
            assert len(list(cursor.held["e", "data"].ids if held else cursor.done)) <= 2


async def test_choosing_between_events_and_a_block_does_not_compare_each_with_each(tmp_path):
    async with opened(tmp_path, outputs=dict.fromkeys(["main", "slow", "dead"])) as journal:
        add(journal, 4000, kind="event", size=300)
        journal.cursors.skip(journal.cursors["slow"], 0, journal.last_id)
        add(journal, 4000, size=20)
        await pack(journal)
        journal.cursors.skip(journal.cursors["main"], 0, journal.last_id)
    async with opened(tmp_path, max_size="2MiB") as journal:
        await cleaned(journal)
        with mock.patch.object(retention, "is_needed", wraps=retention.is_needed) as spy:
            add(journal)
            await cleaned(journal)
        assert journal.cursors["dead"].dropped > 500 and spy.call_count < 100_000


async def test_a_small_journal_keeps_its_size_though_each_commit_brings_a_quarter_of_it(tmp_path):
    async with opened(tmp_path, max_size="256KiB") as journal:
        for _ in range(40):
            add(journal, 40, size=1000)
            await journal.flush()
        assert journal.state.dropped and journal.state.bytes <= 256 * 1024
