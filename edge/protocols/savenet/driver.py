"""The SAVENET driver. Scans, writes, start and stop use only commands 02, 10 and 11, the least in doubt."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from edge.links.errors import BadReply, Refused
from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.driver import Action, Driver, Status
from edge.protocols.memory import Address, Area, Block, Write
from edge.protocols.savenet import frames, layout
from edge.protocols.savenet.actions import Controls
from edge.protocols.savenet.address import AddressSpace, check_value, check_writable, word_at
from edge.protocols.savenet.autostart import Autostart
from edge.protocols.savenet.gateway import Gateway
from edge.protocols.savenet.halt import Halt
from edge.protocols.savenet.health import Health, Setup, firmware
from edge.protocols.savenet.options import SavenetOptions, Watch
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Tag


class SavenetDriver(Driver[SavenetOptions]):
    title = "SAVENET gateway (reconstructed)"
    options_model = SavenetOptions
    unit_keys = ()
    links = ("tcp",)
    default_port = 5000
    starter = """\
# coding: binary              # `plc-edge probe` finds it
# List every terminal under `terminals`. With `autostart`, the outputs are driven after each power-up.
"""
    advice = (
        "The gateway listens on port 5000, unless that was changed with the vendor's configurator.",
        "Check switch SW1. If its Ethernet initialisation switch is on, the gateway uses the IP address "
        "that SW1 selects, and not the one that was saved.",
        "Close other programs that are connected to the gateway. After power-up, wait two seconds.",
        "The manual shows no complete reply, so a real gateway may answer differently from what this driver "
        "expects. Add --trace to see the bytes.",
    )

    def __init__(self, options: SavenetOptions, link: Link) -> None:
        super().__init__(options, link)
        self._gateway = Gateway(frames.CODINGS[options.coding], f"the SAVENET gateway at {link}")
        self._space = AddressSpace(options.terminals, self._gateway.coding)
        ours = Setup(options.terminals, self._watch_table(options.watches))
        self._health = Health(self._gateway, ours)
        self._halt = Halt(self._gateway)
        self._controls = Controls(self._gateway, self._space, self._health, ours, self._halt)
        self._autostart = Autostart(self._gateway, self._halt, self._controls.start)

    def parse_address(self, text: str) -> Address:
        address = self._space.parse(text)
        if address.guard:
            self._health.guarded.add(word_at(address.area, address.cell))
        return address

    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        return self._space.format(area, cell, bit)

    def absolute_address(self, address: Address) -> str:
        """A channel, such as AO6.0, is spelt as its word."""
        return self._space.format(self._space.memory, word_at(address.area, address.cell), address.bit)

    def first_bit(self, address: Address) -> tuple[str, int]:
        return self._space.memory.name, 16 * word_at(address.area, address.cell)

    def check(self, tag: Tag) -> None:
        self._space.check(tag)
        word, watches = word_at(tag.address.area, tag.address.cell), self.options.watches
        if watches and word in layout.LATCHES[len(watches) :]:
            raise ValueError(f"{tag.address.text} has no entry in `watches`, whose first is CHG0")

    def share_unit(self, drivers: Sequence[Driver[Any]]) -> None:
        devices = [each for each in drivers if isinstance(each, SavenetDriver)]
        starters = [each for each in devices if each.options.autostart]
        starters.sort(key=lambda each: not each.options.terminals)
        self._halt.autostart = bool(starters)
        self._controls.autostart = starters[0]._autostart if starters else None
        self._controls.healths = [each._health for each in devices]

    def locate(self, tags: Sequence[Tag]) -> Sequence[Address]:
        return [self._space.located(tag.address) for tag in tags]

    async def read(self, line: Line, block: Block) -> bytes:
        first = word_at(block.area, block.cells[0])
        cells = await self._gateway.ask(line, frames.read(range(first, first + len(block.cells))))
        return layout.from_analogue(cells, self.options.multi_ad_sign) if block.area.name == "AI" else cells

    def check_write(self, write: Write) -> None:
        for cell, value in zip(write.cells, layout.to_words(write.data), strict=True):
            check_value(word_at(write.area, cell), value)

    def fits(self, batch: Sequence[Write], write: Write) -> bool:
        """Bits of one word go together, so that outputs that are commanded together switch together."""
        step = word_at(write.area, write.cell) - word_at(batch[-1].area, batch[-1].cell)
        return step in (0, 1) and len(batch) < frames.MAX_WORDS

    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        places = [word_at(write.area, write.cell) for write in batch]
        words = range(places[0], places[-1] + len(batch[-1].cells))
        await self._controls.before_write(line, words)
        masked = any(write.mask for write in batch)
        cells = bytearray(await self._gateway.ask(line, frames.read(words)) if masked else 2 * len(words))
        for place, write in zip(places, batch, strict=True):
            at = 2 * (place - words.start)
            cells[at : at + len(write.data)] = write.over(bytes(cells[at : at + len(write.data)]))
        try:
            for word, value in zip(words, layout.to_words(bytes(cells)), strict=True):
                check_writable(word)
                check_value(word, value)
        except ValueError as error:
            raise Refused(str(error)) from None
        await self._gateway.ask(line, frames.write(words.start, bytes(cells)))

    async def status(self, line: Line) -> Status:
        return await self._health.status(line)

    async def begin(self, line: Line) -> None:
        self._health.forget()
        if self.options.autostart and not line.read_only:
            self._controls.autostart = self._controls.autostart or self._autostart
            await self._controls.autostart.begin(line)

    async def settle(self, line: Line) -> None:
        await self._halt.settle(line)

    def actions(self) -> Sequence[Action]:
        return self._controls.actions()

    async def identify(self, line: Line) -> str:
        try:
            version, _, running = await self._gateway.words(line, range(layout.SCAN_FLAG + 1))
        except frames.BadFormat as refusal:  # unlike other refusals, this one says that the coding is wrong
            raise BadReply(str(refusal)) from None
        terminals = layout.unpack_map(await self._gateway.words(line, layout.MAP))
        listed = ", ".join(f"{terminal}: {kind}" for terminal, kind in terminals.items())
        state = "running" if running else "stopped"
        return f"a SAVENET gateway, firmware {firmware(version)}, scan {state}, terminals: {{{listed}}}"

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        return [{"coding": name} for name in frames.CODINGS]

    def simulator(self) -> Simulator:
        from edge.protocols.savenet.simulator import SavenetSimulator, implied_map

        # A configuration without `terminals` is for a gateway whose configurator has stored a map.
        stored = {} if self.options.terminals else implied_map(self._health.guarded)
        return SavenetSimulator(
            self._gateway.coding, self.options.multi_ad_sign, stored, self.options.autostart
        )

    def _watch_table(self, watches: Sequence[Watch]) -> tuple[int, ...]:
        table: list[int] = []
        for watch in watches:
            try:
                address = self._space.parse(watch.address)
            except ValueError as error:
                raise ValueError(f"in `watches`, {error}") from None
            word = word_at(address.area, address.cell)
            if address.bit is not None or word not in layout.POINTS:
                raise ValueError(f"in `watches`, {address.text} is not a terminal's whole word, such as DI1")
            table += word, watch.rising, watch.falling
        return (*table, *[0] * (len(layout.WATCHES) - len(table))) if table else ()
