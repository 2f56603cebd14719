from dataclasses import replace

import pytest
import yaml

from edge.links.errors import BadReply, NoReply, ReadOnly, Refused
from edge.protocols.memory import Block, Write
from edge.protocols.micrex_sx import actions, frames
from edge.protocols.micrex_sx.driver import MicrexDriver
from edge.protocols.micrex_sx.frames import ETHERNET
from edge.protocols.registry import sample_device
from tests.support.bench import bench, free_link, make_driver, make_tag


def response(command, status=0, data=b""):
    return ETHERNET.response(replace(command, status=status, data=data).pack())


def raw(b, address, count=1):
    place = b.driver.parse_address(address)
    return b.simulator.peek(place.area, place.cell, count)


def on_link_of(b, **options):
    """Another device's driver, on the same line."""
    return replace(b, driver=make_driver("micrex-sx", **options))


def add(b, **options):
    other = on_link_of(b, **options)
    other.simulator = other.driver.simulator()
    b.server.simulators.append(other.simulator)
    return other


@pytest.mark.parametrize(
    ("kind", "framing", "first"), [("tcp", None, 0xFB), ("tcp", "5a", 0x5A), ("serial", None, 0x5A)]
)
async def test_a_full_frame_is_written_and_read_at_the_planned_cost(kind, framing, first):
    async with bench("micrex-sx", kind, framing=framing) as b:
        area = b.driver.parse_address("%MW1.0").area
        data = bytes(range(243)) * 2
        await b.driver.write(b.line, [Write(area, 10, data[:4]), Write(area, 12, data[4:])])
        assert await b.driver.read(b.line, Block(area, range(10, 10 + area.max_read))) == data
        assert [frame[0] for frame in b.sent] == [first, first]
        assert len(b.sent[1] + b.simulator.answer(b.sent[1])[0]) == area.frame_cost + 243 * area.cell_cost


@pytest.mark.parametrize(
    ("address", "options", "sent"),
    [
        ("raw00.3", {}, "7a0000 00030000"),
        ("g00003", {"g_base": "0x800"}, "7a0000 02030800"),
        ("%MW3.3", {"cpu": 7}, "7bf700 04030000"),
        ("fi1E03", {"station": 246}, "7bf600 ff031e00"),
    ],
)
async def test_each_memory_and_module_is_reached(address, options, sent):
    async with bench("micrex-sx", **options) as b:
        await b.write(address, -2, "int16")
        assert b.sent[0][5:8] + b.sent[0][20:24] == bytes.fromhex(sent)
        assert raw(b, address) == b"\xfe\xff"
        assert await b.read(address, "int16") == -2


async def test_a_bit_write_keeps_the_rest_of_its_word():
    async with bench("micrex-sx") as b:
        await b.write("%MW1.7", 0x8001)
        await b.write("%MX1.7.9", True)
        await b.write("%MX1.7.0", False)
        assert raw(b, "%MW1.7") == b"\x00\x82"


async def test_a_busy_cpu_gets_a_word_again_but_never_a_stale_read_back():
    async with bench("micrex-sx") as b:
        busy = response(frames.write(None, 2, 7, b"\0\0"), 0x28)
        b.reply_with(busy)
        await b.write("%MW1.7", 1)
        assert b.sent[0] == b.sent[1]
        b.reply_with(b.simulator.answer(ETHERNET.request(frames.read(None, 2, 7, 1).pack())), busy)
        with pytest.raises(Refused, match="busy with another command"):
            await b.write("%MX1.7.3", True)
        assert (len(b.sent), b.line.unsure) == (4, 0)


@pytest.mark.parametrize(
    ("status", "unsure", "absent"),
    [(0x10, 0, False), (0xA0, 0, True), (0xA2, 1, True), (0xA4, 1, True), (0x77, 1, False)],
)
async def test_a_status_says_whether_a_write_may_have_happened(status, unsure, absent):
    async with bench("micrex-sx") as b:
        b.reply_with(response(frames.write(None, 2, 0, b"\0\0"), status))
        with pytest.raises(Refused, match=f"status {status:02X}h: ") as refused:
            await b.write("%MW1.0", 1)
        assert (b.line.unsure, refused.value.absent, len(b.sent)) == (unsure, absent, 1)


async def test_a_write_confirmed_only_in_part_stays_unsure():
    async with bench("micrex-sx") as b:
        b.reply_with(response(frames.write(None, 2, 0, b""), data=frames.pack_span(2, 0, 1)))
        with pytest.raises(BadReply):
            await b.write("%MD1.0", 1)
        assert b.line.unsure == 1


@pytest.mark.parametrize(
    ("flags", "mode"), [(0b01, "run"), (0xF9, "run"), (0b10, "stop"), (0b00, None), (0b11, None)]
)
async def test_the_mode_is_known_only_when_its_two_bits_agree(flags, mode):
    async with bench("micrex-sx") as b:
        b.reply_with(response(frames.read(None, 8, 0, 1), data=frames.pack_span(8, 0, 1) + bytes([flags, 0])))
        assert (await b.driver.status(b.line)).mode == mode


