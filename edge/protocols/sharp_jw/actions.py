"""Actions on the PLC itself: stop and release, fill, relays and timers."""

from functools import partial
from typing import Any

from pydantic import Field

from edge.links.errors import Refused
from edge.links.line import Line
from edge.protocols.driver import Action, Arguments, Operation
from edge.protocols.memory import Address
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.address import MemoryMap
from edge.protocols.sharp_jw.frames import Request, RunState
from edge.protocols.sharp_jw.station import Station


class Fill(Arguments):
    address: str
    """The first byte, such as 19000 or F1:030000."""
    count: int = Field(ge=1)
    """Bytes to fill: at most 1024, or 256 through a route."""
    value: int = Field(ge=0, le=255)
    """The byte to fill them with."""


class Relay(Arguments):
    address: str
    """A relay such as 04033, or a register's bit such as 09000.3."""


class Timer(Arguments):
    address: str
    """A timer or counter, such as TMR0002 or CNT0010."""


def changing(station: Station, request: Request[bytes]) -> Operation:
    async def run(line: Line) -> None:
        await station.change(line, request)

    return run


def file_byte(memory: MemoryMap, text: str) -> tuple[int, Address]:
    """The file and address of a byte of data memory. Raises ValueError."""
    address = memory.parse(text)
    if address.area not in memory.files or address.bit is not None:
        raise ValueError(f"{address.text} is not a byte of data memory, such as 09000, A0740 or F1:030000")
    return memory.files.index(address.area), address


def plc_actions(station: Station, memory: MemoryMap) -> list[Action]:
    async def stop(line: Line) -> None:
        await station.ask(line, frames.write_run_state(stop=True), changes=True)

    async def start(line: Line) -> None:
        # A release would be confirmed, and the PLC would stay stopped.
        if await station.ask(line, frames.read_run_state()) is RunState.STOPPED_ELSEWHERE:
            raise Refused("the PLC was stopped by another module, and must be released there")
        await station.ask(line, frames.write_run_state(stop=False), changes=True)

    def fill(arguments: Fill) -> Operation:
        file, address = file_byte(memory, arguments.address)
        if arguments.count > memory.max_data:
            raise ValueError(f"count is at most {memory.max_data}")
        memory.check_span(address, arguments.count, writing=True)
        return changing(station, frames.fill(file, address.cell, arguments.count, arguments.value))

    def read_relay(arguments: Relay) -> Operation:
        address = memory.parse(arguments.address)
        if address.area not in memory.files or address.bit is None:
            raise ValueError(f"{address.text} is not a relay or a register's bit, such as 04033 or 09000.3")
        request = frames.read_relay(memory.files.index(address.area), address.cell, address.bit)

        async def run(line: Line) -> dict[str, Any]:
            return {"value": await station.ask(line, request)}

        return run

    def write_timer(on: bool, arguments: Timer) -> Operation:
        address = memory.parse(arguments.address)
        if address.area is not memory.timers:
            raise ValueError(f"{address.text} is not a timer or counter, such as TMR0002")
        return changing(station, frames.write_timer(address.cell, on))

    return [
        Action("start", "Release a stop made through this module", lambda _: start),
        Action("stop", "Stop the PLC", lambda _: stop, halts=True),
        Action("fill", "Write one byte all over a range of data memory", fill, Fill),
        Action("read_relay", "Read one relay or bit", read_relay, Relay, changes=False),
        Action("set_timer", "Set a timer or counter", partial(write_timer, True), Timer),
        Action("reset_timer", "Reset a timer or counter", partial(write_timer, False), Timer),
    ]
