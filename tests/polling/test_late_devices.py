"""Parts of a word, on a device that shows a write only after a cycle of its own."""

from asyncio import get_running_loop, sleep

import pytest

from tests.support.virtual import device_of, polling, virtual_time


def bit(name, number, **keys):
    return {"name": name, "address": f"HR5.{number}", "writable": True, **keys}


def late(rig, seconds=0.2):
    simulator = rig.simulators["d"]
    poke = simulator.poke
    simulator.poke = lambda *write: get_running_loop().call_later(seconds, poke, *write)


def writes(rig):
    return [request[8:].hex() for request in rig.requests if request[7] == 6]


@pytest.mark.parametrize(
    ("values", "frames"),
    [
        ({"a": True, "b": True, "speed": 7}, ["00050201", "00090007"]),
        ({"a": True, "speed": 7, "b": True}, ["00050001", "00090007", "00050201"]),
    ],
    ids=["neighbours", "with another tag between them"],
)
@virtual_time
async def test_two_bits_of_one_command_both_stay_and_keep_their_order(values, frames):
    tags = [bit("a", 0), bit("b", 9), {"name": "speed", "address": "HR9", "writable": True}]
    async with polling(device_of(tags, protocol="modbus")) as rig:
        late(rig)
        assert (await rig.command("write", {"values": values})).status == "ok"
        await sleep(1)
    assert (rig.get("HR5"), writes(rig)) == (0x201, frames)


@virtual_time
async def test_a_bit_that_the_program_has_taken_is_not_set_again_with_the_next():
    tags = [bit("a", 0), bit("b", 9), {"name": "speed", "address": "HR9", "writable": True}]
    async with polling(device_of(tags, protocol="modbus")) as rig:
        rig.tamper = lambda request, reply: rig.set("HR5", 0) if request[9] == 9 else None
        assert (await rig.command("write", {"values": {"a": True, "speed": 7, "b": True}})).status == "ok"
    assert rig.get("HR5") == 0x200


@virtual_time
async def test_the_next_write_of_its_word_does_not_set_a_cleared_bit_again():
    tags = [bit("a", 0, pulse="1s"), bit("b", 9, pulse="1100ms")]
    async with polling(device_of(tags, protocol="modbus")) as rig:
        late(rig)
        await rig.command("write", {"values": {"a": True, "b": True}})
        await sleep(0.3)
        assert rig.get("HR5") == 0
        rig.command("write", {"values": {"a": True}})
        await sleep(0.3)
        rig.command("write", {"values": {"b": True}})
        await sleep(0.3)
        assert rig.get("HR5") == 0x201, "a new pulse is not taken for the old one"


@pytest.mark.parametrize("releases", [1, 2])
@virtual_time
async def test_nor_does_it_set_a_bit_again_whose_pulse_a_command_has_ended(releases):
    async with polling(device_of([bit("a", 0, pulse="9s"), bit("b", 9)], protocol="modbus")) as rig:
        late(rig)
        rig.command("write", {"values": {"a": True}})
        await sleep(1)
        for values in (*[{"a": False}] * releases, {"b": True}):
            await rig.command("write", {"values": values})
        await sleep(1)
    assert rig.get("HR5") == 0x200


@virtual_time
async def test_a_false_that_ends_no_pulse_is_not_written_again():
    async with polling(device_of([bit("a", 0, pulse="9s"), bit("b", 9)], protocol="modbus")) as rig:
        await rig.command("write", {"values": {"a": False}})
        rig.set("HR5", 1)
        await rig.command("write", {"values": {"b": True}})
    assert rig.get("HR5") == 0x201


@pytest.mark.parametrize(("value", "word"), [(0, 0x200), (1, 0x201)])
@virtual_time
async def test_a_write_of_the_whole_word_ends_that_care_only_if_it_sets_the_bit(value, word):
    both = {"name": "both", "address": "HR4", "type": "uint32", "writable": True}
    async with polling(device_of([bit("a", 0, pulse="1s"), bit("b", 9), both], protocol="modbus")) as rig:
        late(rig)
        for values in ({"a": True}, {"both": value}, {"b": True}):
            await rig.command("write", {"values": values})
        await sleep(1)
    assert rig.get("HR5") == word


@virtual_time
async def test_a_press_whose_reply_is_lost_is_not_cut_short_by_the_clear_before_it():
    tags = [bit("a", 0, pulse="2s"), bit("b", 9)]
    async with polling(device_of(tags, protocol="modbus", timeout="200ms")) as rig:
        await rig.command("write", {"values": {"a": True}})
        rig.tamper = lambda request, reply: (
            [(1e6, reply)] if request[7:] == bytes.fromhex("0600050001") else None
        )
        rig.command("write", {"values": {"a": True}})
        await rig.command("write", {"values": {"b": True}})
        assert rig.get("HR5") == 0x201


@pytest.mark.parametrize(
    ("keys", "value", "word"),
    [({"type": "uint32", "bits": "1-3"}, 1, 2), ({"type": "string", "length": 3}, "", 0)],
)
@virtual_time
async def test_nor_does_a_write_of_part_of_several_words(keys, value, word):
    wide = {"name": "wide", "address": "HR4", "writable": True, **keys}
    async with polling(device_of([bit("a", 0, pulse="1s"), wide], protocol="modbus")) as rig:
        late(rig)
        for values in ({"a": True}, {"wide": value}):
            assert (await rig.command("write", {"values": values})).status == "ok"
        await sleep(1)
    assert rig.get("HR5") == word


@pytest.mark.parametrize(
    ("values", "mask_write"),
    [({"a": True, "wide": 1}, False), ({"wide": 1, "a": True}, False), ({"a": True, "wide": 1}, True)],
)
@virtual_time
async def test_two_tags_of_one_command_that_share_a_word_and_begin_apart_both_stay(values, mask_write):
    wide = {"name": "wide", "address": "HR4", "writable": True, "type": "uint32", "bits": "1-3"}
    async with polling(device_of([bit("a", 0), wide], protocol="modbus", mask_write=mask_write)) as rig:
        late(rig)
        assert (await rig.command("write", {"values": values})).status == "ok"
        await sleep(1)
    assert rig.get("HR5") == 3
