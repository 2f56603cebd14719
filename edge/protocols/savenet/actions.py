"""All that changes a gateway other than a tag's write, and the multi-block commands."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field

from edge.links.errors import Refused, Unconfirmed
from edge.links.line import Line
from edge.protocols.driver import Action, Arguments, Operation
from edge.protocols.savenet import frames, layout
from edge.protocols.savenet.address import AddressSpace, check_value, check_writable, word_at
from edge.protocols.savenet.autostart import Autostart
from edge.protocols.savenet.frames import MAX_BLOCK_WORDS, MAX_BLOCKS
from edge.protocols.savenet.gateway import Gateway
from edge.protocols.savenet.halt import Halt
from edge.protocols.savenet.health import Health, Setup
from edge.protocols.savenet.layout import POINTS, Point, to_cells, to_words
from edge.protocols.savenet.options import Terminal

_CLEAR_PAUSES = (0.01, 0.04, 0.15, 0.3)


class Counter(Arguments):
    terminal: Terminal
    """The pulse terminal's number."""
    counter: int = Field(ge=1, le=6)
    """Which of its six counters."""


class ReadBlock(Arguments):
    address: str
    """The first word, such as 089h."""
    count: int = Field(1, ge=1, le=MAX_BLOCK_WORDS)
    """How many words."""


class ReadBlocks(Arguments):
    blocks: list[ReadBlock] = Field(min_length=1, max_length=MAX_BLOCKS)
    """Each has `address` and `count`."""


class WriteBlock(Arguments):
    address: str
    """The first word, such as DO7."""
    words: list[Annotated[int, Field(ge=0, le=0xFFFF)]] = Field(min_length=1, max_length=MAX_BLOCK_WORDS)
    """Raw values."""


class WriteBlocks(Arguments):
    blocks: list[WriteBlock] = Field(min_length=1, max_length=MAX_BLOCKS)
    """Each has `address` and `words`."""


