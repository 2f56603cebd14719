import struct
from dataclasses import replace

import pytest

from edge.links.channel import Channel
from edge.links.errors import NoReply, Refused
from edge.links.line import Line, Timing
from edge.protocols.cpl.frames import Station
from edge.protocols.memory import Block
from edge.protocols.simulator_server import SimulatorServer
from tests.support.bench import bench, make_driver, make_tag
from tests.support.broker import free_port

STATION = Station(1, 3)
DMC50 = {"sub": 3}
WORDS = struct.pack("<2h", -32768, 28672)
REAL, DINT, WORD = "float32", "int32", "int16"


def block(driver, first, cells):
    place = driver.parse_address(first)
    return Block(place.area, range(place.cell, place.cell + cells) if isinstance(cells, int) else cells)


def writes(driver, *items):
    return [make_tag(driver, address, kind, writable=True).encode(value)[0] for address, kind, value in items]


def batch_size(driver, addresses, kind):
    pending = writes(driver, *((address, kind, True if kind == "bool" else 1) for address in addresses))
    return next((n for n in range(1, len(pending)) if not driver.fits(pending[:n], pending[n])), len(pending))


@pytest.mark.parametrize("kind", ["tcp", "serial"])
@pytest.mark.parametrize(
    ("name", "options", "first", "cells", "expected"),
    [
        ("rg_system_alarm", DMC50, "0C100101", 1, bytes(4)),
        ("rg_real_100", {"station": 3}, "00000001", 1, struct.pack("<f", 100)),
        ("rn_two", DMC50, "00000001", (1, 16), struct.pack("<fi", 100, 28672)),
        ("rd_in_range", DMC50 | {"word_commands": "RD"}, "1W", 2, WORDS),
        ("ru_two", DMC50 | {"word_commands": "RU"}, "1W", (1, 16), WORDS),
        ("rs_in_range", DMC50, "1W", 2, WORDS),
        ("rs_pa_real", DMC50, "538968321W", 2, struct.pack("<2h", -20000, 20000)),
        ("mqv_rs_1204", {}, "1204W", 1, b"\1\0"),
    ],
)
async def test_reads_match_the_vectors(vectors, kind, name, options, first, cells, expected):
    request, reply = vectors[name]
    async with bench("cpl", kind, **options) as b:
        b.reply_with([bytes([byte]) for byte in reply] if kind == "serial" else reply)
        assert await b.driver.read(b.line, block(b.driver, first, cells)) == expected
        assert b.sent == [request]


@pytest.mark.parametrize(
    ("name", "options", "first", "count"),
    [
        ("sample_rg", {}, "00100101", 10),
        ("rg_station_10", {"station": 10}, "00100101", 1),
        ("cmq_rs_1001", {}, "1001W", 2),
        ("tmh_rs_1206_station_4", {"station": 4}, "1206W", 2),
        ("emitted_rs_1201w_8", {}, "1201W", 8),
    ],
)
async def test_requests_match_the_manual_and_other_implementations(vectors, name, options, first, count):
    async with bench("cpl", **options) as b:
        await b.driver.read(b.line, block(b.driver, first, count))
        assert b.sent == [vectors[name][0]]


async def test_rd_matches_a_flow_controllers_frames(vectors):
    async with bench("cpl", word_commands="RD") as b:
        b.reply_with(vectors["f4q_rd_reply"][1])
        assert await b.driver.read(b.line, block(b.driver, "1206W", 2)) == struct.pack("<2h", 123, 870)
        assert b.sent == [vectors["mqv_rd_04b6"][0]]


@pytest.mark.parametrize(
    ("name", "options", "items"),
    [
        ("wg_real_dint", DMC50, [("00000001", REAL, 100), ("00000002", DINT, -32768)]),
        ("wn_two", DMC50, [("00000001", REAL, 100), ("00000010", DINT, 28672)]),
        ("wd_two", DMC50 | {"word_commands": "RD"}, [("1W", WORD, -32768), ("2W", WORD, 28672)]),
        ("wu_two", DMC50 | {"word_commands": "RU"}, [("1W", WORD, -32768), ("16W", WORD, 28672)]),
        ("ws_two", DMC50, [("1W", WORD, -32768), ("2W", WORD, 28672)]),
        ("ws_pa_real", DMC50, [("538968321W", WORD, 10000), ("538968322W", WORD, -10000)]),
        ("cmq_ws_1001", {}, [("1001W", WORD, 2), ("1002W", WORD, 65)]),
        ("emitted_ws_1204w_0", {}, [("1204W", WORD, 0)]),
        ("emitted_ws_1401w_minus123", {}, [("1401W", WORD, -123)]),
    ],
)
async def test_writes_match_the_vectors(vectors, name, options, items):
    request, reply = vectors[name]
    async with bench("cpl", **options) as b:
        b.reply_with(reply or vectors["f4q_write_ok"][1])
        await b.driver.write(b.line, writes(b.driver, *items))
        assert (b.sent, b.line.confirmed) == ([request], 1)


