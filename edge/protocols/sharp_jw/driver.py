"""The Sharp JW driver."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from edge.links.errors import Refused
from edge.links.line import Line
from edge.links.link import Link
from edge.links.network import is_loopback
from edge.protocols.driver import Action, Driver, ProgramMemory, Status
from edge.protocols.memory import Address, Area, Block, Write, joined
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.actions import plc_actions
from edge.protocols.sharp_jw.address import MemoryMap, Segment
from edge.protocols.sharp_jw.buffer_actions import BufferActions
from edge.protocols.sharp_jw.buffer_frames import RING_READ_HEAD
from edge.protocols.sharp_jw.clock import clock_actions
from edge.protocols.sharp_jw.frames import Command, RunState
from edge.protocols.sharp_jw.options import SharpOptions
from edge.protocols.sharp_jw.program import SharpProgram
from edge.protocols.sharp_jw.rings import Collector, Store
from edge.protocols.sharp_jw.station import Station
from edge.protocols.sharp_jw.timers import current_value
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Purpose, Tag
from edge.protocols.values import BadValue

_ONE_BIT = [bytes([1 << bit]) for bit in range(8)]
_STATUSES = {
    RunState.RUNNING: Status("run"),
    RunState.STOPPED_ELSEWHERE: Status("stop", {"stopped_by": "another module"}),
    RunState.STOPPED_HERE: Status("stop", {"stopped_by": "this module"}),
}


class SharpDriver(Driver[SharpOptions]):
    title = "Sharp JW computer link (JW-51CM)"
    options_model = SharpOptions
    unit_keys = ("route",)
    links = ("tcp", "udp")
    starter = """\
