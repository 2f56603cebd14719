"""Start, stop and fill."""

from collections.abc import Sequence

from pydantic import Field

from edge.links.line import Line
from edge.protocols.driver import Action, Arguments, Operation
from edge.protocols.memory import Block
from edge.protocols.mewtocol import commands
from edge.protocols.mewtocol.address import REGISTERS, Areas, format_address, is_special, parse_address
from edge.protocols.mewtocol.station import Station

_FILLABLE = (*REGISTERS, "WY", "WR", "WL")


class Fill(Arguments):
    address: str
    """The first word, in DT, LD, FL, WY, WR or WL."""
    count: int = Field(ge=1)
    """How many words."""
    value: int = Field(ge=-0x8000, le=0xFFFF)
    """What each word becomes, signed or not."""


def make_actions(station: Station, areas: Areas) -> Sequence[Action]:
    def send(command: commands.Command) -> Operation:
        async def operation(line: Line) -> None:
            await station.ask(line, command)

        return operation

    return (
        Action("start", "Switch from PROG to RUN", lambda _: send(commands.set_mode(run=True))),
        Action("stop", "Switch from RUN to PROG", lambda _: send(commands.set_mode(run=False)), halts=True),
        Action("fill", "Set a range of words to one value", lambda fill: send(_fill(areas, fill)), Fill),
    )


def _fill(areas: Areas, fill: Fill) -> commands.Command:
    first = parse_address(areas, fill.address)
    if first.area.name not in _FILLABLE or first.default_type != "uint16":
        raise ValueError(f"a fill begins at a single word of {', '.join(_FILLABLE)}, not at {first.text}")
    cells = range(first.cell, first.cell + fill.count)
    last = format_address(first.area, cells.stop - 1, None)
    if is_special(first.area, cells):
        raise ValueError(
            f"{first.text} to {last} reaches special relays or registers (WR900 on, DT9000 to DT9999, "
            "DT90000 on), which are never filled"
        )
    return commands.fill(Block(first.area, cells), (fill.value & 0xFFFF).to_bytes(2, "little"))
