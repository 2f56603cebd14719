"""What real lines and devices do beside their protocol: noise, deafness, closing, and being unplugged."""

import asyncio
import os
import socket
from contextlib import asynccontextmanager, suppress
from unittest import mock

import psutil
import pytest

from edge.links.channel import Channel
from edge.links.errors import BadReply, DeviceError, NoReply, NotForMe
from edge.links.line import Line, Timing
from edge.links.link import Link
from tests.support.bench import bench
from tests.support.broker import tcp_server, until
from tests.support.virtual import device_of, polling, virtual_time

SERIAL = [("mewtocol", "DT0", None), ("cpl", "00000001", "int32"), ("micrex-sx", "%MW1.0", None)]


def changing_replies(plc, change):
    async def intercept(request, replies):
        return [change(reply) for reply in replies]

    plc.server.intercept = intercept


@pytest.mark.parametrize(("protocol", "address", "type"), SERIAL)
@pytest.mark.parametrize(
    ("before", "after"), [(b"\0", b""), (b"\xfe", b""), (b"", bytes(3)), (b"\xff\0\xf8", b"\0\xfe\0\0")]
)
async def test_noise_around_a_reply_is_passed_over(protocol, address, type, before, after):
    async with bench(protocol, "serial") as plc:
        changing_replies(plc, lambda reply: before + reply + after)
        await plc.write(address, 7, type)
        assert [await plc.read(address, type) for _ in range(3)] == [7] * 3


@pytest.mark.parametrize(("protocol", "address", "type"), SERIAL)
@pytest.mark.parametrize("second", [slice(None), slice(1), slice(3, None)])
async def test_what_could_be_a_second_reply_discards_both(protocol, address, type, second):
    async with bench(protocol, "serial") as plc:
        changing_replies(plc, lambda reply: b"\0" + reply + b"\0" + reply[second])
        with pytest.raises(BadReply, match="another master"):
            await plc.read(address, type)


async def test_bytes_that_no_glitch_explains_are_not_skipped():
    async with bench("mewtocol", "serial", timeout=0.5) as plc:
        changing_replies(plc, lambda reply: b"A7" + reply)
        with pytest.raises(DeviceError):
            await plc.read("DT0")


@pytest.mark.parametrize(("gap", "works"), [("0", False), ("30ms", True)])
@virtual_time
async def test_a_station_that_is_deaf_after_its_reply_needs_a_gap(gap, works):
    tags = [{"name": "a", "address": "DT0"}, {"name": "b", "address": "LD0.3", "writable": True}]
    async with polling(device_of(tags, link="serial:///dev/x", gap=gap, timeout="100ms")) as rig:
        clock, hears_at = asyncio.get_running_loop().time, [0]
        answer = rig.simulators["d"].answer

        def deaf_for_20ms(request):
            if clock() < hears_at[0]:
                return []
            hears_at[0] = clock() + 0.021
            return answer(request)

        rig.simulators["d"].answer = deaf_for_20ms
        await asyncio.sleep(5)
        outcome = await rig.command("write", {"values": {"b": True}})
        await asyncio.sleep(5)
        assert (outcome.status == "ok", rig.history("b") == [False, True]) == (works, works)


@virtual_time
async def test_the_gap_is_kept_after_connecting_too():
    async with polling(device_of([{"name": "a", "address": "DT0"}], gap="300ms")) as rig:
        await asyncio.sleep(0.29)
        assert (rig.opened, rig.requests) == (1, [])
        await asyncio.sleep(0.02)
        assert rig.requests


@asynccontextmanager
async def tcp_device(converse):
    async def serve(reader, writer):
        with suppress(OSError):
            await converse(reader, writer)
        writer.close()

    async with tcp_server(serve) as port:
        channel = Channel(Link("tcp", "127.0.0.1", port))
        yield Line(channel, Timing(20), read_only=False)
        await channel.close()


