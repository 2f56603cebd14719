import asyncio
import socket
import threading
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import pytest
import serial
import serial.rfc2217

from edge.links.channel import Channel
from edge.links.errors import BadReply, LinkDown, NoReply
from edge.links.line import Line, Timing
from edge.links.link import Link, parse_link
from edge.links.serial_port import _open
from tests.support.bench import bench
from tests.support.broker import free_port, tcp_server


def test_a_link_takes_its_settings_from_its_query():
    link = parse_link("serial:///dev/ttyUSB0?baud=19200&parity=even&stopbits=2&rs485=rts&turnaround=40ms")
    assert (str(link), link.parity, link.rs485, link.turnaround) == (
        "serial:///dev/ttyUSB0",
        "E",
        "rts",
        0.04,
    )
    assert link.byte_time == 12 / 19200
    assert str(parse_link("TCP://[::1]", default_port=507)) == "tcp://[::1]:507"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("192.0.2.1:1", "must begin with"),
        ("tcp://192.0.2.1", "host:port"),
        ("tcp://192.0.2.1:70000", "1 to 65535"),
        ("tcp://192.0.2.010:1", "not an IP address"),
        ("tcp://192.0.2:1", "not an IP address"),
        ("tcp://192.0.2.1:1?bad=1", "no setting 'bad'"),
        ("serial://", "needs a port"),
        ("serial:///dev/x?parity=Q", "one of n, e, o"),
    ],
)
def test_a_wrong_link_names_its_cause(url, cause):
    with pytest.raises(ValueError, match=cause):
        parse_link(url)


@pytest.mark.parametrize("kind", ["tcp", "udp", "serial"])
async def test_a_reply_that_comes_after_its_timeout_is_not_taken_for_the_next(kind):
    async with bench("mewtocol", kind) as plc:
        await plc.write("DT0", 1111)
        await plc.write("LD0", 2222)
        timed_out, line = asyncio.Event(), plc.line

        async def late(request, replies):
            await timed_out.wait()
            return replies

        plc.server.intercept, plc.line = late, Line(line.channel, Timing(0.05, quiet=0.5))
        with pytest.raises(NoReply):
            await plc.read("DT0")
        timed_out.set()
        plc.line = line
        assert await plc.read("LD0") == 2222


class OneClientDevice:
    """Takes one connection at a time, and ignores the first."""

    def __init__(self):
        self.ports, self._busy = [], asyncio.Lock()

    async def serve(self, reader, writer):
        async with self._busy:
            self.ports.append(writer.get_extra_info("peername")[1])
            with suppress(OSError):
                while data := await reader.read(100):
                    if len(self.ports) > 1:
                        writer.write(data.upper())
            writer.close()


async def test_a_silent_socket_is_closed_and_opened_again_from_the_same_source_port():
    device, source = OneClientDevice(), free_port()
    async with tcp_server(device.serve) as port:
        channel = Channel(Link("tcp", "127.0.0.1", port, source_port=source))
        with pytest.raises(NoReply):
            await Line(channel, Timing(0.2)).ask(b"abc", lambda _: 3, bytes)
        assert await Line(channel, Timing(20)).ask(b"def", lambda _: 3, bytes) == b"DEF"
        assert channel._port._socket.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        await channel.close()
    assert device.ports == [source, source]


@pytest.mark.parametrize(
    ("link", "cause"),
    [(Link("tcp", "127.0.0.1", free_port()), "refused"), (Link("serial", "/no/port"), "No such")],
)
async def test_a_link_that_cannot_open_says_why(link, cause):
    with pytest.raises(LinkDown, match=cause):
        await Line(Channel(link), Timing()).ask(b"x", len, bytes)


async def test_an_adapters_echo_is_checked_and_skipped():
    async with bench("mewtocol", "serial") as plc:
        await plc.write("DT0", 7)
        plc.line.channel.link = replace(plc.driver.link, echo=True)
        plc.reply_with([b"<01#RDD00000000004C\r", b"<01$RD070008\r"], b"<01#RDD00009000094C\r")
        assert await plc.read("DT0") == 7
        with pytest.raises(BadReply, match="echo"):
            await plc.read("DT0")


@pytest.mark.parametrize(("mode", "kind"), [("kernel", serial.Serial), ("rts", serial.rs485.RS485)])
def test_a_real_port_is_opened_with_its_settings(mode, kind):
    with mock.patch.object(serial.Serial, "open"):
        port = _open(parse_link(f"serial:///dev/null?baud=19200&parity=E&bytesize=7&rs485={mode}"))
    assert (type(port), port.baudrate, port.parity, port.bytesize, port.exclusive) == (
        kind,
        19200,
        "E",
        7,
        True,
    )
    assert port.rs485_mode is not None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
async def test_rfc2217_sets_the_far_port_and_carries_any_byte():
    far = serial.serial_for_url("loop://")

    def serve(listener):
        with listener.accept()[0] as connection, suppress(OSError):
            manager = serial.rfc2217.PortManager(far, SimpleNamespace(write=connection.sendall))
            while data := connection.recv(1024):
                connection.sendall(b"".join(manager.escape(b"".join(manager.filter(data)))))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        channel = Channel(parse_link(f"rfc2217://127.0.0.1:{listener.getsockname()[1]}?baud=38400&parity=E"))
        assert await Line(channel, Timing(20)).ask(bytes(range(256)), lambda _: 256, bytes) == bytes(
            range(256)
        )
        await channel.close()
    assert (far.baudrate, far.parity) == (38400, "E")
