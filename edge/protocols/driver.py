"""What a protocol gives the connector. docs/architecture.md says how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict

from edge.links.line import Line
from edge.links.link import Kind, Link
from edge.protocols.memory import Address, Area, Block, Write
from edge.protocols.tag import Purpose, Tag
from edge.protocols.values import Order

if TYPE_CHECKING:
    from edge.protocols.simulator import Simulator

Mode = Literal["run", "stop"]
Operation = Callable[[Line], Awaitable[Mapping[str, Any] | None]]
"""An action, ready to run in one turn on the link. What it returns becomes the result's `values`."""


class Options(BaseModel):
    """A protocol's own device keys. Every scalar of the file arrives as text; docstrings become the docs."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)


class Arguments(BaseModel):
    """An action's arguments, validated from JSON with no coercion."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, use_attribute_docstrings=True, defer_build=True
    )


@dataclass(frozen=True, slots=True)
class Action:
    """A vendor operation that the gate, `meta` and the command line offer without knowing it."""

    name: str
    summary: str
    prepare: Callable[[Any], Operation]
    """Takes an instance of `arguments`. Raises ValueError to reject the command before anything is sent."""
    arguments: type[Arguments] = Arguments
    changes: bool = True
    halts: bool = False
    """It stops the device. So it waits for no scan, and no `Driver.begin` goes first, which may start it."""


