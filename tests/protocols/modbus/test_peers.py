"""Against what we did not write: pymodbus's server and client, and mbpoll, which uses libmodbus."""

import asyncio
import os
import re
import shutil
import struct
import tty
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from subprocess import PIPE, STDOUT

import pytest
from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, AsyncModbusUdpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edge.links.channel import Channel
from edge.links.errors import Refused
from edge.links.line import Line, Timing
from edge.protocols.memory import Block, Write
from tests.protocols.modbus.wire import driver_on
from tests.support.bench import Bench, bench, make_tag
from tests.support.broker import free_port

LINKS = [("tcp", "tcp"), ("udp", "tcp"), ("tcp", "rtu"), ("serial", "rtu")]
FRAMERS = {"tcp": FramerType.SOCKET, "rtu": FramerType.RTU}
VALUES = [
    ("int16", -2),
    ("uint32", 0x11223344),
    ("int32", -70000),
    ("float32", 230.5),
    ("uint64", 0x1122334455667788),
    ("int64", -(2**40) - 3),
    ("float64", 1234.5678),
    ("string", "PUMP-7"),
]


@contextmanager
def null_modem():
    """The paths of two pseudo-terminals that are wired to each other."""
    loop, (one, other) = asyncio.get_running_loop(), (os.openpty(), os.openpty())
    for source, target in ((one, other), (other, one)):
        tty.setraw(source[1])
        loop.add_reader(source[0], lambda s=source[0], t=target[0]: os.write(t, os.read(s, 4096)))
    try:
        yield os.ttyname(one[1]), os.ttyname(other[1])
    finally:
        for descriptor in (*one, *other):
            loop.remove_reader(descriptor)
            os.close(descriptor)


@asynccontextmanager
async def their_server(kind, framing, **keys):
    """Our driver on pymodbus's server. Its holding registers have VALUES at 0, 10, 20 and so on."""
    holding = [SimData(10 * n, values=v, datatype=DataType[t.upper()]) for n, (t, v) in enumerate(VALUES)]
    tables = (
        [SimData(0, values=[False] * 2000, datatype=DataType.BITS)],
        [SimData(0, values=[n % 3 == 0 for n in range(2000)], datatype=DataType.BITS)],
        [*holding, SimData(100, values=[0] * 125, datatype=DataType.REGISTERS)],
        [SimData(0, values=list(range(1000, 1125)), datatype=DataType.REGISTERS)],
    )
    device = SimDevice(17, tables)
    async with AsyncExitStack() as stack:
        if kind == "serial":
            ours, theirs = stack.enter_context(null_modem())
            server, url = ModbusSerialServer(device, port=theirs), f"serial://{ours}?baud=115200"
        else:
            port, serve = free_port(), ModbusTcpServer if kind == "tcp" else ModbusUdpServer
            server = serve(device, framer=FRAMERS[framing], address=("127.0.0.1", port))
            url = f"{kind}://127.0.0.1:{port}"
        await server.serve_forever(background=True)
        stack.push_async_callback(server.shutdown)
        driver = driver_on(url, unit=17, framing=framing, **keys)
        channel = Channel(driver.link)
        stack.push_async_callback(channel.close)
        yield Bench(driver, None, server, Line(channel, Timing(5, gap=driver.gap), read_only=False), [])


async def cells(b, address, count):
    place = b.driver.parse_address(address)
    return await b.driver.read(b.line, Block(place.area, range(place.cell, place.cell + count)))


@pytest.mark.parametrize(("kind", "framing"), LINKS)
async def test_the_driver_reads_pymodbuss_values_and_its_longest_frames(kind, framing):
    async with their_server(kind, framing) as b:
        for n, (type, value) in enumerate(VALUES):
            assert await b.read(f"{40001 + 10 * n}", type, length=6 * (type == "string")) == value
        assert await cells(b, "30001", 125) == struct.pack("<125H", *range(1000, 1125))
        assert await cells(b, "10001", 2000) == bytes(n % 3 == 0 for n in range(2000))
        assert await cells(b, "DI5", 11) == bytes(n % 3 == 0 for n in range(5, 16))
        assert await b.driver.identify(b.line) == "a Modbus device, whose HR0 holds 65534"
        with pytest.raises(Refused, match="exception 02") as caught:
            await b.read("HR5000")
        assert caught.value.address


