import asyncio
from dataclasses import replace

import pytest

from edge.links.channel import Channel
from edge.links.errors import BadReply, Refused
from edge.protocols.driver import Status
from edge.protocols.memory import Block, Write
from edge.protocols.sharp_jw.frames import Permit
from tests.protocols.sharp_jw.wire import VECTORS, commands, reply, texts
from tests.support.bench import bench, make_driver, make_tag
from tests.support.broker import free_port, tcp_server

ROUTE = {"slot": 2, "station": 3}


@pytest.fixture(params=["tcp", "udp"])
async def plc(request):
    async with bench("sharp-jw", request.param) as running:
        yield running


@pytest.mark.parametrize(
    ("name", "address", "value"),
    [
        ("register_read_09000_x4", "09000", 0x01324F00),
        ("sysmem_read_204_x4", "#204", 0x00080180),
        ("buffer_read_01", "BUF01:0", 0x88442211),
    ],
)
async def test_a_read_sends_the_vector_and_understands_its_reply(plc, name, address, value):
    plc.reply_with(VECTORS[name].reply)
    assert await plc.read(address, "uint32") == value
    assert plc.sent == [VECTORS[name].request]


@pytest.mark.parametrize(
    ("name", "address", "type", "options"),
    [
        ("sample_read_09002_x2", "09002", "uint16", {}),
        ("file1_read_030000_x2", "F1:030000", "uint16", {}),
        ("b0000_read_x2", "b0000", "uint16", {}),
        ("e0000_read_x2", "E0000", "uint16", {}),
        ("two_layer_read_09000_x4", "09000", "uint32", {"route": ROUTE}),
    ],
)
async def test_a_read_sends_the_vector_that_has_no_reply(name, address, type, options):
    async with bench("sharp-jw", **options) as plc:
        await plc.read(address, type)
        assert plc.sent == [VECTORS[name].request]


@pytest.mark.parametrize(
    ("name", "address", "value", "type"),
    [
        ("register_write_09000_x4", "09000", 0x01324F00, "uint32"),
        ("buffer_write_02", "BUF02:0", 0x78563412, "uint32"),
        ("relay_set_07252", "07252", True, None),
        ("relay_reset_07252", "07252", False, None),
    ],
)
async def test_a_write_sends_the_vector_and_takes_its_reply(plc, name, address, value, type):
    plc.reply_with(VECTORS[name].reply)
    await plc.write(address, value, type)
    assert (plc.sent, plc.line.confirmed) == ([VECTORS[name].request], 1)


async def test_a_relay_write_whose_reply_echoes_the_value_does_not_upset_the_next_frame(plc):
    plc.reply_with(VECTORS["relay_set_07252"].reply + b"\x01")
    plc.simulator.files[0][0x800] = 7
    await plc.write("07252", True)
    assert await plc.read("09000") == 7


async def test_a_registers_bit_is_written_without_rewriting_its_byte(plc):
    plc.simulator.permit, plc.simulator.files[2][5] = Permit.DATA, 0x0F
    await plc.write("F2:5.7", True)
    await plc.write("F2:5.0", False)
    assert (commands(plc.sent), plc.simulator.files[2][5]) == ("30 30", 0x8E)


async def test_a_buffers_bit_is_written_by_read_modify_write(plc):
    plc.simulator.permit, plc.simulator.files[7][2048 + 3] = Permit.DATA, 0x81
    await plc.write("BUF01:3.4", True)
    assert (commands(plc.sent), plc.simulator.files[7][2048 + 3]) == ("28 38", 0x91)


async def test_neighbouring_writes_share_a_frame(plc):
    plc.simulator.permit = Permit.DATA
    batch = [
        make_tag(plc.driver, at, "uint16").encode(n)[0] for at, n in (("09776", 0x102), ("19000", 0x304))
    ]
    assert plc.driver.fits(batch[:1], batch[1])
    await plc.driver.write(plc.line, batch)
    assert texts(plc.sent) == ["34 00 fe 09 04 00 02 01 04 03"]