@dataclass(frozen=True, slots=True)
class Status:
    mode: Mode | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """Published in `state` whenever they change, so no clocks or counters."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """For each `Address.guard` whose cells are not to be believed now, the reason."""


@dataclass(frozen=True, slots=True)
class Event:
    """Records that the device hands over once, unlike a value, which can be read again."""

    source: str
    records: Sequence[Mapping[str, Any]]
    remember: Mapping[str, Any] = field(default_factory=dict)
    """Goes into the unit's memory in the event's own transaction: both are kept, or neither is."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """What a frame from a PLC means: cells that it sent, and the answer once they are in the journal."""

    writes: Sequence[Write] = ()
    reply: bytes | None = None
    problem: str | None = None
    """Why the frame was refused, for the log."""


class Receiver(ABC):
    """The protocol of a listening link, without I/O."""

    @abstractmethod
    def length(self, prefix: bytes) -> int | None:
        """A FrameLength for what the PLC sends. BadReply closes the connection."""

    @abstractmethod
    def receive(self, frame: bytes, held: Callable[[Block], bytes | None]) -> Arrival:
        """`held` gives cells that the PLC asks of us, or None if any of them has no value."""


class ProgramMemory(ABC):
    """The program and system memory, for `plc-edge program` alone. Nothing on MQTT reaches this."""

    @abstractmethod
    async def extents(self, line: Line, steps: int | None) -> Sequence[tuple[Area, int]]:
        """Each area of a backup, and its count of cells from 0. ValueError if `steps` is needed or wrong."""

    def volatile(self, area: Area) -> bool:
        """Whether the PLC changes parts of an area by itself, so that a difference there proves no fault."""
        return False

    @abstractmethod
    async def read(self, line: Line, block: Block) -> bytes: ...

    @abstractmethod
    def unlocked(self, line: Line) -> AbstractAsyncContextManager[None]:
        """Permit writes for a while. Raises Refused if the PLC runs; it never stops one."""

    @abstractmethod
    async def write(self, line: Line, write: Write) -> None: ...


OptionsT = TypeVar("OptionsT", bound=Options)


class Driver(ABC, Generic[OptionsT]):
    """One configured device's protocol. It holds no connection: each call is given a line for one turn.

    A reload replaces it, so whatever must last goes into `line.memory`.
    """

    title: ClassVar[str]
    options_model: ClassVar[type[Options]]
    links: ClassVar[tuple[Kind, ...]]
    default_port: ClassVar[int | None] = None
    default_parity: ClassVar[str] = "N"
    default_timeout: ClassVar[float] = 2.0
    longest_reply: ClassVar[float] = 0.0
    """Seconds that the device may take to answer, by its manual. The default `quiet` waits that out."""
    gap = 0.0
    """Seconds that the link must rest after a reply."""
    wire_order: ClassVar[Order] = "little"
    """The order of words and bytes that tags have by default. Cells are handed over little-endian anyway."""
    unit_keys: ClassVar[tuple[str, ...]]
    """The options that tell this unit from others on its link. With the link, they name its memory."""
    advice: ClassVar[Sequence[str]] = ()
    """The device's settings to check when it is silent, for `probe`."""
    starter: ClassVar[str] = ""
    """For `init`: commented lines of YAML, with the protocol's own keys that a new user may need."""

    def __init__(self, options: OptionsT, link: Link) -> None:
        """Raises ValueError if the options and the link do not go together. May refine `self.link`."""
        self.options = options
        self.link = link

    @abstractmethod
    def parse_address(self, text: str) -> Address:
        """Raises ValueError, saying what is wrong and giving an example."""

    @abstractmethod
    def format_address(self, area: Area, cell: int, bit: int | None) -> str:
        """Text that parses to this place, for ranges of tags. Raises ValueError if there is none."""

    def absolute_address(self, address: Address) -> str:
        """The one spelling of a place. No other key of the device may make it parse to another place."""
        try:
            return self.format_address(address.area, address.cell, address.bit)
        except ValueError:
            return address.text

    def first_bit(self, address: Address) -> tuple[str, int]:
        """The memory that holds an address's cell, and the cell's first bit there. For areas that overlap."""
        return address.area.name, 8 * address.area.width * address.cell

    def check(self, tag: Tag) -> None:
        """Raise ValueError for a type or a `writable` that is wrong here, beyond what `Area` says."""

    def cautions(
        self, written: Iterable[tuple[Tag, Purpose]], neighbours: Sequence[Driver[Any]]
    ) -> Iterable[tuple[str, str]]:
        """Warnings for `check` and the log, each with its key.

        `written` has the tags that we write, and can be gone through once. `neighbours` share the link.
        """
        return ()

    def share_unit(self, drivers: Sequence[Driver[Any]]) -> None:
        """Called at the start and after each reload, with those of all the devices on this physical unit."""

    def why_unchangeable(self, neighbours: Sequence[Driver[Any]]) -> str | None:
        """Why nothing may change this device while these share its link. Repeat it in `cautions`."""
        return None

    def locate(self, tags: Sequence[Tag]) -> Sequence[Address]:
        """Where scans read each of the device's tags. Called once, before planning."""
        return [tag.address for tag in tags]

    @abstractmethod
    async def read(self, line: Line, block: Block) -> bytes:
        """Exactly the block's cells, or a DeviceError."""

    def check_write(self, write: Write) -> None:
        """Raise ValueError for a value that its type can hold and the device cannot, before any is sent."""

    def fits(self, batch: Sequence[Write], write: Write) -> bool:
        """Whether a command's next write can go in the same frame as those before it."""
        first, last = batch[0], batch[-1]
        return (
            write.area is last.area
            and write.cell == last.cells.stop
            and write.mask is None
            and last.mask is None
            and write.cells.stop - first.cell <= write.area.max_write
        )

    @abstractmethod
    async def write(self, line: Line, batch: Sequence[Write]) -> None:
        """Write a batch that `fits` made, with one changing frame."""

    def rewrites(self, write: Write) -> bool:
        """Whether it is made by reading its cells, and writing them back with the rest as it was read."""
        return write.mask is not None

    async def unmasked(self, line: Line, write: Write) -> Write:
        """For protocols with no bit write: read the cells, and give the write that changes only the mask."""
        if write.mask is None:
            return write
        old = await self.read(line, Block(write.area, write.cells))
        line.may_resend = False  # after a pause, the rest of the cells could undo the program's changes
        return Write(write.area, write.cell, write.over(old))

    async def status(self, line: Line) -> Status:
        """The run mode, where the protocol can tell. If any tag has a guard, read before and after a scan."""
        return Status()

    async def begin(self, line: Line) -> None:
        """Called before the first scan, and again after the device was silent or the link reopened.

        The line is read-only for one-off commands and under `read_only`.
        """

    async def settle(self, line: Line) -> None:
        """Called before each scan, to do what `line.memory` says is owed. The line is as for `begin`."""

    def actions(self) -> Sequence[Action]:
        return ()

    def event_sources(self) -> Sequence[str]:
        return ()

    async def collect(self, line: Line, store: Callable[[Event], Awaitable[None]]) -> bool:
        """Fetch some events, and return whether more wait. Acknowledge only after `store` returns."""
        return False

    def receiver(self) -> Receiver:
        """Needed if `links` has a listening kind."""
        raise NotImplementedError

    def program(self) -> ProgramMemory | None:
        return None

    @abstractmethod
    async def identify(self, line: Line) -> str:
        """For `probe`: one harmless read, and a few words on what answered."""

    @classmethod
    def variants(cls, link: Link) -> Iterable[Mapping[str, Any]]:
        """For `probe`: the sets of device keys worth trying, likeliest first.

        One may hold `link`, a whole URL for the same port with other settings. It may also hold `addresses`,
        of which `probe` must read one; by default they are those of the sample's tags.
        """
        return [{}]

    @abstractmethod
    def simulator(self) -> Simulator:
        """A simulator of this device. Import it here, so that the connector does not load it."""
