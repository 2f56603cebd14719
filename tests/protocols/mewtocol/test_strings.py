"""FPWIN Pro strings, from a configuration's tag to the words in the PLC and back."""

import asyncio
import struct

import pytest

from tests.protocols.mewtocol.wire import PLAIN, texts
from tests.support.virtual import device_of, polling, virtual_time


def string(address="DT100", length=8):
    keys = {"type": "string", "layout": "fpwin", "length": length, "writable": True}
    return {"name": "text", "address": address, **keys}


def memory(capacity, length, text):
    return struct.pack("<HH", capacity, length) + text


@pytest.mark.parametrize(
    ("address", "capacity", "keys"),
    [
        ("DT100", 8, {}),
        ("DT100", 7, PLAIN),
        ("DT100", 8, {"monitor": True}),
        ("WR10", 8, {}),
        ("WR10", 7, {}),
    ],
)
@virtual_time
async def test_a_string_is_read_to_its_length_and_a_write_keeps_its_capacity(address, capacity, keys):
    device = device_of([string(address, capacity)], verify=True, **keys)
    place = device.tags["text"].address
    async with polling(device) as rig:
        rig.poke(address, memory(capacity, 2, b"OKILED\0\0next"))
        await asyncio.sleep(2)
        outcome = await rig.command("write", {"values": {"text": "RUN 1"}})
        await asyncio.sleep(2)
    assert (outcome.status, rig.history("text")) == ("ok", ["OK", "RUN 1"])
    assert rig.simulators["d"].peek(place.area, place.cell, 8) == memory(capacity, 5, b"RUN 1\0\0\0next")


@pytest.mark.parametrize("capacity", [8, 0])
@virtual_time
async def test_length_and_text_go_in_one_frame_that_leaves_out_the_capacity(capacity):
    async with polling(device_of([string()], **PLAIN)) as rig:
        rig.poke("DT100", memory(capacity, 0, b""))
        await rig.command("write", {"values": {"text": "OK"}})
    written = [text for text in texts(rig.requests) if text.startswith("W")]
    assert written == ["WDD0010100105" + "0200" + "4F4B" + "0000" * 3]


@virtual_time
async def test_a_string_that_is_shorter_in_the_plc_is_neither_believed_nor_overrun():
    async with polling(device_of([string()], **PLAIN)) as rig:
        rig.poke("DT100", memory(4, 2, b"OK\0\0next"))
        await asyncio.sleep(2)
        outcome = await rig.command("write", {"values": {"text": "TOO LONG"}})
    assert outcome.status == "failed" and "DT100 gives the string a capacity of 4" in outcome.message
    assert not [text for text in texts(rig.requests) if text.startswith("W")]
    assert ["capacity of 4" in each for each in rig.history("text")] == [True]
