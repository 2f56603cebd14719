import random
from contextlib import suppress

import pytest

from edge.links.channel import Channel
from edge.links.errors import BadReply, DeviceError, NoReply, Refused
from edge.links.line import Line, Timing
from edge.protocols.sharp_jw.buffer_frames import TO_PLC, Kind
from edge.unit_memory import UnitMemory
from tests.protocols.disk import Disk
from tests.protocols.sharp_jw.wire import VECTORS, commands, refuse_acknowledgements, reply, texts
from tests.support.bench import bench, make_driver

RING = {"name": "parts", "number": 1, "record_length": 6}


class Journal(list):
    def __init__(self, memory=None):
        self._memory = memory

    async def __call__(self, event):
        for key, value in event.remember.items() if self._memory else ():
            self._memory.set(key, value)
        self.extend({"source": event.source} | record for record in event.records)

    @property
    def data(self):
        return [bytes.fromhex(record["data"]) for record in self]


async def drain(plc, journal):
    while await plc.driver.collect(plc.line, journal):
        pass
    return journal


def records(count, length=6):
    return [number.to_bytes(length, "little") for number in range(1, count + 1)]


@pytest.fixture
async def plc():
    async with bench("sharp-jw", rings=[RING]) as running:
        yield running


async def test_the_manuals_ring_read_becomes_an_event_and_is_then_acknowledged():
    async with bench("sharp-jw", rings=[RING | {"record_length": 2}]) as plc:
        plc.reply_with(
            reply("69 00 0101 01 000008 00000c 0700 0300 80 0004"),
            VECTORS["ring_read_01_acked"].reply,
            reply("29 00 0101 0700 0000 00"),
        )
        assert await drain(plc, Journal()) == [
            {"source": "parts", "pointer": 3, "data": "1234"},
            {"source": "parts", "pointer": 5, "data": "5678"},
        ]
        assert plc.sent[1] == VECTORS["ring_read_01_acked"].request
        assert texts(plc.sent[2:]) == ["29 01 83 01 02 00"]


async def test_an_empty_ring_costs_one_harmless_frame(plc):
    assert (await drain(plc, Journal()), commands(plc.sent)) == ([], "69")


async def test_fields_are_typed_and_a_bad_one_keeps_its_bytes():
    fields = [
        {"name": "weight", "at": 0, "type": "int16", "scale": "0.1"},
        {"name": "lot", "at": 2, "type": "bcd16"},
        {"name": "good", "at": 4, "bit": 1},
    ]
    async with bench("sharp-jw", rings=[RING | {"fields": fields}]) as plc:
        plc.simulator.buffers.push(1, bytes.fromhex("e700 3412 0200  ffff 0a00 0100"))
        first, second = await drain(plc, Journal())
    assert (first["values"], first.get("errors")) == ({"weight": 23.1, "lot": 1234, "good": True}, None)
    assert second["values"] == {"weight": -0.1, "lot": None, "good": False}
    assert (second["errors"], second["data"]) == ({"lot": "not BCD"}, "ffff0a000100")


@pytest.mark.parametrize(
    ("kind", "options"), [("tcp", {}), ("udp", {}), ("tcp", {"route": {"slot": 2, "station": 3}})]
)
async def test_a_backlog_across_the_rings_end_comes_once_in_order_and_unsplit(kind, options):
    async with bench("sharp-jw", kind, rings=[RING], **options) as plc:
        ring = plc.simulator.buffers.rings[1]
        ring.read_pointer = ring.write_pointer = 4091
        assert plc.simulator.buffers.push(1, b"".join(records(682)))
        journal = await drain(plc, Journal())
        assert (journal.data, ring.waiting) == (records(682), 0)
        assert [record["pointer"] for record in journal[:2]] == [4091, 1]


async def test_half_a_record_waits_for_its_other_half(plc):
    plc.simulator.buffers.push(1, b"first!sec")
    journal = await drain(plc, Journal())
    assert (await drain(plc, journal)).data == [b"first!"]
    plc.simulator.buffers.push(1, b"ond")
    assert (await drain(plc, journal)).data == [b"first!", b"second"]


async def test_records_stay_in_the_plc_until_the_journal_has_them(plc):
    async def full(_):
        assert plc.simulator.buffers.rings[1].waiting == 6
        raise OSError("disk full")

    plc.simulator.buffers.push(1, b"first!")
    with pytest.raises(OSError, match="disk full"):
        await plc.driver.collect(plc.line, full)
    assert (await drain(plc, Journal())).data == [b"first!"]