# If this computer crashes, the module accepts a new connection only from the same local port.
source_port: 3001             # any port that is free on this computer
"""
    advice = (
        "The module has no default port. Use the port of one of its eight connections, which are set in "
        "parameters 0100 to 0137.",
        "The open method of that connection must be 00 (TCP_Passive) for tcp://, or 01 (UDP) for udp://.",
        "Parameter 3777 is the start switch, and must read 01. Write 81 to it to save the parameters and "
        "start the module.",
        "A TCP connection accepts only one computer at a time. Stop any other program that uses it.",
        "If a computer crashed or lost its cable, the module may still hold its connection. Set "
        "`source_port` to the local port which that connection used, or restart the module.",
    )

    def __init__(self, options: SharpOptions, link: Link) -> None:
        if options.source_port:
            if link.source_port not in (None, options.source_port):
                raise ValueError(
                    f"source_port is {options.source_port}, but the link says {link.source_port}; "
                    "remove one of them"
                )
            link = replace(link, source_port=options.source_port)
        super().__init__(options, replace(link, keeps_source_port=link.kind == "tcp"))
        self._header, name = frames.DIRECT, str(link)
        if route := options.route:
            self._header = frames.routed_header(route.gateway, route.host, route.slot, route.station)
            name = f"station 0x{route.station:02X} behind {link}"
        self._station = Station(self._header, name)
        self._memory = MemoryMap(datagrams=link.datagrams, routed=route is not None)
        room = self._memory.room(RING_READ_HEAD)
        for ring in options.rings:
            if ring.record_length > room:
                raise ValueError(
                    f"ring {ring.name}: a record must fit in one frame, which is {room} bytes on this link"
                )
        self._sources = [ring for ring in options.rings if ring.direction == "read"]
        self._collector = Collector(self._station, self._sources, room)
        self._tagged_timers: frozenset[int] | None = None

    def parse_address(self, text: str) -> Address:
        return self._memory.parse(text)

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return self._memory.format(area, cell, bit)

    def check(self, tag: Tag) -> None:
        address, shape = tag.address, tag.codec.shape
        if tag.writable and not address.area.max_write:
            raise ValueError(f"{address.text} is read-only")
        if not isinstance(address.area, Segment):
            if (shape.type, shape.byte_order) != (address.default_type, "little"):
                raise ValueError(
                    f"{address.text} is a {address.default_type}, and has no other type or order"
                )
        elif shape.type == "bool" and address.bit is None:
            raise ValueError(
                f"{address.text} is a byte, so a bool needs a bit, as in {address.text}.0; "
                "a spreadsheet drops .0 unless the column is formatted as text"
            )
        self._memory.check_span(address, tag.codec.cells, writing=tag.writable)

    def cautions(
        self, written: Iterable[tuple[Tag, Purpose]], neighbours: Sequence[Driver[Any]]
    ) -> Iterable[tuple[str, str]]:
        if self.link.kind == "tcp" and not self.link.source_port and not is_loopback(self.link.host):
            yield (
                "link",
                "there is no source_port. If this computer crashes, the module keeps the old connection and "
                "refuses a new one from another port. Add a line such as `source_port: 3001`",
            )

    def locate(self, tags: Sequence[Tag]) -> Sequence[Address]:
        addresses = super().locate(tags)
        self._tagged_timers = frozenset(each.cell for each in addresses if each.area is self._memory.timers)
        return addresses

    async def read(self, line: Line, block: Block) -> bytes:
        area, first, count = block.area, block.cells[0], len(block.cells)
        if isinstance(area, Segment):
            return await self._station.ask(line, frames.read(area.reader, area.place, first, count))
        words, types = await self._station.ask(line, frames.read_timers(first, count))
        if area is self._memory.timers:
            return self._current_values(block.cells, words, types)
        return words if area is self._memory.timer_words else types

    def _current_values(self, numbers: Sequence[int], words: bytes, types: bytes) -> bytes:
        """Timers that only lie between tags are left zero, so that an unused one does not split the block."""
        tagged = numbers if self._tagged_timers is None else self._tagged_timers.intersection(numbers)
        values = bytearray(len(words))
        for number in sorted({numbers[0], *tagged, numbers[-1]}):
            at = number - numbers[0]
            try:
                value = current_value(words[2 * at] | words[2 * at + 1] << 8, types[at])
            except BadValue as error:
                raise Refused(f"timer or counter {number:04o} {error}", address=True) from None
            struct.pack_into("<H", values, 2 * at, value)
        return bytes(values)

    def rewrites(self, write: Write) -> bool:
        is_relay = write.mask in _ONE_BIT and getattr(write.area, "writer", None) is Command.WRITE_REGISTERS
        return super().rewrites(write) and not is_relay

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        write = joined(batch)
        area = write.area
        assert isinstance(area, Segment)
        assert area.max_write, "system memory is written only by a restore"

        async def send() -> None:
            if write.mask is not None and not self.rewrites(write):
                bit = _ONE_BIT.index(write.mask)
                request = frames.write_relay(area.place[0], write.cell, bit, bool(write.data[0] >> bit & 1))
            else:
                whole = await self.unmasked(line, write)
                request = frames.write(area.writer, area.place, whole.cell, whole.data)
            await self._station.ask(line, request, changes=True)

        await self._station.with_permit(line, send)

    async def status(self, line: Line) -> Status:
        return _STATUSES[await self._station.ask(line, frames.read_run_state())]

    async def settle(self, line: Line) -> None:
        await self._station.settle(line)

    def actions(self) -> Sequence[Action]:
        return [
            *plc_actions(self._station, self._memory),
            *clock_actions(self._station),
            *BufferActions(self._station, self._memory, self.options.rings).offered(),
        ]

    def event_sources(self) -> Sequence[str]:
        return [ring.name for ring in self._sources]

    async def collect(self, line: Line, store: Store) -> bool:
        return await self._collector.collect(line, store)

    def program(self) -> ProgramMemory:
        return SharpProgram(self._station, self._memory)

    async def identify(self, line: Line) -> str:
        stopped_by = _STATUSES[await self._station.ask(line, frames.read_run_state())].details.get(
            "stopped_by"
        )
        return f"a Sharp JW, stopped by {stopped_by}" if stopped_by else "a Sharp JW, running"

    def simulator(self) -> Simulator:
        from edge.protocols.sharp_jw.simulator import SharpSimulator

        return SharpSimulator(self._header, self.options.rings, datagrams=self.link.datagrams)
