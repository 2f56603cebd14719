import asyncio
import random
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from edge.storage.journal.backlog_monitor import monitor_backlog
from edge.storage.journal.blocks import Block
from edge.storage.journal.entries import Entry
from edge.tasks import running
from tests.support.broker import until
from tests.support.storage import NOW, add, opened, pack, stored
from topics import messages

WORDS = ["temperature", "pressure", "speed", "level", "油温"]


def small_plant(journal, seconds):
    """Ten devices of 100 tags, of which a random quarter changes each second, to any 16-bit value."""
    rng, names = random.Random(1), [f"{WORDS[n % 5]}_{n}" for n in range(100)]
    for second in range(seconds):
        for device in range(10):
            values = {names[n]: rng.randrange(65536) for n in sorted(rng.sample(range(100), 25))}
            ts = NOW + 1000 * second + rng.randrange(20)
            journal.append(
                f"press-{device}", "data", ts, lambda e, s, t=ts, v=values: messages.data(t, e, s, v, {})
            )


async def blocks(journal):
    return await journal.store.database.read(
        lambda db: db.execute("SELECT count(*) FROM blocks").fetchone()[0]
    )


async def test_a_backlog_takes_at_most_five_bytes_a_value_and_comes_back_byte_for_byte(tmp_path):
    async with opened(tmp_path) as journal:
        small_plant(journal, 1000)
        add(journal, kind="event")
        plain = await stored(journal)
        await pack(journal)
        packed = await journal.store.database.read(
            lambda db: db.execute(
                "SELECT sum(length(body) + length(counts)), max(last_id) FROM blocks"
            ).fetchone()
        )
        assert packed[0] / (packed[1] * 25) <= 4.5  # which leaves room for SQLite's own bytes
        assert await stored(journal) == plain and journal.state.messages == len(plain)
    async with opened(tmp_path) as later:
        assert (later.state.messages, later.cursors["main"].waiting) == (len(plain),) * 2


async def test_a_block_keeps_only_what_is_needed_and_goes_when_that_has_been_delivered(tmp_path):
    async with opened(tmp_path, max_size="1MiB", outputs={"main": None, "cloud": ["e"]}) as journal:
        for _ in range(200):
            add(journal, size=1000)
            add(journal, size=1000, device="e")
        main, cloud = journal.cursors["main"], journal.cursors["cloud"]
        for entry in await stored(journal):
            journal.cursors.mark_delivered(main, entry)
        await pack(journal)
        left = await stored(journal)
        assert {entry.device for entry in left[:100]} == {"e"} and journal.state.messages == len(left)
        journal.cursors.hold(cloud, left[0], "refused")
        journal.cursors.skip(cloud, 0, journal.last_id)
        assert (await stored(journal), await blocks(journal), journal.state.messages) == (left[:1], 1, 1)


async def test_live_data_is_never_packed_and_a_backlog_is(tmp_path):
    with mock.patch.multiple("edge.storage.journal.backlog_monitor", _LOOK_EVERY=0.01, _BACKLOG_AFTER=0.05):
        async with opened(tmp_path) as journal, running(monitor_backlog(journal)):
            journal.cursors["main"].lingers = 3600
            await asyncio.sleep(0)
            add(journal, 600, size=1000)
            await journal.flush()
            await until(lambda: journal.state.lasts)
            await asyncio.sleep(0.2)
            assert await blocks(journal) == 0
            journal.cursors["main"].lingers = 0
            await until(lambda: blocks(journal))


async def test_a_damaged_block_is_corruption_and_never_a_message(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 300, size=1000)
        await pack(journal)
        await journal.store.database.run(
            lambda db: db.execute(
                "UPDATE blocks SET body = CAST(substr(body, 1, 900) || zeroblob(9000) AS BLOB)"
            ).close()
        )
        assert await stored(journal) == []
        assert journal.state.set_aside == 1


texts = st.text('a,{":\\\n油', max_size=6)


@given(
    st.lists(
        st.tuples(st.sampled_from("de"), st.dictionaries(texts, texts | st.floats() | st.none())), min_size=1
    )
)
def test_any_names_and_values_come_out_of_a_block_as_they_went_in(samples):
    entries = [
        Entry(3 * n + 1, device, "data", NOW + n % 2, messages.data(NOW, "e", n, values, {}))
        for n, (device, values) in enumerate(samples)
    ]
    assert Block.of(entries).entries() == entries
