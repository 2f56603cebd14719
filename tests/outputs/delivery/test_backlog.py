import asyncio
import random
from collections import deque
from functools import partial
from types import SimpleNamespace

import pytest

from edge.outputs.delivery.backlog import Backlog
from edge.outputs.delivery.held import HeldMessages
from edge.outputs.delivery.message import Outcome
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.outputs.output import Output
from edge.outputs.settings import MqttSettings
from edge.tasks import Wakeup, running
from tests.support.storage import add, opened, stored

NEVER_PAUSED = SimpleNamespace(
    why_paused=lambda stream, held: None,
    keeps_order=lambda stream: True,
    old_sent=lambda stream, late: None,
    held_passed=lambda stream: None,
)


@pytest.mark.parametrize("held", [False, True], ids=["waiting", "held"])
async def test_each_message_is_offered_again_in_whatever_order_they_come_back(tmp_path, held):
    async with opened(tmp_path) as journal:
        output = Output("main", "n", MqttSettings(url="mqtt://127.0.0.1", replay_rate=0))
        for seed in range(20):
            add(journal, 12)
            await journal.flush()
            owed = {entry.id: entry for entry in (await stored(journal))[-12:]}
            for entry in owed.values() if held else ():
                journal.cursors.hold(journal.cursors["main"], entry, "refused")
            wakeup, dice, sent = Wakeup(), random.Random(seed), deque()
            backlog = Backlog(journal, output, RetryQueue(lambda: 0), wakeup, NEVER_PAUSED)
            backlog.restart()
            reading = asyncio.create_task(backlog.run())
            async with asyncio.timeout(10):
                while owed:
                    if (not sent or dice.random() < 0.6) and (offer := backlog.take()):
                        sent.append(offer)
                    elif not sent:
                        await wakeup.wait()
                    elif dice.random() < 0.5:
                        backlog.done(sent.popleft(), Outcome.RETURNED)
                        await asyncio.sleep(0.001)
                    else:
                        del owed[sent[0].entry.id]
                        backlog.done(sent.popleft(), Outcome.DELIVERED)
            reading.cancel()
            assert not sent and not backlog.cursor.held and backlog.cursor.waiting == 0


def started(journal, **keys):
    output = Output("main", "n", MqttSettings(url="mqtt://127.0.0.1", replay_rate=0), **keys)
    backlog = Backlog(journal, output, RetryQueue(lambda: 0), Wakeup(), NEVER_PAUSED)
    backlog.restart()
    return backlog


async def drain(journal, backlog, on_read=lambda sent: None):
    """Deliver all, and return the ids in their order. `on_read` gets those so far, during each read."""
    sent, read = [], journal.read

    async def slowly(*span):
        await asyncio.sleep(0.001)
        on_read(sent)
        return await read(*span)

    journal.read = slowly
    async with asyncio.timeout(10), running(backlog.run()):
        while backlog.cursor.waiting or backlog.cursor.held:
            await backlog._wakeup.wait()
            while offers := list(iter(backlog.take, None)):
                for offer in offers:
                    sent.append(offer.entry.id)
                    backlog.done(offer, Outcome.DELIVERED)
    return sent


async def test_a_waiting_message_is_offered_once_though_held_spans_were_joined_over_it(tmp_path):
    """With `live_first`, old and new messages are held while those between them still wait."""
    async with opened(tmp_path) as journal:
        add(journal, 1200)
        await journal.flush()
        cursor, entries = journal.cursors["main"], await stored(journal)
        for entry in entries[::2]:
            journal.cursors.hold(cursor, entry, "refused")
        assert cursor.holds(entries[1].id, entries[1].stream)
        sent = await drain(journal, started(journal, live_first=True))
        assert sorted(sent) == [entry.id for entry in entries]


async def test_waiting_messages_do_not_wait_until_every_held_stream_has_been_read(tmp_path):
    async with opened(tmp_path) as journal:
        for number in range(20):
            add(journal, device=f"d{number}")
            await journal.flush()
        (waiting, *held), was_sent = await stored(journal), []
        for entry in held:
            journal.cursors.hold(journal.cursors["main"], entry, "refused")
        await drain(journal, started(journal), lambda sent: was_sent.append(waiting.id in sent))
        assert was_sent.count(False) <= 3


async def test_held_messages_are_read_many_at_once_though_each_has_a_span_of_its_own(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 100)
        await journal.flush()
        cursor, entries, reads = journal.cursors["main"], await stored(journal), []
        for held, delivered in zip(entries[::2], entries[1::2], strict=True):
            journal.cursors.hold(cursor, held, "refused")
            journal.cursors.mark_delivered(cursor, delivered)
        sent = await drain(journal, started(journal), reads.append)
        assert sent == [entry.id for entry in entries[::2]] and len(reads) <= 2


async def test_a_message_that_is_held_while_later_ones_are_read_is_sent_on_the_same_connection(tmp_path):
    async with opened(tmp_path) as journal:
        add(journal, 2)
        await journal.flush()
        backlog = started(journal)
        *unanswered, newer = iter(backlog.take, None)
        backlog.done(newer, Outcome.HELD, "refused")

        def refuse_the_older(sent):
            if unanswered:
                backlog.done(unanswered.pop(), Outcome.HELD, "refused")

        assert len(await drain(journal, backlog, refuse_the_older)) == 2


async def test_a_pass_does_not_vouch_for_a_message_that_was_held_behind_it(tmp_path):
    """The format then narrows what it sends of held messages, which would lose that one's other tags."""
    async with opened(tmp_path) as journal:
        add(journal, 2)
        await journal.flush()
        (older, newer), sent, vouched = await stored(journal), [], []
        format = SimpleNamespace(**vars(NEVER_PAUSED) | {"held_passed": lambda _: vouched.append(len(sent))})
        held = HeldMessages(journal, journal.cursors["main"], RetryQueue(lambda: 0), format, sent, Wakeup())
        held.hold(newer, "refused", tried=False)
        for _ in range(8):
            await held.read(between=partial(asyncio.sleep, 0))
            if stream := held.next_stream():
                sent.append((offer := held.take(stream)).entry.id)
                held.done(offer, Outcome.DELIVERED)
                if len(sent) == 1:
                    held.hold(older, "refused", tried=False)
        assert (sent, vouched) == ([newer.id, older.id], [2])


async def test_an_offer_that_is_put_back_has_not_been_passed_and_is_a_backlog_after_a_restart(tmp_path):
    async with opened(tmp_path) as journal:
        backlog = started(journal, live_first=True)
        add(journal)
        await journal.flush()
        backlog.put_back(old := backlog.take())
        assert not backlog.passed(old.entry.id)
        backlog.restart()
        add(journal)
        await journal.flush()
        assert await drain(journal, backlog) == [journal.last_id, old.entry.id]