@pytest.mark.parametrize(
    ("name", "commands", "first", "cells", "code"),
    [
        ("partial_failure", "RS", "00000001", (1, 0xFFFF), 21),
        ("rd_clamped", "RD", "3W", 2, 22),
        ("rs_clamped", "RS", "3W", 2, 22),
        ("too_many_40", "RS", "00000001", 51, 40),
    ],
)
async def test_zeros_and_clamped_values_are_never_returned(vectors, name, commands, first, cells, code):
    request, reply = vectors[name]
    async with bench("cpl", sub=3, word_commands=commands) as b:
        b.reply_with(reply)
        with pytest.raises(Refused, match=f"end code {code}") as refusal:
            await b.driver.read(b.line, block(b.driver, first, cells))
        assert refusal.value.address
        assert b.sent == [request]


async def test_code_80_is_waited_out_without_sending_again(vectors):
    request, interim = vectors["busy_80"]
    async with bench("cpl", sub=3) as b:
        b.reply_with([interim, STATION.frame(b"0042C80000")], [interim, STATION.frame(b"00")])
        assert await b.read("00000001", REAL) == 100
        assert b.sent == [request]
        await b.write("00000001", 5, REAL)
        assert (len(b.sent), b.line.confirmed) == (2, 1)


async def test_a_read_is_tried_again_after_code_13():
    async with bench("cpl", sub=3) as b:
        b.reply_with(STATION.frame(b"13"), STATION.frame(b"0000000007"))
        assert await b.read("00000001", DINT) == 7


async def test_a_missing_module_counts_as_absent_after_a_few_tries(vectors):
    request, reply = vectors["missing_ctrl_13"]
    async with bench("cpl", sub=15) as b:
        b.reply_with(*[reply] * 20)
        with pytest.raises(Refused, match="no such CTRL module") as refusal:
            await b.read("00000001", DINT)
        assert refusal.value.absent and not refusal.value.address
        assert set(b.sent) == {request} and len(b.sent) < 10


@pytest.mark.parametrize(
    ("code", "count", "unsure"), [(13, 1, 1), (22, 1, 0), (22, 2, 1), (99, 2, 0), (47, 1, 1)]
)
async def test_a_refused_write_is_never_resent_and_is_unsure_if_part_may_have_landed(code, count, unsure):
    async with bench("cpl", sub=3) as b:
        b.reply_with(STATION.frame(b"%d" % code))
        with pytest.raises(Refused, match=f"end code {code}"):
            await b.driver.write(b.line, writes(b.driver, ("1W", WORD, 1), ("2W", WORD, 2))[:count])
        assert (len(b.sent), b.line.unsure) == (1, unsure)


async def test_writing_a_bit_keeps_its_neighbours():
    async with bench("cpl") as b:
        await b.write("00000005", 0x00F0_000F, "uint32")
        await b.write("00000005.31", True)
        assert b.sent[-1] == Station(1).frame(b"WGLL0000000580F0000F")


@pytest.mark.parametrize(
    ("options", "form", "step", "kind", "size"),
    [
        ({}, "{:08X}", 1, DINT, 50),
        ({}, "{:08X}", 2, DINT, 25),
        ({}, "{:08X}", 0, DINT, 1),
        ({}, "{:08X}.0", 1, "bool", 1),
        ({"items": 10}, "{:08X}", 2, DINT, 10),
        ({}, "{}W", 1, WORD, 50),
        ({}, "{}W", 2, WORD, 1),
        ({"word_commands": "RD"}, "{}W", 1, WORD, 25),
        ({"word_commands": "RD"}, "{}W", 2, WORD, 1),
        ({"word_commands": "RU"}, "{}W", 2, WORD, 25),
    ],
)
def test_a_frame_takes_no_more_writes_than_its_command_can(options, form, step, kind, size):
    addresses = [form.format(1 + n * step) for n in range(60)]
    assert batch_size(make_driver("cpl", joint_writes=True, **options), addresses, kind) == size


def test_a_long_run_does_not_turn_into_an_overlong_scattered_write():
    assert (
        batch_size(make_driver("cpl", joint_writes=True), [f"{n:08X}" for n in (*range(1, 31), 99)], DINT)
        == 30
    )


async def test_planning_costs_are_the_bytes_on_the_wire(vectors):
    area = make_driver("cpl").parse_address("00000001").area
    assert area.frame_cost + area.cell_cost == sum(map(len, vectors["rg_real_100"]))


async def test_after_a_timeout_the_spare_port_is_used():
    driver = make_driver("cpl", spare_port=free_port())
    silent, spare = (replace(driver.link, port=port, spare_port=None) for port in (0, driver.link.spare_port))
    other_station = make_driver("cpl", station=2).simulator()
    async with (
        SimulatorServer(spare, [driver.simulator()]),
        SimulatorServer(silent, [other_station]) as first,
    ):
        channel = Channel(replace(driver.link, port=first.link.port))
        with pytest.raises(NoReply):
            await driver.identify(Line(channel, Timing(0.2)))
        assert "DMC50" in await driver.identify(Line(channel, Timing(5)))
        await channel.close()


async def test_probing_recognises_a_smaller_controller():
    async with bench("cpl") as b:
        b.reply_with(Station(1).frame(b"99"))
        assert "1001W" in await b.driver.identify(b.line)