async def test_a_record_that_arrives_while_storing_is_not_acknowledged_unseen(plc):
    journal = Journal()

    async def slow(event):
        if not journal:
            plc.simulator.buffers.push(1, b"second")
        await journal(event)

    plc.simulator.buffers.push(1, b"first!")
    await drain(plc, slow)
    assert journal.data == [b"first!", b"second"]


async def test_an_acknowledgement_whose_reply_is_lost_is_never_sent_again():
    async with bench("sharp-jw", rings=[RING]) as plc:

        async def lose(request, replies):
            return [] if request[42:45] == b"\x29\x01\x83" else replies

        channel = Channel(plc.driver.link)
        plc.line = Line(channel, Timing(0.25, retries=3), read_only=False)
        plc.simulator.buffers.push(1, b"".join(records(200)))
        plc.server.intercept, journal = lose, Journal()
        with pytest.raises(NoReply):
            await drain(plc, journal)
        plc.server.intercept = None
        await drain(plc, journal)
        await channel.close()
    assert journal.data == records(200)


@pytest.mark.parametrize("kind", ["tcp", "udp"])
@pytest.mark.parametrize("forgetful", [False, True])
async def test_no_record_is_lost_or_repeated_whatever_fails(kind, forgetful):
    """Requests and replies go missing, the journal fails, and the connector restarts.

    The manual does not say whether the module remembers an unacknowledged read, so both are tried.
    """
    chance, wanted, memory = random.Random(7), records(150, 100), UnitMemory()
    journal = Journal(memory)
    async with bench("sharp-jw", kind, rings=[RING | {"record_length": 100}]) as plc:
        answer, ring, unsent = plc.simulator.answer, plc.simulator.buffers.rings[1], b"".join(wanted)

        def unreliable(request):
            nonlocal unsent
            count = chance.randrange(250)
            if plc.simulator.buffers.push(1, unsent[:count]):
                unsent = unsent[count:]
            if forgetful and chance.random() < 0.2:
                ring.unacknowledged = 0
            replies = answer(request) if chance.random() > 0.1 else None
            return (
                replies if replies and chance.random() > 0.1 else [bytes(44)]
            )  # fails as silence does, at once

        async def store(event):
            if chance.random() < 0.1:
                raise OSError("disk full")
            await journal(event)

        plc.simulator.answer = unreliable
        channel = Channel(plc.driver.link)
        line = Line(channel, Timing(5, retries=2), memory, read_only=False)
        while unsent or ring.waiting:
            if chance.random() < 0.1:
                await channel.close()
                plc.driver = make_driver("sharp-jw", kind, rings=[RING | {"record_length": 100}])
            with suppress(DeviceError, OSError):
                await plc.driver.collect(line, store)
        await channel.close()
    assert journal.data == wanted


@pytest.mark.parametrize("text", ["0600 0600 00 000000000000", "0000 0300 00 000000"])
async def test_a_read_that_disagrees_with_the_pointers_is_neither_stored_nor_acknowledged(plc, text):
    plc.reply_with(reply("69 00 0101 01 000008 00000c 0600 0000 80 0004"), reply("29 00 0101" + text))
    journal = Journal()
    with pytest.raises(BadReply, match="another host"):
        await drain(plc, journal)
    assert (journal, commands(plc.sent)) == ([], "69 29")


async def test_an_acknowledgement_that_did_not_take_is_reported(plc):
    async def forget(_):
        plc.simulator.buffers.rings[1].unacknowledged = 0

    plc.simulator.buffers.push(1, b"first!")
    with pytest.raises(Refused, match="read pointer at 0, not 6"):
        await drain(plc, forget)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"kind": Kind.UNDEFINED}, "not defined"),
        ({"kind": Kind.INDIRECT_INVALID}, "set wrongly"),
        ({"direction": TO_PLC}, "direction is write"),
        ({"write_pointer": 5000}, "must initialise"),
        ({"size": 256}, "cannot hold a record of 256"),
    ],
)
async def test_a_faulty_ring_is_named_and_does_not_hold_up_the_others(fault, cause):
    async with bench("sharp-jw", rings=[{"name": "bad", "number": 0, "record_length": 256}, RING]) as plc:
        vars(plc.simulator.buffers.rings[0]).update(fault)
        plc.simulator.buffers.push(1, b"".join(records(400)))
        journal = Journal()
        with pytest.raises(Refused, match=f"ring bad: .*{cause}"):
            await drain(plc, journal)
        assert journal.data == records(400)


