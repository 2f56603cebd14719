import asyncio
import random

import pytest

from tests.support.storage import add, deliver, opened, pack, stored


async def test_reports_on_messages_that_are_no_longer_waiting_change_no_count(tmp_path):
    async with opened(tmp_path, max_size="256KiB") as journal:
        cursors, main = journal.cursors, journal.cursors["main"]
        add(journal, 4)
        dropped = await stored(journal)
        cursors.hold(main, dropped[2], "refused")
        while not journal.state.dropped:
            add(journal, 5, size=2000)
            await journal.flush()
        add(journal, 2, device="e")
        *left, first, second = await stored(journal)
        cursors.arrange({"main": ["d"]}, ["d", "e"], ["d", "e"], journal.last_id)
        await journal.recount()
        cursors.hold(main, left[0], "refused")
        cursors.release(main, ("d", "data"), 2, 3, dropped[2])
        for delivered, refused in (dropped[:2], (first, second)):
            cursors.mark_delivered(main, delivered)
            cursors.hold(main, refused, "refused")
        assert (main.waiting, [held.count for held in main.held.values()]) == (len(left) - 1, [1])


async def test_a_skip_that_was_planned_under_a_narrower_filter_leaves_no_false_count(tmp_path):
    async with opened(tmp_path, outputs={"main": ["e"]}) as journal:
        add(journal, 3)
        add(journal, device="e")
        await journal.flush()
        journal.cursors.arrange({"main": None}, ["d", "e"], ["d", "e"], journal.last_id)
        await journal.recount()
        journal.cursors.skip(journal.cursors["main"], 0, 3)
        await deliver(journal, {4})
        await journal.recount()
        assert journal.cursors["main"].waiting == 0


@pytest.mark.parametrize("reload", [False, True])
async def test_deliveries_and_reloads_during_a_recount_are_counted_once(tmp_path, reload):
    async with opened(tmp_path) as journal:
        add(journal, 2000)
        cursors, entries = journal.cursors, await stored(journal)
        cursors.arrange({"main": ["d"]}, "de", "de", journal.last_id)
        add(journal)
        recount = asyncio.create_task(journal.recount())
        await asyncio.sleep(0)
        for entry in (entries[0], entries[5], entries[-1]):
            cursors.mark_delivered(cursors["main"], entry)
        if reload:
            cursors.arrange({"main": None}, "de", "de", journal.last_id)
        await recount
        assert cursors["main"].waiting == 1998


@pytest.mark.parametrize("seed", range(12))
async def test_whatever_happens_the_counts_are_right_and_a_needed_message_goes_only_as_a_counted_loss(
    tmp_path, seed
):
    rng, names = random.Random(seed), ["main", "cloud"]
    async with opened(tmp_path, max_size="256KiB", outputs=dict.fromkeys(names)) as journal:
        cursors, recounts, seen, now = journal.cursors, [], [], []
        for _ in range(60):
            cursor, choice = cursors[rng.choice(names)], rng.random()
            if choice < 0.5:
                kind = rng.choice(["data", "data", "event"])
                add(journal, rng.randint(1, 30), rng.choice("de"), rng.choice([10, 2000]), kind)
            elif choice < 0.6:
                await pack(journal)
            elif choice < 0.75:
                seen = now  # no message stays in flight over two reloads
                filters = {name: rng.choice([None, ["d"], ["e"]]) for name in names}
                cursors.arrange(filters, "de", "de", journal.last_id)
                recounts.append(asyncio.create_task(journal.recount()))
                await asyncio.sleep(0)
            for entry in rng.sample(seen, min(len(seen), rng.choice([0, 0, 5, 40]))):
                if cursor.holds(entry.id, entry.stream):
                    cursors.release(cursor, entry.stream, entry.id - 1, entry.id, entry)
                elif rng.random() < 0.3:
                    cursors.hold(cursor, entry, "refused")
                else:
                    cursors.mark_delivered(cursor, entry)
            await asyncio.gather(*recounts)
            before = [(each.waiting + held(each), each.dropped) for each in cursors.values()]
            now = await stored(journal)
            for each, (needed, dropped) in zip(cursors.values(), before, strict=True):
                assert each.waiting == sum(each.awaits(entry.id, entry.device) for entry in now)
                assert held(each) == sum(each.holds(entry.id, entry.stream) for entry in now)
                assert each.waiting + held(each) + each.dropped == needed + dropped
            assert journal.state.messages == len(now)
            seen = sorted({*seen, *now})


def held(cursor):
    return sum(each.count for each in cursor.held.values())