async def test_a_cpu_without_the_status_word_has_no_mode():
    async with bench("micrex-sx") as b:
        del b.simulator.sizes[8]
        assert (await b.driver.status(b.line)).mode is None


async def test_a_link_module_has_no_mode_and_no_actions():
    async with bench("micrex-sx", station=245) as b:
        assert (await b.driver.status(b.line)).mode is None
        assert not b.sent and not b.driver.actions()
        assert await b.driver.identify(b.line) == "a link module at SX-bus station 245"


@pytest.mark.parametrize(
    ("action", "sent"),
    [
        ("start_all", "7a00 0400"),
        ("initial_start_all", "7a00 0401"),
        ("stop_all", "7a00 0402"),
        ("reset_all", "7a00 0403"),
        ("start", "7bfd 0404"),
        ("initial_start", "7bfd 0405"),
        ("stop", "7bfd 0406"),
        ("reset", "7bfd 0407"),
    ],
)
async def test_each_action_sends_its_own_control_command_and_only_on_a_line_that_may_change(action, sent):
    async with bench("micrex-sx", cpu=1) as b:
        b.simulator.running, b.line.read_only = "start" not in action, True
        with pytest.raises(ReadOnly):
            await b.act(action)
        b.line.read_only = False
        await b.act(action)
        assert b.sent[0][5:7] + b.sent[0][14:16] == bytes.fromhex(sent)
        assert b.simulator.running == ("stop" not in action)


async def test_only_an_initial_start_clears_retain_memory():
    async with bench("micrex-sx") as b:
        await b.write("%MW3.0", 5)
        for action in ("stop", "start", "reset", "initial_start_all", "stop"):
            await b.act(action)
        assert await b.read("%MW3.0") == 5
        await b.act("initial_start")
        assert await b.read("%MW3.0") == 0


async def test_the_key_switch_refuses_all_but_a_reset_of_all_cpus():
    async with bench("micrex-sx") as b:
        await b.write("%MW1.0", 5)
        b.simulator.key = "run"
        for action, cause in (("stop", "key switch"), ("reset", "key switch"), ("start", "CPU is running")):
            with pytest.raises(Refused, match=cause):
                await b.act(action)
        assert await b.read("%MW1.0") == 5
        await b.act("reset_all")
        assert await b.read("%MW1.0") == 0


async def test_a_stop_of_all_that_the_key_switch_ignores_is_not_reported_as_done(monkeypatch):
    monkeypatch.setattr(actions, "_STOP_PAUSE", 0)
    async with bench("micrex-sx") as b:
        b.simulator.key = "run"
        with pytest.raises(Refused, match="still running"):
            await b.act("stop_all")
        assert b.line.confirmed == 1


async def test_a_confirmed_stop_of_all_survives_a_failed_look_at_the_mode():
    async with bench("micrex-sx") as b:
        b.reply_with(response(frames.control(None, frames.Control.STOP_ALL)), b"\0" * 20)
        assert await b.act("stop_all") == {"mode": None}


async def test_cpus_on_one_link_keep_their_own_memory_and_obey_commands_for_all():
    async with bench("micrex-sx") as first:
        second, module = add(first, cpu=1), add(first, station=246)
        await second.write("%MW1.0", 2)
        assert (await first.read("%MW1.0"), await second.read("%MW1.0")) == (0, 2)
        await second.act("stop")
        assert (first.simulator.running, second.simulator.running) == (True, False)
        assert await second.act("stop_all") == {"mode": "stop"}
        assert (first.simulator.running, module.simulator.running) == (False, True)
        await first.act("start_all")
        assert first.simulator.running and second.simulator.running
        with pytest.raises(Refused, match="no module at that SX-bus station"):
            await on_link_of(first, cpu=2).read("%MW1.0")


async def test_probing_tells_the_two_framings_apart_with_one_read():
    assert [each["framing"] for each in MicrexDriver.variants(free_link("serial"))] == ["5a"]
    async with bench("micrex-sx", timeout=0.2, framing="5a") as b:
        framings = [each["framing"] for each in MicrexDriver.variants(b.driver.link)]
        wrong, right = (on_link_of(b, framing=framing).driver for framing in framings)
        b.line.read_only = True
        with pytest.raises(NoReply):
            await wrong.identify(b.line)
        assert await right.identify(b.line) == "MICREX-SX or µGPCsx CPU 0, running"
        assert len(b.sent) == 2


async def test_the_sample_reads_with_no_command_sent():
    async with bench("micrex-sx") as b:
        for keys in yaml.safe_load(sample_device("micrex-sx"))["tags"]:
            tag = make_tag(b.driver, keys["address"], keys.get("type"))
            value = True if tag.codec.type == "bool" else keys.get("max", 1)
            b.simulator.apply(tag.encode(value)[0])
            assert await b.read(keys["address"], keys.get("type")) == value