async def test_a_device_that_closes_after_each_reply_gets_every_frame_once_on_a_fresh_connection():
    heard, crossed = [], asyncio.Event()

    async def one_request(reader, writer):
        heard.append(request := await reader.read(100))
        writer.write(request.upper())
        if len(heard) == 1:  # the close crosses our second request
            await reader.read(100)
            crossed.set()

    async with tcp_device(one_request) as line:
        for request in (b"r1", b"r2", b"w1", b"r3", b"w2"):
            assert await line.ask(request, lambda _: 2, bytes, changes=b"w" in request) == request.upper()
    assert crossed.is_set() and heard == [b"r1", b"r2", b"w1", b"r3", b"w2"]
    assert (line.confirmed, line.unsure) == (2, 0)


async def test_a_write_that_crosses_a_close_is_never_sent_again():
    heard = []

    async def closes_on_a_write(reader, writer):
        while request := await reader.read(100):
            heard.append(request)
            if request == b"w":
                return
            writer.write(request)

    async with tcp_device(closes_on_a_write) as line:
        for _ in range(2):
            await line.ask(b"r", len, bytes)
        with pytest.raises(NoReply):
            await line.ask(b"w", len, bytes, changes=True)
    assert (heard.count(b"w"), line.unsure) == (1, 1)


def numbered(wanted):
    def parse(frame):
        if frame[0] != wanted:
            raise NotForMe(f"a frame with number {frame[0]}")
        return frame[1]

    return bytes([wanted, 0]), lambda _: 2, parse


async def test_a_numbered_reply_is_found_among_frames_that_are_not_for_us():
    async def chatty(reader, writer):
        tail = b""
        while request := await reader.read(2):
            writer.write(tail + bytes([99, 1, request[0], request[0] + 10, 98, 2, 97]))
            tail = b"\3"  # the last frame comes in two pieces, on either side of the next request

    async with tcp_device(chatty) as line:
        assert [await line.ask(*numbered(n), numbered=True) for n in (1, 2, 3)] == [11, 12, 13]
        assert line.channel.openings == 1


async def test_a_timeout_names_the_frame_that_was_not_for_us():
    async def wrong_number(reader, writer):
        await reader.read(2)
        writer.write(b"\7\0")
        await reader.read()

    async with tcp_device(wrong_number) as line:
        with pytest.raises(NoReply, match="only a frame with number 7"):
            await Line(line.channel, Timing(1)).ask(*numbered(1), numbered=True)


async def test_an_unplugged_adapter_is_let_go_before_the_next_request():
    ours, theirs = os.openpty()
    channel = Channel(Link("serial", os.ttyname(theirs), baud=9600))
    await channel.ready(5, 0, 0)
    held = psutil.Process().num_fds()
    os.close(ours)
    await until(lambda: not channel._port._device.is_open)
    assert psutil.Process().num_fds() < held - 1
    await channel.close()
    os.close(theirs)


async def test_a_udp_name_that_moves_is_followed():
    async with bench("mewtocol", "udp", timeout=0.5) as plc:
        port, addresses = plc.driver.link.port, ["127.0.0.2", "127.0.0.1"]

        async def look_up(*_, **__):
            return [(socket.AF_INET, 0, 0, "", (addresses.pop(0), port))]

        with socket.socket(type=socket.SOCK_DGRAM) as silent:
            silent.bind(("127.0.0.2", port))
            plc.line.channel.link = Link("udp", "plc.example", port)
            with mock.patch.object(asyncio.get_running_loop(), "getaddrinfo", look_up):
                with pytest.raises(NoReply):
                    await plc.read("DT0")
                assert await plc.read("DT0") == 0


@virtual_time
async def test_without_keep_open_the_connection_is_closed_between_scans():
    tags = [{"name": "a", "address": "DT0"}, {"name": "b", "address": "LD0"}]
    async with polling(device_of(tags, link="tcp://127.0.0.1:1?keep_open=false")) as rig:
        await asyncio.sleep(2.5)
        assert (rig.opened, rig.port.lost, rig.history("b")) == (3, "closed", [0])
