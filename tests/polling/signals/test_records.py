"""Records on the fake clock, against a PLC that follows the handshake in the docs."""

import random
from asyncio import sleep
from types import SimpleNamespace

import pytest

from edge.storage.errors import StorageError
from tests.protocols.disk import Disk
from tests.support.virtual import device_of, polling, virtual_time

TAGS = [
    {"name": "count", "address": "DT0"},
    {"name": "ack", "address": "DT1"},
    {"name": "serial", "address": "LD0"},
    {"name": "torque", "address": "FL0", "type": "int16", "null_values": [32767]},
]
PART = {"name": "part", "trigger": "count", "tags": ["serial", "torque"], "ack": "ack"}
ACK = b"#WDD00001"


def machine(tags=TAGS, **changes):
    record = {key: value for key, value in (PART | changes).items() if value}
    return device_of(tags, records=[record], scan="100ms", timeout="200ms")


def make(rig, count, serial=None):
    rig.set("LD0", serial or count)
    rig.set("FL0", serial or count)
    rig.set("DT0", count)


def parts(rig):
    assert all(each["values"]["serial"] == each["values"]["torque"] for each in rig.events)
    return [(each["trigger"], each["values"]["serial"]) for each in rig.events]


@virtual_time
async def test_a_record_is_stored_and_only_then_acknowledged():
    async with polling(machine()) as rig:
        rig.disk_error = "it is full"
        make(rig, 7)
        await sleep(5)
        assert (rig.events, rig.get("DT1")) == ([], 0)
        assert "it is full" in rig.states["d"].last_error[1]
        rig.disk_error = None
        await sleep(5)
    assert rig.events == [{"trigger": 7, "values": {"serial": 7, "torque": 7}}]
    assert (rig.get("DT1"), sum(ACK in request for request in rig.requests)) == (7, 1)


@virtual_time
async def test_a_null_value_is_recorded_with_its_reason_and_a_refused_one_is_not():
    async with polling(machine()) as rig:
        make(rig, 1)
        rig.set("FL0", 32767)
        rig.tamper = lambda request, reply: [(0, b"%01!6102\r")] if b"#RDL" in request else None
        await sleep(5)
        assert (rig.events, rig.get("DT1")) == ([], 0)
        rig.tamper = lambda request, reply: None
        await sleep(5)
    values = {"serial": 1, "torque": None}
    assert rig.events == [{"trigger": 1, "values": values, "errors": {"torque": "no reading"}}]


@virtual_time
async def test_a_trigger_that_moves_during_the_read_mixes_no_parts():
    async with polling(machine()) as rig:
        make(rig, 1)
        reads = iter(range(100))
        rig.tamper = lambda request, _: make(rig, 2) if b"#RDL" in request and next(reads) == 1 else None
        await sleep(1)
    assert parts(rig) == [(2, 2)]


@virtual_time
async def test_a_plc_that_restarts_makes_new_records_of_old_triggers():
    async with polling(machine()) as rig:
        make(rig, 1, serial=100)
        await sleep(1)
        rig.set("DT1", 0)  # between two scans it restarts and makes another part
        make(rig, 1, serial=200)
        await sleep(1)
        make(rig, 0)  # here the ack is kept through the restart
        await sleep(1)
        assert rig.get("DT1") == 0
        make(rig, 1, serial=200)
        await sleep(1)
    assert parts(rig) == [(1, 100), (1, 200), (1, 200)]


@pytest.mark.parametrize("seed", range(5))
@virtual_time
async def test_each_part_is_recorded_once_through_losses_and_restarts(seed):
    chance, made, rig = random.Random(seed), [], None

    def plc(request):
        if rig.get("DT0") == rig.get("DT1") and len(made) < 150 and chance.random() < 0.5:
            made.append((len(made) % 3 + 1, len(made) + 1))
            make(rig, *made[-1])
        return chance.random() < 0.04

    while len(made) < 150 or rig.get("DT0") != rig.get("DT1"):
        async with polling(machine(), after=rig) as rig:
            rig.latency, rig.swallow = 0.01, plc
            rig.tamper = lambda _, reply: [(1e6, reply)] if chance.random() < 0.04 else None
            await sleep(chance.uniform(0, 1))
    assert parts(rig) == made


