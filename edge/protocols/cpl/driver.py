"""The CPL driver."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field

from edge.links.errors import Refused
from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.cpl import eeprom
from edge.protocols.cpl.address import AddressSpace
from edge.protocols.cpl.frames import (
    LONG_COMMANDS,
    MAX_ITEMS,
    MAX_SCATTERED_WRITES,
    WORD_COMMANDS,
    Station,
    consecutive,
    frame_length,
)
from edge.protocols.driver import Driver, Options
from edge.protocols.memory import Address, Area, Block, Write
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Purpose, Tag

_TWIN_PORTS = {1252: 1253, 1253: 1252}
_HARDWARE_INFORMATION = 0x00100101  # every DMC50 module has it, running or not
# Then a word of the AUR355, of the SDC15/35/36 and of the CMQ-V. The AUR355 is a burner controller, and its
# manual forbids addresses that it does not list, so it is found before another model's word is tried.
_PROBED = (f"{_HARDWARE_INFORMATION:08X}", "3000W", "273W", "1001W")


class CplOptions(Options):
    station: int = Field(1, ge=1, le=127)
    """The address of the module that the cable is on, in decimal: rotary switch A is 10."""
    sub: int = Field(0, ge=0, le=15)
    """The switch of a CTRL module behind a COM module; 0 for the module that the cable is on."""
    items: int = Field(MAX_ITEMS, ge=1, le=MAX_ITEMS)
    """The most values in one frame. The smaller controllers take 10 or 16."""
    word_commands: Literal["RS", "RD", "RU"] = "RS"
    """For addresses such as 1001W: RS uses RS and WS, RD uses RD and WD, and RU adds RU and WU to those."""
    joint_writes: bool = False
    """Write a command's tags in one frame. The device then skips one that it refuses, and writes the rest."""
    spare_port: int | None = Field(None, ge=0, le=65535)
    """The TCP port to change to after a failure; 0 for none. By default 1252 and 1253 spare each other."""


class CplDriver(Driver[CplOptions]):
    title = "Yamatake/Azbil CPL"
    options_model = CplOptions
    unit_keys = ("station", "sub")
    links = ("serial", "rfc2217", "tcp")
    default_port = 1252
    default_parity = "E"
    default_timeout = 3.0
    longest_reply = 3.0
    gap = 0.01
    advice = (
        "`station` is the address of the controller that the cable goes to. On a DMC50 it is the rotary "
        "switch. A controller with address 0 never answers. To try address 20, add --set station=20.",
        "A DMC50's serial ports run at 9600, 19200 or 38400 bit/s, with 8 data bits, even parity and 1 "
        "stop bit.",
        "Set the RS-485 port's protocol to CPL. On a DMC50, use the SLP-D50 loader, and then switch the "
        "module off and on.",
        "Connect SG. On a DMC50, terminate both ends of the line, and unplug the loader cable if you use "
        "the display port.",
        "On Ethernet, CPL uses ports 1252 and 1253. Ports 1250 and 1251 are for the loader.",
        "The ME20X accepts six connections. One that was not closed properly stays in use for two hours, "
        "or until the module is switched off.",
    )

    def __init__(self, options: CplOptions, link: Link) -> None:
        super().__init__(options, replace(link, spare_port=_spare_port(options, link)))
        self._station = Station(options.station, options.sub)
        word_commands = WORD_COMMANDS[options.word_commands]
        self._space = AddressSpace(LONG_COMMANDS, word_commands, options.items)
        self._commands = {self._space.longs: LONG_COMMANDS, self._space.words: word_commands}

    def parse_address(self, text: str) -> Address:
        return self._space.parse(text)

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return self._space.format(area, cell, bit)

    def first_bit(self, address: Address) -> tuple[str, int]:
        """1001W is the lower half of 000003E9."""
        return self._space.longs.name, 32 * address.cell

    def check(self, tag: Tag) -> None:
        self._space.check(tag)

    def cautions(
        self, written: Iterable[tuple[Tag, Purpose]], neighbours: Sequence[Driver[Any]]
    ) -> Iterable[tuple[str, str]]:
        words = [(tag, purpose) for tag, purpose in written if tag.address.area is self._space.words]
        return [("tags", warning) for warning in eeprom.warnings(words)]

    async def read(self, line: Line, block: Block) -> bytes:
        station, commands, count = self._station, self._commands[block.area], len(block.cells)
        return await line.ask(
            station.frame(commands.read(block.cells)),
            frame_length,
            lambda reply: commands.cells(station.read_reply(reply), count),
        )

    def fits(self, batch: Sequence[Write], write: Write) -> bool:
        if not self.options.joint_writes:  # or a start bit could be set though the recipe before it was not
            return False
        area, together = write.area, [*batch, write]
        if any(each.area is not area or each.mask is not None for each in together):
            return False
        count = sum(len(each.cells) for each in together)
        if consecutive(together):
            return count <= area.max_write
        # A scattered frame pairs each address with one value, and no order is promised for a repeated one.
        distinct = len({each.cell for each in together})
        return distinct == count <= min(area.max_scatter, MAX_SCATTERED_WRITES)

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        writes = [await self.unmasked(line, write) for write in batch]
        count = sum(len(write.cells) for write in writes)
        await line.ask(
            self._station.frame(self._commands[writes[0].area].write(writes)),
            frame_length,
            lambda reply: self._station.write_reply(reply, count),
            changes=True,
        )

    async def identify(self, line: Line) -> str:
        first = range(_HARDWARE_INFORMATION, _HARDWARE_INFORMATION + 1)
        try:
            await self.read(line, Block(self._space.longs, first))
        except Refused as refusal:
            if refusal.absent:
                raise
            return "a smaller controller; use addresses such as 1001W, and set `items` from its manual"
        if self.options.sub:
            return "a DMC50 CTRL module behind a COM module"
        return "a DMC50 module; if it is a COM module, set `sub` to the switch of the CTRL module"

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        return [{"station": station, "addresses": _PROBED} for station in range(1, 16)]

    def simulator(self) -> Simulator:
        from edge.protocols.cpl.simulator import CplSimulator

        return CplSimulator(self._station, self.options.items)


def _spare_port(options: CplOptions, link: Link) -> int | None:
    if options.spare_port is None:
        # A serial device server's next port is another line, with other machines on it.
        return _TWIN_PORTS.get(link.port) if link.kind == "tcp" and not link.serial else None
    if options.spare_port and link.kind != "tcp":
        raise ValueError(f"spare_port is for a tcp link, not {link.kind}")
    if options.spare_port and options.spare_port == link.port:
        raise ValueError(f"spare_port must differ from the link's own port, {link.port}")
    return options.spare_port or None