@pytest.mark.parametrize(
    ("kind", "options", "most"), [("tcp", {}, 1024), ("udp", {}, 975), ("tcp", {"route": ROUTE}, 256)]
)
async def test_the_largest_frames_are_within_the_modules_limits(kind, options, most):
    async with bench("sharp-jw", kind, **options) as plc:
        file, buffer, timers = (plc.driver.parse_address(at).area for at in ("F1:0", "BUF0:0", "TMR0"))
        assert file.max_read == most
        for area in (file, buffer):
            data = (bytes(range(256)) * 4)[: area.max_write]
            await plc.driver.write(plc.line, [Write(area, 0, data)])
            assert await plc.driver.read(plc.line, Block(area, range(area.max_read))) == data
        assert await plc.driver.read(plc.line, Block(timers, range(timers.max_read))) == bytes(
            2 * timers.max_read
        )


async def test_a_reply_for_another_address_is_not_taken(plc):
    plc.reply_with(VECTORS["register_read_09000_x4"].reply)
    with pytest.raises(BadReply, match="echoes"):
        await plc.read("09004", "uint32")


async def test_a_read_past_a_buffers_end_can_be_split(plc):
    plc.simulator.buffers.numbered[1].size = 16
    with pytest.raises(Refused, match="4Ah") as caught:
        await plc.read("BUF01:17", "uint16")
    assert caught.value.address


async def test_timer_values_are_decoded_as_in_the_manual(plc):
    vector = VECTORS["timer_read_0000_x2"]
    for view, cells in (("", "d204 2e16"), (".RAW", "3492 78d6"), (".TYPE", "08 0a")):  # 1234 and 5678
        plc.reply_with(vector.reply)
        area = plc.driver.parse_address("TMR0000" + view).area
        assert await plc.driver.read(plc.line, Block(area, range(2))) == bytes.fromhex(cells)
    assert plc.sent == [vector.request] * 3


async def test_a_binary_timer_is_not_read_as_bcd(plc):
    plc.reply_with(reply("23 00 0200 0100 3492 09"))
    assert await plc.read("TMR0002") == 0x1234


@pytest.mark.parametrize(
    ("cell", "cause"), [("0000 00", "not used"), ("6538 04", r"type TMR.*\.RAW"), ("0a00 08", "not BCD")]
)
async def test_a_timer_that_cannot_be_decoded_is_never_guessed(plc, cell, cause):
    plc.reply_with(reply("23 00 0200 0100" + cell))
    with pytest.raises(Refused, match=cause) as caught:
        await plc.read("TMR0002")
    assert caught.value.address


async def test_an_unused_timer_between_tags_does_not_spoil_their_block(plc):
    tags = [make_tag(plc.driver, f"TMR{number}") for number in (0, 2, 3)]
    plc.driver.locate(tags)
    block = Block(tags[0].address.area, range(4))
    plc.simulator.poke(block.area, 2, b"\x05\x00")
    plc.simulator.timer_types[1] = 0
    assert await plc.driver.read(plc.line, block) == bytes.fromhex("0000 0000 0500 0000")
    plc.simulator.timer_types[2] = 0
    with pytest.raises(Refused, match="0002 is not used"):
        await plc.driver.read(plc.line, block)


async def test_status_and_identify_say_who_stopped_the_plc(plc):
    plc.reply_with(VECTORS["run_state_read"].reply, reply("e8 00 01"), reply("e8 00 02"))
    assert await plc.driver.status(plc.line) == Status("run")
    assert await plc.driver.status(plc.line) == Status("stop", {"stopped_by": "another module"})
    assert await plc.driver.identify(plc.line) == "a Sharp JW, stopped by this module"
    assert plc.sent == [VECTORS["run_state_read"].request] * 3


async def test_the_module_sees_the_fixed_source_port():
    port, peers = free_port(), asyncio.Queue()

    async def accept(_, writer):
        peers.put_nowait(writer.get_extra_info("peername")[1])
        writer.close()

    async with tcp_server(accept) as module:
        link = make_driver("sharp-jw", source_port=port).link
        channel = Channel(replace(link, port=module))
        await channel.ready(5, 0, 0)
        assert await peers.get() == port
        await channel.close()
