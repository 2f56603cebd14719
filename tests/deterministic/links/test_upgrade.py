"""What release 31c77f1 stored about a unit is honoured at the start. Never change these notes."""

import sqlite3
from asyncio import sleep
from contextlib import closing

import pytest

from tests.deterministic.links.scenario import ACK, BITS, Device, Link
from tests.deterministic.links.script import play

CLEAR_AND_RECORD = (
    "unit/mewtocol serial:///line-0 station=1",
    '{"pulse R80":["R80","clear R80, the bit of a pulse"],'
    '"record DT1 DT2":[{"trigger":1,"values":[["DT4","68","None"],["DT60","124","None"]]},null]}',
)
MICREX_CLEAR = (
    "unit/micrex-sx tcp://127.0.0.1:7003 cpu=0",
    '{"pulse %MX1.8.0":["%MX1.8.0","clear %MX1.8.0, the bit of a pulse"]}',
)
PERMIT = (
    "unit/sharp-jw tcp://127.0.0.1:7001",
    '{"sharp.permit":[[1,0],"set the write-permit mode back from 1 to 0"]}',
)
HALT = ("unit/savenet tcp://127.0.0.1:7002", '{"savenet.halted":[true,null]}')

# The case without the note shows that it is the note that makes the difference.
with_and_without = pytest.mark.parametrize("is_noted", [True, False])


def start_with(note, device, arrange):
    """The world, five seconds after a start with this note in the journal."""
    worlds = []

    async def script(world):
        journal = world.process.data_dir.resolve() / "journal.db"
        await world.end("SIGTERM")
        with closing(sqlite3.connect(journal)) as database, database:
            database.executemany("REPLACE INTO notes VALUES (?, ?)", [note] if note else [])
        arrange(world.unit("a"))
        await world.start()
        await sleep(5)
        worlds.append(world)

    play(script, device, is_checked=False)
    return worlds[0]


@with_and_without
@pytest.mark.parametrize(
    ("note", "link"), [(CLEAR_AND_RECORD, Link()), (MICREX_CLEAR, Link("micrex-sx", "tcp", number=3))]
)
@pytest.mark.parametrize("pulse", [1, 0], ids=["with the tag", "without the tag"])
def test_a_clear(note, link, pulse, is_noted):
    world = start_with(is_noted and note, Device("a", link, pulse=pulse), lambda unit: unit.put(BITS, 0b11))
    assert world.unit("a").memory[BITS] == (0b10 if is_noted else 0b11)


@with_and_without
def test_the_last_record_with_its_ack_pending(is_noted):
    device = Device("a", records=("part",))
    world = start_with(is_noted and CLEAR_AND_RECORD, device, lambda unit: unit.make_part())
    assert world.unit("a").memory[ACK] == 1
    assert world.client.triggers("a", "part") == ([] if is_noted else [1])


@with_and_without
def test_a_sharp_write_permit(is_noted):
    device = Device("a", Link("sharp-jw", "tcp", number=1))
    world = start_with(is_noted and PERMIT, device, lambda unit: setattr(unit.simulator, "permit", 1))
    assert world.unit("a").simulator.permit == (0 if is_noted else 1)


@with_and_without
def test_a_savenet_halt(is_noted):
    device = Device("a", Link("savenet", "tcp", number=2), keys=(("autostart", True),))
    world = start_with(is_noted and HALT, device, lambda unit: unit.simulator.power_up())
    assert world.unit("a").simulator.running is not is_noted