async def test_rings_take_turns_and_a_written_ring_is_never_read():
    rings = [
        RING,
        RING | {"name": "alarms", "number": 2},
        RING | {"name": "out", "number": 3, "direction": "write"},
    ]
    async with bench("sharp-jw", rings=rings) as plc:
        plc.simulator.buffers.push(1, b"".join(records(400)))
        plc.simulator.buffers.push(2, b"alarm!")
        journal = await drain(plc, Journal())
        assert journal.data.index(b"alarm!") == 1024 // 6
        assert plc.driver.event_sources() == ["parts", "alarms"]
        assert {frame[43] for frame in plc.sent} == {1, 2}


async def stored_but_not_acknowledged(plc, data):
    journal = Journal(plc.line.memory)
    refuse_acknowledgements(plc.simulator)
    plc.simulator.buffers.push(1, data)
    with pytest.raises(Refused, match=r"ring parts: the acknowledgement failed .*0Fh"):
        await drain(plc, journal)
    del plc.simulator.answer
    return journal


def restart_the_ring(plc, data=b"", at=0):
    ring = plc.simulator.buffers.rings[1]
    ring.read_pointer = ring.write_pointer = at
    plc.simulator.buffers.push(1, data)


async def test_while_acknowledgements_are_refused_each_record_is_stored_once_though_all_are_equal(plc):
    pointers = []
    for more in (b"equal!", b"", b"equal!" * 2, b""):
        pointers += [record["pointer"] for record in await stored_but_not_acknowledged(plc, more)]
    assert pointers == [0, 6, 12]
    assert (await drain(plc, Journal()), plc.simulator.buffers.rings[1].waiting) == ([], 0)


@pytest.mark.parametrize(
    ("data", "at"),
    [(b"first!other!", 0), (b"first!second", 12), (b"first!", 0)],
    ids=["bytes", "place", "count"],
)
async def test_a_ring_that_the_ladder_restarted_is_not_taken_for_the_old_batch(plc, data, at):
    await stored_but_not_acknowledged(plc, b"first!second")
    restart_the_ring(plc, data, at)
    assert b"".join((await drain(plc, Journal())).data) == data


async def test_a_ring_that_was_seen_empty_may_repeat_the_old_batch(plc):
    await stored_but_not_acknowledged(plc, b"equal!")
    restart_the_ring(plc)
    await drain(plc, Journal())
    restart_the_ring(plc, b"equal!")
    assert (await drain(plc, Journal())).data == [b"equal!"]


async def test_a_ring_that_we_reset_may_repeat_the_old_batch(plc):
    await stored_but_not_acknowledged(plc, b"equal!")
    await plc.act("reset_ring", ring="parts")
    plc.simulator.buffers.push(1, b"equal!")
    assert (await drain(plc, Journal())).data == [b"equal!"]


async def test_an_acknowledged_batch_may_come_again_in_its_place_even_after_a_power_cut(plc):
    disk = Disk(plc.line)
    journal = Journal(plc.line.memory)

    async def store(event):
        await journal(event)
        await disk.secure()

    for _ in range(2):
        restart_the_ring(plc, b"equal!")
        await drain(plc, store)
        plc.line.memory.facts = dict(disk.safe)
    assert journal.data == [b"equal!"] * 2


async def test_after_a_change_of_record_length_the_batch_comes_again_whole(plc):
    await stored_but_not_acknowledged(plc, b"first!")
    plc.simulator.buffers.push(1, b"..")
    plc.driver = make_driver("sharp-jw", rings=[RING | {"record_length": 4}])
    assert (await drain(plc, Journal())).data == [b"firs", b"t!.."]


async def test_a_batch_whose_mark_has_not_reached_the_disk_is_not_acknowledged(plc):
    disk = Disk(plc.line)
    await stored_but_not_acknowledged(plc, b"first!")
    disk.fault = "full"
    with pytest.raises(DeviceError, match="left in the device"):
        await drain(plc, Journal())
    assert plc.simulator.buffers.rings[1].waiting == 6
