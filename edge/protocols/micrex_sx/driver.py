"""The driver: loader commands on a link that we open, or a PLC's messages on one that listens."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.driver import Action, Driver, Status
from edge.protocols.memory import Address, Area, Block, Write, joined
from edge.protocols.micrex_sx.actions import control_actions
from edge.protocols.micrex_sx.address import LINK, Memory, Message
from edge.protocols.micrex_sx.frames import CPU_STATIONS, ETHERNET, SERIAL
from edge.protocols.micrex_sx.loader import Loader
from edge.protocols.micrex_sx.messages import MAX_MESSAGE_WORDS, Coding, FixedBuffer, MessageReceiver, Records
from edge.protocols.micrex_sx.options import MicrexOptions
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Tag

_COMMON_LINK_WORD = 0x1E00  # in both the P-link's and the PE-link's memory


class MicrexDriver(Driver[MicrexOptions]):
    title = "Fuji MICREX-SX, Toyo µGPCsx (NP1L-ET1)"
    options_model = MicrexOptions
    unit_keys = ("cpu", "station")
    links = ("tcp", "serial", "rfc2217", "listen", "listen+udp")
    default_port = 507
    advice = (
        "The port number is usually 507. It is the module's own-port base (256 by default) plus 251.",
        "After each change to the Ethernet parameters, download Pctcp1.ini again with the PC card driver "
        "download.",
        "The module accepts eight connections at most, including those of programming tools.",
        "On a serial line, the port must be in loader mode, and its baud rate, parity and stop bits must "
        "be the same as in the link.",
    )

    def __init__(self, options: MicrexOptions, link: Link) -> None:
        super().__init__(options, link)
        framing = SERIAL if options.framing_on(link) == "5a" else ETHERNET
        self._is_cpu = options.station is None and not link.listens
        self._loader = Loader(framing, CPU_STATIONS[options.cpu] if options.cpu else options.station)
        self._memory = Memory(
            link_module=not self._is_cpu, g_base=options.g_base, frame_cost=framing.read_cost
        )
        size = options.record_bytes
        self._message = Message(MAX_MESSAGE_WORDS if size is None else (size + 1) // 2)
        self._notation = self._message if link.listens else self._memory

    def parse_address(self, text: str) -> Address:
        return self._notation.parse(text)

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return self._notation.format(area, cell, bit)

    def absolute_address(self, address: Address) -> str:
        notation = self._message.format if self.link.listens else self._memory.absolute
        return notation(address.area, address.cell, address.bit)

    def check(self, tag: Tag) -> None:
        text, area = tag.address.text, tag.address.area
        if tag.writable and self.link.listens:
            raise ValueError(f"{text} is part of a message from the PLC, so it cannot be writable")
        if tag.writable and not area.max_write:
            raise ValueError(f"{text} is in {area.name} memory, which is never writable")
        if tag.address.default_type is None and tag.codec.type == "bool":
            raise ValueError(f"{text} cannot be a bool, since {tag.address.why_untyped}")
        tag.refuse_whole_cell_bool()
        if text.startswith("%MD") and tag.codec.cells != 2:
            raise ValueError(f"{text} is two words, but this {tag.codec.type} is not; write %MW{text[3:]}")

    async def read(self, line: Line, block: Block) -> bytes:
        return await self._loader.read(line, self._memory.types[block.area], block.cells[0], len(block.cells))

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        write = joined(batch)
        words = (await self.unmasked(line, write)).data
        await self._loader.write(line, self._memory.types[write.area], write.cell, words)

    async def status(self, line: Line) -> Status:
        return Status(await self._loader.mode(line)) if self._is_cpu else Status()

    def actions(self) -> Sequence[Action]:
        return control_actions(self._loader) if self._is_cpu else ()

    def receiver(self) -> MessageReceiver:
        options, area, datagrams = self.options, self._message.area, self.link.datagrams
        coding = Coding(ascii=options.code == "ascii", swap=options.swap)
        if options.record_bytes is None:
            return FixedBuffer(area, coding, datagrams=datagrams)
        return Records(area, coding, options.record_bytes, datagrams=datagrams)

    async def identify(self, line: Line) -> str:
        if not self._is_cpu:
            await self._loader.read(line, LINK, _COMMON_LINK_WORD, 1)
            return f"a link module at SX-bus station {self.options.station}"
        state = {"run": "running", "stop": "stopped", None: "mode unknown"}[await self._loader.mode(line)]
        return f"MICREX-SX or µGPCsx CPU {self.options.cpu}, {state}"

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        if link.listens:
            return [{}]
        framings = ("5a",) if link.serial else ("ethernet", "5a")
        return [{"framing": name, "addresses": ("%MW1.0", f"fi{_COMMON_LINK_WORD:X}")} for name in framings]

    def simulator(self) -> Simulator:
        from edge.protocols.micrex_sx.simulator import LoaderSimulator, SenderSimulator

        if self.link.listens:
            return SenderSimulator(self._message.area, self.receiver())
        return LoaderSimulator(self._loader.framing, self._loader.station, self._memory)
