"""The MEWTOCOL driver."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.driver import Action, Driver, ProgramMemory, Receiver, Status
from edge.protocols.memory import Address, Area, Block, Write, joined
from edge.protocols.mewtocol import address, commands, dat, frames, strings
from edge.protocols.mewtocol.actions import make_actions
from edge.protocols.mewtocol.monitor import Monitor
from edge.protocols.mewtocol.options import LAN_STATIONS, MewtocolOptions
from edge.protocols.mewtocol.program import MewtocolProgram
from edge.protocols.mewtocol.receiver import DatReceiver
from edge.protocols.mewtocol.station import Station
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Purpose, Tag


class MewtocolDriver(Driver[MewtocolOptions]):
    title = "Panasonic MEWTOCOL"
    options_model = MewtocolOptions
    unit_keys = ("station",)
    links = ("tcp", "udp", "serial", "rfc2217", "listen", "listen+udp")
    default_parity = "O"
    starter = """\
# For the Ethernet port of an FP0H, FP7 or FP-XH, remove the "# " from the next line.
# framing: bare
# station: 1                  # the PLC's unit number
"""
    advice = (
        "Use the port number from the PLC's Ethernet settings. A new FP0H listens on 32769 and 60001, and "
        "other software often uses 9094.",
        "Set the PLC's port or connection to computer link (MEWTOCOL-COM), not to general-purpose "
        "communication.",
        "`station` must be the PLC's unit number. To try number 2, add --set station=2.",
        "The Ethernet port of an FP0H, FP7 or FP-XH usually needs `framing: bare`.",
        "A separate ET-LAN unit (FP2, FP3) answers only after the ladder program has initialised it and "
        "opened the connection. `host_station` must be the partner station of that connection. With UDP or "
        "a full-passive open, the connection must also name this computer's IP address and the link's "
        "source_port.",
        "On a serial line, baud, bytesize and parity must be the same as in the PLC, and the PLC's "
        "terminator must be CR.",
    )

    def __init__(self, options: MewtocolOptions, link: Link) -> None:
        super().__init__(options, link)
        start = frames.LONG if options.frames == "long" else frames.SHORT
        header = _header(options, link)
        self._station = Station(frames.Framing(start, f"{options.station:0>2}".encode(), header))
        self._monitor: Monitor | None = None
        limits = frames.READ_WORDS[start], frames.WRITE_WORDS[start]
        if link.listens:
            limits = dat.MAX_WORDS, dat.MAX_WORDS
        self._areas = address.make_areas(*limits, frames.HEADER_SIZE if header else 0)

    def parse_address(self, text: str) -> Address:
        return address.parse_address(self._areas, text)

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return address.format_address(area, cell, bit)

    def check(self, tag: Tag) -> None:
        place, area = tag.address, tag.address.area
        if area.name in address.TIMERS and tag.codec.type != "bool":
            raise ValueError(
                f"{place.text} is a contact, so its type is bool; its count is in EV{place.cell}"
            )
        if area.max_write:
            tag.refuse_whole_cell_bool()
        if place.default_type == "uint32" and tag.codec.cells != 2:
            raise ValueError(f"{place.text} is a double word, but {tag.codec.type} is not two words long")
        if self.link.listens:
            if area.name not in dat.AREA_CODES or tag.cells.stop > dat.WORD_NUMBERS:
                raise ValueError(
                    f"SEND and RECV cannot reach {place.text}, only words up to 65535 of "
                    + ", ".join(dat.AREA_CODES)
                )
        elif tag.writable and area.name == "DT" and any(cell in address.ALWAYS_SPECIAL for cell in tag.cells):
            raise ValueError(f"{place.text} is among the special registers, which belong to the PLC's system")
        elif tag.writable and area.name in address.RELAYS:
            if address.is_special(area, tag.cells):
                raise ValueError(f"{place.text} is among the special relays, which only the PLC sets")
            if tag.codec.shape.length % 2 and tag.codec.cells > 1 and not tag.codec.shape.layout:
                raise ValueError("a writable string in relay words needs an even length")

    def why_unchangeable(self, neighbours: Sequence[Driver[Any]]) -> str | None:
        # Several devices that are all EE are one unit, whose tags someone has divided.
        stations = {each.options.station for each in neighbours if isinstance(each, MewtocolDriver)}
        if self.options.station != "EE" or stations <= {"EE"}:
            return None
        return (
            "every unit on the link answers and obeys `station: EE`, so a command would change the other "
            "stations too; set `station` to this unit's own number"
        )

    def cautions(
        self, written: Iterable[tuple[Tag, Purpose]], neighbours: Sequence[Driver[Any]]
    ) -> Iterable[tuple[str, str]]:
        if reason := self.why_unchangeable(neighbours):
            yield "station", f"{reason}. Until then, changes are rejected and values may be another unit's"

    def locate(self, tags: Sequence[Tag]) -> Sequence[Address]:
        if not self.options.monitor:
            return super().locate(tags)
        self._monitor = Monitor(self._station, f"{self.link} station {self.options.station}", tags)
        return [self._monitor.locate(tag) for tag in tags]

    async def begin(self, line: Line) -> None:
        if self._monitor:  # a one-off read must not take the lists from the running connector
            self._monitor.may_register = not line.read_only

    async def read(self, line: Line, block: Block) -> bytes:
        if self._monitor and block.area is self._monitor.area:
            return await self._monitor.read(line, block)
        return await self._station.read(line, block)

    def fits(self, batch: Sequence[Write], write: Write) -> bool:
        if _sets_contacts(batch[0]) and _sets_contacts(write):
            count = sum(len(commands.contact_states(each)) for each in (*batch, write))
            return count <= address.CONTACTS_PER_FRAME
        return super().fits(batch, write)

    def rewrites(self, write: Write) -> bool:
        return super().rewrites(write) and not (_sets_contacts(write) or strings.is_string(write))

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        if _sets_contacts(batch[0]):
            command = commands.write_contacts(batch)
        elif strings.is_string(batch[0]):
            command = commands.write_words(await strings.after_capacity(self._station, line, batch[0]))
        else:
            command = commands.write_words(await self.unmasked(line, joined(batch)), len(batch))
        await self._station.ask(line, command)

    async def status(self, line: Line) -> Status:
        return (await self._station.status(line)).published()

    def actions(self) -> Sequence[Action]:
        return () if self.link.listens else make_actions(self._station, self._areas)

    def receiver(self) -> Receiver:
        return DatReceiver(self._areas)

    def program(self) -> ProgramMemory | None:
        return None if self.link.listens else MewtocolProgram(self._station, self._areas)

    async def identify(self, line: Line) -> str:
        return (await self._station.status(line)).summary()

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        bare: dict[str, str] = {} if link.serial else {"framing": "bare"}
        numbered = [bare] if link.serial else [{}, bare, {"header": dat.ROUTE.hex(" ")}]
        anyone = [bare | {"station": "EE"}]  # last, since it reaches every unit on a line
        sizes: list[dict[str, str]] = [{}, {"frames": "short"}]
        return [kind | size for kinds in (numbered, anyone) for size in sizes for kind in kinds]

    def simulator(self) -> Simulator:
        from edge.protocols.mewtocol.simulator import MewtocolSimulator

        return MewtocolSimulator(self._areas, self._station.framing)


def _sets_contacts(write: Write) -> bool:
    masked = int.from_bytes(write.mask or b"").bit_count()
    return write.area.name in address.RELAYS and 0 < masked <= address.CONTACTS_PER_FRAME


def _header(options: MewtocolOptions, link: Link) -> frames.Header | None:
    """The ET-LAN header of our requests, if the link has one. Raises ValueError for keys that conflict."""
    if link.listens and (options.framing == "bare" or options.monitor):
        key = "monitor" if options.monitor else "framing: bare"
        raise ValueError(f"`{key}` is for polling only; remove it from a device with a listening link")
    if link.serial and options.framing == "et-lan" and "framing" in options.model_fields_set:
        raise ValueError("a serial line has no ET-LAN header; leave out `framing`")
    if link.serial or options.framing == "bare":
        return None
    if options.station == "EE" or options.station > LAN_STATIONS:
        raise ValueError(
            f"station {options.station} needs `framing: bare`; ET-LAN allows 1 to {LAN_STATIONS}"
        )
    if options.station == options.host_station and not link.listens:
        raise ValueError(
            f"the PLC and this computer cannot both be station {options.station}; set `host_station` to the "
            "partner station in the unit's connection settings"
        )
    host = options.host_station or (1 if options.station == 2 else 2)
    return frames.Header(bytes.fromhex(options.header), options.station, host)
