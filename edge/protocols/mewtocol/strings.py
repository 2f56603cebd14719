"""Writing an FPWIN Pro STRING: a word of capacity, a word of length, and then the text."""

from edge.links.errors import Refused
from edge.links.line import Line
from edge.protocols.memory import Block, Write
from edge.protocols.mewtocol.address import format_address
from edge.protocols.mewtocol.station import Station

_SMALLEST = 6


def is_string(write: Write) -> bool:
    """Only `layout: fpwin` makes a write that leaves out its first word and fills all the others."""
    size = len(write.data)
    return size >= _SMALLEST and write.mask == bytes(2).ljust(size, b"\xff")


async def after_capacity(station: Station, line: Line, write: Write) -> Write:
    """The words to send. Text for a longer string than the PLC has would run over the next variable."""
    word = await station.read(line, Block(write.area, write.cells[:1]))
    theirs, ours = (int.from_bytes(each[:2], "little") for each in (word, write.data))
    if theirs not in (0, ours):  # 0 until the program has initialised the string
        raise Refused(
            f"{format_address(write.area, write.cell, None)} gives the string a capacity of {theirs}, but "
            f"the tag's length is {ours}, so nothing was written; check the tag's address and length"
        )
    return Write(write.area, write.cell + 1, write.data[2:])