@pytest.mark.parametrize("keys", [{}, {"write_functions": "multiple"}, {"mask_write": True}], ids=str)
@pytest.mark.parametrize(("kind", "framing"), LINKS)
async def test_the_driver_writes_to_pymodbus_with_every_function(kind, framing, keys):
    async with their_server(kind, framing, **keys) as b:
        for address, data in (("HR101", bytes(range(246))), ("CO3", bytes(n % 5 == 0 for n in range(1968)))):
            place = b.driver.parse_address(address)
            await b.driver.write(b.line, [Write(place.area, place.cell, data)])
            assert await cells(b, address, len(data) // place.area.width) == data
        for address, value in (("HR100", 0x8001), ("HR100.9", True), ("HR100.0", False), ("CO1", True)):
            await b.write(address, value)
        assert (await b.read("HR100"), await cells(b, "CO0", 3)) == (0x8200, b"\0\1\0")


@asynccontextmanager
async def their_client(kind, framing):
    async with bench("modbus", kind, framing=framing) as b:
        link = b.driver.link
        if kind == "serial":
            client = AsyncModbusSerialClient(link.host, baudrate=115200, retries=0)
        else:
            connect = AsyncModbusTcpClient if kind == "tcp" else AsyncModbusUdpClient
            client = connect(link.host, port=link.port, framer=FRAMERS[framing], retries=0)
        async with client:
            yield b, client


def put(b, address, value, type=None, **shape):
    b.simulator.apply(make_tag(b.driver, address, type, **shape).encode(value)[0])


@pytest.mark.parametrize(("kind", "framing"), LINKS)
async def test_pymodbuss_client_uses_every_function_of_the_simulator(kind, framing):
    async with their_client(kind, framing) as (b, client):
        put(b, "IR124", 0x1234)
        put(b, "DI1999", True)
        assert (await client.read_input_registers(0, count=125)).registers == [0] * 124 + [0x1234]
        assert (await client.read_discrete_inputs(0, count=2000)).bits == [False] * 1999 + [True]
        await client.write_coils(1, [True] * 9)
        await client.write_coil(2, False)
        await client.write_registers(1, [1, 2])
        await client.write_register(3, 0x12)
        await client.mask_write_register(address=3, and_mask=0xF2, or_mask=0x25)
        assert (await client.read_coils(0, count=11)).bits[:11] == [False, True, False, *[True] * 7, False]
        assert (await client.read_holding_registers(0, count=4)).registers == [0, 1, 2, 0x17]
        assert (await client.read_holding_registers(65535, count=2)).exception_code == 2
        assert (await client.read_exception_status()).exception_code == 1


@pytest.mark.parametrize("word_order", ["big", "little"])
@pytest.mark.parametrize("byte_order", ["big", "little"])
async def test_what_the_driver_writes_in_each_order_is_what_pymodbus_decodes(word_order, byte_order):
    async with their_client("tcp", "tcp") as (b, client):
        for type, value in VALUES:
            shape = {"word_order": word_order, "byte_order": byte_order, "length": 6 * (type == "string")}
            await b.write("HR0", value, type, **shape)
            count = make_tag(b.driver, "HR0", type, **shape).codec.cells
            registers = (await client.read_holding_registers(0, count=count)).registers
            registers = [int.from_bytes(each.to_bytes(2), byte_order) for each in registers]
            words = "big" if type == "string" else word_order
            assert client.convert_from_registers(registers, client.DATATYPE[type.upper()], words) == value
            assert await b.read("HR0", type, **shape) == value


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="`make test` installs mbpoll")
@pytest.mark.parametrize("kind", ["tcp", "serial"])
async def test_mbpoll_reads_and_writes_the_simulator_and_counts_from_1_as_bare_numbers_do(kind):
    async with bench("modbus", kind, unit=17) as b:
        link = b.driver.link
        where = f"-m rtu -P none {link.host}" if kind == "serial" else f"-p {link.port} {link.host}"

        async def mbpoll(options, values=""):
            command = f"-1 -a 17 -o 5 {options} {where} {values}".split()
            process = await asyncio.create_subprocess_exec("mbpoll", *command, stdout=PIPE, stderr=STDOUT)
            output = (await process.communicate())[0].decode()
            return re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE) or output

        put(b, "30101", 230.5, "float32")
        put(b, "10006", True)
        assert await mbpoll("-t 3:float -B -r 101") == ["230.5"]
        assert await mbpoll("-t 1 -r 5 -c 3") == ["0", "1", "0"]
        for options, values in (("-t 4:int -r 1", "70000"), ("-t 4 -r 3", "9"), ("-t 0 -r 1", "1 0 1")):
            assert "Written" in await mbpoll(options, values)
        assert "Written" in await mbpoll("-t 0 -r 4", "1")
        assert await mbpoll("-t 0 -r 1 -c 4") == ["1", "0", "1", "1"]
        b.simulator.missing["HR"] = {7}
        assert "Illegal data address" in await mbpoll("-t 4 -r 8")
        assert (await b.read("40001", "int32", word_order="little"), await b.read("40003")) == (70000, 9)