@virtual_time
async def test_without_an_ack_each_change_or_rise_after_the_first_reading_is_a_record():
    tags = [*TAGS, {"name": "done", "address": "R0"}]
    for trigger, address, steps, expected in (
        ("count", "DT0", [5, 6, 6, 0, 1], [6, 1]),
        ("done", "R0", [True, False, True, True, False, True], [True, True]),
    ):
        async with polling(machine(tags, trigger=trigger, ack=None), read_only=True) as rig:
            for value in steps:
                rig.set(address, value)
                await sleep(1)
        assert [each["trigger"] for each in rig.events] == expected


@virtual_time
async def test_read_only_stops_records_that_have_an_ack():
    async with polling(machine(), read_only=True) as rig:
        make(rig, 1)
        await sleep(2)
    assert (rig.history("count"), rig.events, rig.get("DT1")) == ([1], [], 0)


@virtual_time
async def test_a_record_that_a_slow_disk_kept_after_all_is_not_stored_again():
    async with polling(machine(ack=None)) as rig:
        store = rig.event

        async def too_slow(state, event):
            await store(state, event)
            raise StorageError("the disk does not answer")

        rig.event = too_slow
        await sleep(1)
        make(rig, 1)
        await sleep(5)
    assert parts(rig) == [(1, 1)]


@virtual_time
async def test_two_fields_of_one_word_both_tell_parts_apart():
    fields = [
        {"name": name, "address": "LD0", "bits": bits} for name, bits in (("low", "0-7"), ("high", "8-15"))
    ]
    async with polling(device_of([*TAGS, *fields], records=[PART | {"tags": ["low", "high"]}])) as rig:
        for serial in (1, 2):
            rig.set("DT1", 0)
            make(rig, 1, serial)
            await sleep(3)
    assert [each["values"]["low"] for each in rig.events] == [1, 2]


@virtual_time
async def test_no_ack_is_written_until_what_we_remember_is_on_the_disk():
    async with polling(machine()) as rig:
        disk = Disk(SimpleNamespace(), "full")
        rig.states["d"].memory._keeper = disk
        make(rig, 1)
        await sleep(2)
        assert rig.get("DT1") == 0
        disk.fault = None
        await sleep(2)
    assert (parts(rig), rig.get("DT1")) == ([(1, 1)], 1)


@pytest.mark.parametrize(
    "changed",
    [
        lambda: machine([*TAGS[:3], TAGS[3] | {"scale": 0.1}]),
        lambda: device_of(TAGS, records=[PART | {"name": "piece", "tags": ["serial"]}]),
        lambda: device_of([*TAGS, {"name": "new", "address": "DT9"}], records=[PART | {"ack": "new"}]),
    ],
    ids=["scale", "name and tags", "ack"],
)
@pytest.mark.parametrize("how", ["reload", "restart"])
@virtual_time
async def test_a_part_whose_ack_is_pending_is_stored_once_whatever_is_changed(changed, how):
    device = changed()
    async with polling(machine()) as rig:
        rig.swallow = lambda request: ACK in request
        make(rig, 7)
        await sleep(1)
        if how == "reload":
            rig.swallow = lambda request: False
            rig.reload(device)
            await sleep(3)
    if how == "restart":
        async with polling(device, after=rig) as rig:
            await sleep(3)
    assert (parts(rig), rig.get(device.records[0].ack.address.text)) == ([(7, 7)], 7)


@virtual_time
async def test_a_new_record_on_an_old_trigger_does_not_take_the_old_ones_part_for_its_own():
    async with polling(machine()) as rig:
        make(rig, 7)
        await sleep(1)
        more = [{"name": "other", "address": "DT8"}, {"name": "new", "address": "DT9"}]
        rig.reload(device_of([*TAGS, *more], records=[PART | {"name": "b", "tags": ["other"], "ack": "new"}]))
        await sleep(1)
    assert rig.events[1:] == [{"trigger": 7, "values": {"other": 0}}]


