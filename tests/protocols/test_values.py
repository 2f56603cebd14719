import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.protocols.memory import Address, Area, swap_bytes
from edge.protocols.tag import OutOfRange, Tag
from edge.protocols.values import BadValue, Shape, codec_for


def codec(type, **shape):
    return codec_for(Shape(type, **shape))


@pytest.mark.parametrize(
    ("type", "shape", "value", "cells"),
    [
        ("int16", {}, -2, "feff"),
        ("uint16", {"byte_order": "big"}, 0x1234, "1234"),
        ("uint32", {}, 0x12345678, "78563412"),
        ("uint32", {"word_order": "big"}, 0x12345678, "34127856"),
        ("uint32", {"byte_order": "big"}, 0x12345678, "56781234"),
        ("uint32", {"word_order": "big", "byte_order": "big"}, 0x12345678, "12345678"),
        ("int64", {"word_order": "big"}, -2, "fffffffffffffeff"),
        ("uint64", {}, 2**64 - 1, "ffffffffffffffff"),
        ("float32", {}, 23.1, "cdccb841"),
        ("float32", {"word_order": "big"}, 1.5, "c03f0000"),
        ("float32", {"scale": 0.1, "offset": -273.15}, 0.1, "00c82a45"),
        ("float64", {}, 0.1, "9a9999999999b93f"),
        ("bcd16", {}, 1234, "3412"),
        ("bcd32", {"scale": 0.01}, 123456.78, "78563412"),
        ("int16", {"scale": 0.1}, 23.1, "e700"),
        ("int16", {"scale": 0.1, "offset": -40}, -16.9, "e700"),
        ("int16", {"scale": -10}, -2310, "e700"),
        ("int8", {"width": 1}, -1, "ff"),
        ("bool", {"width": 4}, True, "01000000"),
        ("string", {"length": 4}, "AB", "41420000"),
        ("string", {"length": 4, "byte_order": "big"}, "ABC", "42410043"),
        ("string", {"length": 4, "encoding": "cp932"}, "油温", "96fb89b7"),
    ],
)
def test_values_and_their_cells(type, shape, value, cells):
    decoded = codec(type, **shape).decode(bytes.fromhex(cells))
    assert repr(decoded) == repr(value)
    assert codec(type, **shape).encode(value) == (bytes.fromhex(cells), None)


@pytest.mark.parametrize(
    ("type", "shape", "value", "data", "mask"),
    [
        ("bool", {"bit": 9}, True, "0002", "0002"),
        ("int8", {}, -1, "ff00", "ff00"),
        ("uint8", {"byte_order": "big"}, 7, "0007", "00ff"),
        ("string", {"length": 3}, "ABC", "41424300", "ffffff00"),
    ],
)
def test_a_value_that_fills_part_of_a_cell_leaves_the_rest_alone(type, shape, value, data, mask):
    assert codec(type, **shape).encode(value) == (bytes.fromhex(data), bytes.fromhex(mask))
    assert codec(type, **shape).decode(bytes.fromhex(data)) == value


@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_a_shortened_float32_is_still_the_same_float32(number):
    cells = struct.pack("<f", number)
    assert struct.pack("<f", codec("float32").decode(cells)) == cells


@given(
    st.integers(-32768, 32767),
    st.sampled_from([0.1, 0.025, 3, -0.001, 1 / 3]),
    st.sampled_from([0, -40, 0.05]),
)
def test_writing_what_was_read_gives_the_same_raw_value(raw, scale, offset):
    scaled, cells = codec("int16", scale=scale, offset=offset), struct.pack("<h", raw)
    assert scaled.encode(scaled.decode(cells))[0] == cells


@pytest.mark.parametrize(("value", "raw"), [(23.14, 231), (23.15, 232), (-23.15, -232)])
def test_a_scaled_write_rounds_to_the_nearest_step(value, raw):
    assert codec("int16", scale=0.1).encode(value)[0] == struct.pack("<h", raw)


@pytest.mark.parametrize(
    ("type", "shape", "value", "cause"),
    [
        ("uint16", {}, -10, "0 to 65535"),
        ("int16", {}, 1.5, "whole number"),
        ("int16", {}, True, "expected a number, not true"),
        ("int16", {}, "5", "not the text '5'"),
        ("int16", {}, None, "not null"),
        ("int16", {"scale": 0.1}, 3276.8, "-3276.8 to 3276.7"),
        ("int64", {}, 1e18, "lost digits"),
        ("bcd16", {}, 10000, "0 to 9999"),
        ("float32", {}, 1e39, "too large"),
        ("float32", {}, float("inf"), "finite"),
        ("bool", {}, 1, "true or false"),
        ("string", {"length": 3, "encoding": "cp932"}, "油温", "4 bytes"),
        ("string", {"length": 8}, "é", "ascii has no"),
    ],
)
def test_a_wrong_value_is_refused_with_its_cause(type, shape, value, cause):
    with pytest.raises(ValueError, match=cause):
        codec(type, **shape).encode(value)


def test_rounding_cannot_carry_a_write_past_its_limit():
    tag = Tag("t", Address("0", Area("x", 2, 1, 1), 0), codec("int16", scale=10), max=96)
    assert tag.encode(94)[1] == 90
    with pytest.raises(OutOfRange, match="nearest step"):
        tag.encode(96)


@pytest.mark.parametrize(
    ("type", "orders", "wire", "value"),
    [
        ("uint16", "big big", "1122", 0x1122),
        ("uint16", "big little", "2211", 0x1122),
        ("uint8", "big big", "0022", 0x22),
        ("uint32", "big big", "11223344", 0x11223344),
        ("uint32", "little big", "33441122", 0x11223344),
        ("uint32", "big little", "22114433", 0x11223344),
        ("uint64", "big big", "1122334455667788", 0x1122334455667788),
        ("float32", "big big", "3fc00000", 1.5),
        ("string", "big big", "41424344", "ABCD"),
        ("string", "big little", "42414443", "ABCD"),
    ],
)
def test_on_a_big_endian_wire_big_is_the_wires_own_order(type, orders, wire, value):
    words, order = orders.split()
    shape = Shape(type, length=4 * (type == "string"), word_order=words, byte_order=order, wire_order="big")
    cells = swap_bytes(bytes.fromhex(wire))
    assert (codec_for(shape).decode(cells), codec_for(shape).encode(value)[0]) == (value, cells)


def test_an_fpwin_string_has_its_length_in_its_second_word_and_a_write_keeps_the_first():
    codec = codec_for(Shape("string", length=8, layout="fpwin"))
    assert (codec.cells, codec.decode(b"\x08\0\x02\0OKILED\0\0")) == (6, "OK")
    assert codec.encode("RUN") == (b"\x08\0\x03\0RUN" + bytes(5), bytes(2) + b"\xff" * 10)
    for head, cause in ((b"\x20\0\x02\0", "capacity of 32"), (b"\x08\0\x09\0", "length of 9")):
        with pytest.raises(BadValue, match=cause):
            codec.decode(head + b"OKILED\0\0")


def test_ff_is_padding_unless_it_is_a_letter_and_no_undefined_byte_becomes_text():
    def text(encoding, data):
        return codec_for(Shape("string", length=4, encoding=encoding)).decode(data)

    assert text("cp932", b"\x82\xa0\xff\xff") == "あ"
    assert (text("ascii", b"\xff" * 4), text("cp1252", b"Ha\xff\0")) == ("", "Haÿ")
    with pytest.raises(BadValue):
        text("cp932", b"A\xffB\0")
