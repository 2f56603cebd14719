"""The Modbus driver."""

from collections.abc import Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from edge.links.errors import NoReply, Refused
from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.driver import Driver
from edge.protocols.memory import Address, Area, Block, Write, joined, swap_bytes
from edge.protocols.modbus import frames, probing
from edge.protocols.modbus.address import READ_FUNCTIONS, Tables, format_address, whole_pairs
from edge.protocols.modbus.codes import ILLEGAL_FUNCTION, ExceptionReply
from edge.protocols.modbus.framing import Framing, RtuFraming, TcpFraming
from edge.protocols.modbus.options import ModbusOptions
from edge.protocols.modbus.unit import Unit, transaction_counter
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Purpose, Tag

_USUAL_BAUD = 9600
_LEAST_SILENCE = 0.00175  # the specification's fixed value above 19200 bit/s


class ModbusDriver(Driver[ModbusOptions]):
    title = "Modbus"
    options_model = ModbusOptions
    unit_keys = ("unit",)
    links = ("tcp", "udp", "serial", "rfc2217")
    default_port = 502
    default_parity = "E"
    wire_order = "big"
    advice = probing.ADVICE

    def __init__(self, options: ModbusOptions, link: Link) -> None:
        framing = _framing(options, link)
        self.rtu = isinstance(framing, RtuFraming)
        if self.rtu:
            # RTU on a network means a serial line behind it, where a late reply outlives a reconnect.
            baud = link.baud or _USUAL_BAUD
            link = replace(link, baud=baud)
            self.gap = max(3.5 * max(link.byte_time, 11 / baud), _LEAST_SILENCE)
        super().__init__(options, link)
        self._unit = Unit(framing, link)
        self._tables = Tables(options, framing.overhead)

    def parse_address(self, text: str) -> Address:
        return self._tables.parse(text)

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return format_address(area, cell, bit)

    def check(self, tag: Tag) -> None:
        area, text = tag.address.area, tag.address.text
        if area.width == 1:
            if tag.codec.type != "bool":
                raise ValueError(f"{text} is a single bit, so its type is bool, not {tag.codec.type}")
        elif area.max_write:
            tag.refuse_whole_cell_bool()
            if tag.writable and tag.codec.cells > 1 and self.options.write_functions == "single":
                raise ValueError(
                    f"`write_functions: single` writes one register at a time, so the device would "
                    f"act on a part of this {tag.codec.type}"
                )

    def cautions(
        self, written: Iterable[tuple[Tag, Purpose]], neighbours: Sequence[Driver[Any]]
    ) -> Iterable[tuple[str, str]]:
        others = [each for each in neighbours if isinstance(each, ModbusDriver)]
        behind_gateway = self.link.serial or any(each.options.unit != 0 for each in others)
        if self.options.unit == 0 and behind_gateway and (first := next(iter(written), None)):
            tag, purpose = first
            risk = "a gateway may send a write for unit 0 to every device on its serial line"
            unasked = f", and the {purpose} {tag.name} is written with no command"
            yield "unit", risk + (unasked if purpose in ("watchdog", "ack") else "")
        if any(each.rtu != self.rtu for each in others):
            yield "framing", "another device on this link has the other framing, and a port has only one"
        if self.link.datagrams and not self._unit.framing.numbered:
            yield (
                "framing" if self.rtu else "check_transaction_id",
                "without transaction ids, a datagram that arrives twice could pass for another tag's value; "
                "use TCP if the device has it",
            )

    def read(self, line: Line, block: Block) -> Coroutine[Any, Any, bytes]:
        function, cells, ask = READ_FUNCTIONS[block.area.name], block.cells, self._unit.ask
        if block.area.width == 1:
            return ask(line, frames.read(function, cells), lambda data: frames.unpack_bits(data, len(cells)))
        if self.options.read_pairs is None:
            return ask(line, frames.read(function, cells), swap_bytes)
        pairs = whole_pairs(range(cells[0], cells[-1] + 1), int(self.options.read_pairs == "odd"))
        wanted = slice(2 * (cells[0] - pairs.start), 2 * (cells[-1] + 1 - pairs.start))
        return ask(line, frames.read(function, pairs), lambda data: swap_bytes(data[wanted]))

    def rewrites(self, write: Write) -> bool:
        return super().rewrites(write) and not (self.options.mask_write and len(write.cells) == 1)

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        write = joined(batch)
        if write.mask is not None and not self.rewrites(write):
            request = frames.mask_write(write.cell, write.data, write.mask)
        elif len(write.cells) > 1 or self.options.write_functions == "multiple":
            request = frames.write_multiple(await self.unmasked(line, write))
        else:
            request = frames.write_single(await self.unmasked(line, write))
        if self.rtu and request.echo == request.pdu and not (self._unit.has_answered or self.link.echo):
            # The confirmation is a copy of the request, and so is an adapter's echo. A read tells them apart.
            with suppress(Refused):
                await self.read(line, Block(write.area, write.cells))
        await self._unit.ask(line, request, writes=len(batch))

    async def identify(self, line: Line) -> str:
        """No address exists in every device, but a refusal shows that the unit and the link are right."""
        refused: list[str] = []
        for place in map(self.parse_address, probing.FIRST_ADDRESSES):
            try:
                data = await self.read(line, Block(place.area, range(place.cell, place.cell + 1)))
            except ExceptionReply as refusal:
                if not (refusal.address or refusal.code == ILLEGAL_FUNCTION):
                    raise
                refused.append(place.text)
            except NoReply:
                if not refused:
                    raise
                break
            else:
                return f"a Modbus device, whose {place.text} holds {int.from_bytes(data, 'little')}"
        return f"a Modbus device that refuses to read {', '.join(refused)}; its manual has the addresses"

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        return list(probing.variants(link))

    def simulator(self) -> Simulator:
        from edge.protocols.modbus.simulator import RtuSimulator, TcpSimulator

        return (RtuSimulator if self.rtu else TcpSimulator)(self.options, self._tables.areas)


def _framing(options: ModbusOptions, link: Link) -> Framing:
    if (options.framing or ("rtu" if link.serial else "tcp")) == "tcp":
        if link.kind not in ("tcp", "udp"):
            raise ValueError(f"`framing: tcp` is for tcp and udp links; a {link.kind} link carries RTU")
        counter = transaction_counter(str(link)) if options.check_transaction_id else None
        return TcpFraming(options.unit, counter)
    if options.unit == 0:
        raise ValueError("`unit: 0` is a broadcast in RTU: every device would obey it, and none would answer")
    if link.bytesize != 8:
        raise ValueError(
            "Modbus RTU needs 8 data bits; a device with 7 uses Modbus ASCII, which is not supported"
        )
    return RtuFraming(options.unit)