@pytest.mark.parametrize("seed", range(4))
@virtual_time
async def test_a_long_scan_that_still_has_the_last_trigger_doubles_no_part(seed):
    chance, made = random.Random(seed), []
    many = {"name": "w", "address": "DT10", "count": 3}

    def plc(request):
        if rig.get("DT0") == rig.get("DT1") and chance.random() < 0.5:
            made.append((len(made) + 1, len(made) + 1))
            make(rig, *made[-1])
        return ACK in request and chance.random() < 0.5

    async with polling(
        device_of([*TAGS, many], records=[PART], scan="10ms", timeout="50ms", max_read=2)
    ) as rig:
        store = rig.event

        async def slowly(state, event):
            await store(state, event)
            await sleep(chance.uniform(0, 0.1))

        rig.latency, rig.swallow, rig.event = 0.01, plc, slowly
        await sleep(30)
    assert len(made) > 20 and parts(rig) in (made, made[:-1])


@virtual_time
async def test_the_note_of_a_record_that_was_removed_earlier_hides_no_part_of_another():
    tags = [*TAGS, {"name": "new", "address": "DT9"}]
    other = PART | {"name": "b", "tags": ["torque", "serial"], "ack": "new"}
    async with polling(device_of(tags, records=[PART | {"tags": ["torque"]}])) as first:
        make(first, 1)
        await sleep(2)
    first.set("LD0", 4)
    async with polling(device_of(tags, records=[other]), after=first) as rig:
        await sleep(2)
    assert rig.events[-1]["values"] == {"torque": 1, "serial": 4}


@pytest.mark.parametrize("moment", [0.02 * n for n in range(12)])
@virtual_time
async def test_a_reload_in_the_middle_of_a_short_trigger_loses_no_part(moment):
    def device():
        record = {"name": "part", "trigger": "done", "tags": ["serial"]}
        return device_of([{"name": "done", "address": "R0"}, TAGS[2]], records=[record], status_scan=0)

    async with polling(device()) as rig:
        rig.latency = 0.045
        await sleep(1.99)
        rig.set("R0", True)
        await sleep(moment)
        rig.reload(device())
        await sleep(0.26 - moment)
        rig.set("R0", False)
        await sleep(2)
    assert len(rig.events) == 1


@virtual_time
async def test_a_new_type_of_the_trigger_makes_no_record():
    async with polling(machine(ack=None)) as rig:
        await sleep(1)
        make(rig, 40_001, serial=1)
        await sleep(1)
        rig.reload(machine([TAGS[0] | {"type": "int16"}, *TAGS[1:]], ack=None))
        await sleep(1)
    assert len(rig.events) == 1


@virtual_time
async def test_a_part_with_no_ack_is_stored_again_if_the_disk_hangs_and_then_undoes_it():
    async with polling(machine(ack=None)) as rig:
        memory, store = rig.states["d"].memory, rig.event

        async def hang(state, event):
            for key, value in event.remember.items():
                memory.set(key, value)
            raise StorageError("the disk does not answer")

        rig.event, memory._keeper = hang, Disk(SimpleNamespace(), "full")
        await sleep(1)
        make(rig, 1)
        await sleep(2)
        memory.facts.clear()
        rig.event, memory._keeper = store, None
        await sleep(1)
    assert parts(rig) == [(1, 1)]


@virtual_time
async def test_a_record_that_a_reload_removes_while_it_is_read_is_not_stored():
    async with polling(machine()) as rig:
        await sleep(1)
        rig.tamper = lambda request, _: (
            rig.reload(device_of(TAGS)) if b"#RDF" in request and looks() else None
        )
        looks = iter([False, True, *[False] * 99]).__next__
        make(rig, 1)
        await sleep(1)
    assert (rig.events, rig.get("DT1")) == ([], 0)


@virtual_time
async def test_a_trigger_that_a_scan_withholds_does_not_pass_for_a_fresh_one():
    tags = [{"name": "done", "address": "R0"}, {"name": "other", "address": "R1", "writable": True}, TAGS[2]]
    record = {"name": "part", "trigger": "done", "tags": ["serial"]}
    async with polling(device_of(tags, records=[record], status_scan=0)) as rig:
        await sleep(1.5)
        rig.set("R0", True)
        (unit,) = rig.worker._units.values()
        unit._recorders[0]._claim.hurry(0)  # as after a lost frame, it knows more than the last scan
        await sleep(0.4)
        rig.latency = 0.1
        await sleep(0.15)
        await rig.command("write", {"values": {"other": True}})
        await sleep(3)
    assert len(rig.events) == 1