class Controls:
    def __init__(
        self, gateway: Gateway, space: AddressSpace, health: Health, ours: Setup, halt: Halt
    ) -> None:
        self._gateway = gateway
        self._space = space
        self._health = health
        self._ours = ours
        self._halt = halt
        self.autostart: Autostart | None = None
        """The gateway's, which may be another device's. One-off commands have none, and so start nothing."""
        self.healths = [health]
        """Of all the devices on the gateway."""

    def actions(self) -> Sequence[Action]:
        return (
            Action("start", "Set the map and start the scan, which drives the outputs", lambda _: self.start),
            Action("stop", "Stop the scan", lambda _: self.stop, halts=True),
            Action(
                "reset",
                "Stop the scan and clear all memory, outputs included",
                lambda _: self.reset,
                halts=True,
            ),
            Action("set_map", "Send the terminal map with command 01, and check it", self._set_map),
            Action("clear_counter", "Set a pulse counter to zero", self._clear_counter, Counter),
            Action(
                "read_blocks", "Read raw words in one frame", self._read_blocks, ReadBlocks, changes=False
            ),
            Action("write_blocks", "Write raw outputs in one frame", self._write_blocks, WriteBlocks),
        )

    async def start(self, line: Line) -> None:
        gateway, ours, halt = self._gateway, self._ours, self._halt.latest(line)

        def prepare() -> None:
            self._halt.check_none_since(line, halt)
            self._forget_health()

        running = await gateway.word(line, layout.SCAN_FLAG)
        theirs = await Setup.of_gateway(gateway, line)
        if not (ours.terminals or theirs.terminals):
            raise Refused(
                "the gateway's terminal map is empty: add `terminals` to the device's configuration"
            )
        prepare()
        if ours.terminals and ours.terminals != theirs.terminals:
            if running:  # a map written now would read back as ours while the bus went on with the old one
                raise Refused("the scan is running with another terminal map: stop it first")
            cells = to_cells(layout.pack_map(ours.terminals))
            await gateway.ask(line, frames.write(layout.MAP.start, cells), prepare)
            await self._verify_map(line)
        if ours.watches and ours.watches != theirs.watches:
            # The latches follow the watches in memory. What they caught under other watches means nothing.
            cells = to_cells(ours.watches) + bytes(2 * len(layout.LATCHES))
            await gateway.ask(line, frames.write(layout.WATCHES.start, cells), prepare)
        if not running:
            await self._halt.start(line, prepare)
        self._halt.lift(line)

    async def stop(self, line: Line) -> None:
        self._forget_health()
        await self._halt.stop(line)

    async def reset(self, line: Line) -> None:
        self._forget_health()
        await self._halt.reset(line)

    async def before_write(self, line: Line, words: Iterable[int]) -> None:
        """Let autostart go first, and refuse outputs of a terminal that the gateway takes for another type.

        One that it has not mapped may be written: that is how outputs are made ready before a start.
        """
        if self.autostart:
            await self.autostart.before_write(line)
        points = [POINTS[word] for word in words if word in POINTS]
        if not points:
            return
        theirs = await Setup.of_gateway(self._gateway, line)
        for point in points:
            if point.terminal in theirs.terminals and (reason := self._ours.disagreement(theirs, point)):
                raise Refused(reason)

    def _forget_health(self) -> None:
        for health in self.healths:
            health.forget()

    async def _verify_map(self, line: Line) -> None:
        if layout.unpack_map(await self._gateway.words(line, layout.MAP)) != self._ours.terminals:
            raise Refused("the gateway's terminal map does not read back as it was sent")

    def _set_map(self, _: Arguments) -> Operation:
        if not self._ours.terminals:
            raise ValueError("the device has no `terminals` to send")

        async def run(line: Line) -> None:
            if await self._gateway.word(line, layout.SCAN_FLAG):
                raise Refused("the scan is running: stop it first")
            await self._gateway.ask(line, frames.set_map(self._ours.terminals))
            await self._verify_map(line)

        return run

    def _clear_counter(self, which: Counter) -> Operation:
        point, control = Point("CNT", which.terminal, which.counter), layout.CONTROL + which.terminal
        self._space.check_present(point.word)

        async def run(line: Line) -> None:
            # A command that the bus cannot carry now would wait in the control word, and wipe a later count.
            if fault := await self._health.fault(line, point.word):
                raise Refused(fault)
            await self._gateway.ask(
                line, frames.write(control, to_cells([layout.CLEAR_COUNTER + which.counter]))
            )
            line.interrupt = None  # the command must not be left in the control word
            for pause in _CLEAR_PAUSES:
                await line.pause(pause)
                if not await self._gateway.word(line, control) & layout.COMMAND:
                    return
            await self._gateway.ask(line, frames.write(control, to_cells([0])))
            raise Unconfirmed(
                f"terminal {which.terminal} did not confirm in time, so the command was withdrawn"
            )

        return run

    def _read_blocks(self, arguments: ReadBlocks) -> Operation:
        blocks = [self._block(block.address, block.count) for block in arguments.blocks]

        async def run(line: Line) -> Mapping[str, Any]:
            words = to_words(await self._gateway.ask(line, frames.read_blocks(blocks)))
            return dict(zip((f"{word:03X}h" for block in blocks for word in block), words, strict=True))

        return run

    def _write_blocks(self, arguments: WriteBlocks) -> Operation:
        values: dict[int, int] = {}
        blocks = []
        for block in arguments.blocks:
            words = self._block(block.address, len(block.words))
            for word, value in zip(words, block.words, strict=True):
                check_writable(word)
                check_value(word, value)
                if word in values:
                    raise ValueError(f"two blocks write {word:03X}h")
                values[word] = value
            blocks.append((words.start, to_cells(block.words)))

        async def run(line: Line) -> None:
            await self.before_write(line, values)
            await self._gateway.ask(line, frames.write_blocks(blocks))

        return run

    def _block(self, text: str, count: int) -> range:
        address = self._space.parse(text)
        if address.bit is not None:
            raise ValueError(f"a block begins at a word, and {address.text} is a bit")
        first = word_at(address.area, address.cell)
        for index in range(count):
            self._space.format(address.area, address.cell + index, None)
            if word_at(address.area, address.cell + index) != first + index:
                raise ValueError(f"the {count} channels from {address.text} are not neighbours in memory")
        return range(first, first + count)
