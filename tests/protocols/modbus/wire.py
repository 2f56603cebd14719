"""Frames for tests, with pymodbus's CRC rather than ours, and shortcuts to drivers."""

from pymodbus.framer import FramerRTU

from edge.commands.orders import check
from edge.config.devices import link_for
from edge.polling.execute import execute, writes_of
from edge.protocols.modbus.driver import ModbusDriver
from edge.protocols.modbus.options import ModbusOptions
from topics.commands import Command

h = bytes.fromhex


def rtu(text):
    return h(text) + FramerRTU.compute_CRC(h(text)).to_bytes(2)


def tcp(text, number):
    """`text` begins with the unit. `number` is the transaction id, or a request that has it."""
    number = number[:2] if isinstance(number, bytes) else number.to_bytes(2)
    return number + len(h(text)).to_bytes(4) + h(text)


def driver_on(url="tcp://127.0.0.1", **keys):
    return ModbusDriver(ModbusOptions(**keys), link_for(ModbusDriver, url))


def replying(bench, replies):
    """`replies` makes the frames to send from a request and the simulator's reply."""

    async def intercept(request, simulated):
        return replies(request, simulated[0])

    bench.server.intercept = intercept


async def outcome_of(device, line, **values):
    order = check(Command(device.name, "write", {"values": values}), device, False)
    return await execute(
        order, device, line, lambda batch: device.driver.write(line, writes_of(batch, device))
    )
