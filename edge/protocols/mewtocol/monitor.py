"""Scattered tags in one frame, through the PLC's monitor lists.

An MG reply does not say what it holds, and the lists are lost at power-off and open to any client. So each
list carries witnesses. A reply whose witnesses are wrong is dropped, and the tags are read the plain way.
"""

import logging
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from edge.links.errors import BadReply, Refused
from edge.links.line import Line
from edge.machine import machine
from edge.protocols.memory import Address, Area, Block
from edge.protocols.mewtocol import commands
from edge.protocols.mewtocol.address import CONTACTS_PER_FRAME, RELAYS, SYSTEM, TIMERS
from edge.protocols.mewtocol.station import Station
from edge.protocols.tag import Tag

log = logging.getLogger(__name__)

Word = tuple[Area, int]

# Of 80 contacts, 16 spell a signature in R9010 (always on) and R9011 (always off), and 8 are the low byte
# of WR901. That word is the last of the 16 in the other list, which ties the two lists together.
MAX_CONTACTS, MAX_WORDS = 56, 15
_WITNESS = 901
_REGISTER_EVERY = 60.0  # two clients that want the lists should not fight over them at every scan


class Monitor:
    def __init__(self, station: Station, name: str, tags: Sequence[Tag]) -> None:
        self.may_register = False
        self._station, self._name = station, name
        self._registered = False
        self._next_try = -math.inf
        self._trouble = ""
        self._signature = sum(1 << bit for bit in random.sample(range(16), 8))

        # A tag with a rate of its own would cost a second MG.
        usual = [tag for tag in tags if tag.scan is None and tag.address.area.name != SYSTEM]
        self._words = _loneliest([tag for tag in usual if not _contact(tag)])
        self._contacts = list(dict.fromkeys(filter(None, map(_contact, usual))))[:MAX_CONTACTS]
        slots: dict[Word | str, int] = {each: at for at, each in enumerate(self._words)}
        slots |= {each: at for at, each in enumerate(self._contacts, len(self._words))}
        self.area = Area("MONITOR", 2, len(slots), len(slots), frame_cost=30 + 4 * len(slots), cell_cost=0)
        self._moved = {
            tag.name: replace(tag.address, area=self.area, cell=slot)
            for tag in usual
            if (slot := slots.get(_contact(tag) or (tag.address.area, tag.address.cell))) is not None
        }

    def locate(self, tag: Tag) -> Address:
        return self._moved.get(tag.name, tag.address)

    async def read(self, line: Line, block: Block) -> bytes:
        first, stop = block.cells[0], block.cells[-1] + 1
        cells = await self._monitored(line)
        return await self._plainly(line, first, stop) if cells is None else cells[2 * first : 2 * stop]

    async def _monitored(self, line: Line) -> bytes | None:
        if self._registered:
            if cells := await self._fetch(line, ()):
                return cells
            self._registered = False
        if not self.may_register or machine().monotonic() < self._next_try:
            return None
        self._next_try = machine().monotonic() + _REGISTER_EVERY
        contacts = [commands.contact("WR", _WITNESS, 1 - (self._signature >> bit & 1)) for bit in range(16)]
        contacts += [commands.contact("WR", _WITNESS, bit) for bit in range(8)]
        words = [(area.name, cell) for area, cell in self._words]
        cells = await self._fetch(
            line, commands.register(contacts + self._contacts, [*words, ("WR", _WITNESS)])
        )
        self._registered = cells is not None
        return cells

    async def _fetch(self, line: Line, first: Sequence[commands.Command]) -> bytes | None:
        try:
            for command in first:
                await self._station.ask(line, command)
            data = await self._station.ask(line, commands.MONITOR)
        except Refused as refusal:
            if refusal.absent:
                raise
            reason = str(refusal)
        else:
            try:
                return self._cells(data)
            except BadReply as error:
                reason = str(error)
        level = logging.DEBUG if reason == self._trouble else logging.WARNING
        log.log(level, "%s: monitored tags are read one by one until registered: %s", self._name, reason)
        self._trouble = reason
        return None

    def _cells(self, data: bytes) -> bytes:
        contacts, words = commands.split_monitored(data)
        count = len(self._contacts)
        if (
            len(contacts) != 3 + math.ceil(count / 8)
            or len(words) != 2 * len(self._words) + 2
            or int.from_bytes(contacts[:2], "little") != self._signature
            or contacts[2] != words[-2]
        ):
            raise BadReply("the monitor lists have changed; the PLC restarted, or another client uses them")
        digits = f"{int.from_bytes(contacts[3:], 'little'):0{MAX_CONTACTS}b}"[::-1][:count]
        return words[:-2] + commands.decode_contacts(digits.encode())

    async def _plainly(self, line: Line, first: int, stop: int) -> bytes:
        parts = [await self._station.read(line, block) for block in _runs(self._words[first:stop])]
        contacts = self._contacts[max(0, first - len(self._words)) : max(0, stop - len(self._words))]
        for at in range(0, len(contacts), CONTACTS_PER_FRAME):
            command = commands.read_contacts(contacts[at : at + CONTACTS_PER_FRAME])
            parts.append(await self._station.ask(line, command))
        return b"".join(parts)


def _contact(tag: Tag) -> str | None:
    place = tag.address
    if place.area.name in TIMERS or (place.area.name in RELAYS and place.bit is not None):
        return commands.contact(place.area.name, place.cell, place.bit)
    return None


def _loneliest(tags: Sequence[Tag]) -> list[Word]:
    """The words whose place in the list saves most frames: whole groups of neighbours, smallest first."""
    groups: list[list[Word]] = []
    words = {(tag.address.area, cell) for tag in tags for cell in tag.cells}
    for area, cell in sorted(words, key=lambda word: (word[0].name, word[1])):
        if groups and groups[-1][-1][0] is area and cell - groups[-1][-1][1] <= area.frame_cost // 4:
            groups[-1].append((area, cell))
        else:
            groups.append([(area, cell)])
    chosen: list[Word] = []
    for group in sorted(groups, key=len):
        if len(chosen) + len(group) <= MAX_WORDS:
            chosen += group
    return chosen


def _runs(words: Sequence[Word]) -> Iterator[Block]:
    for (area, _), run in groupby(enumerate(words), lambda item: (item[1][0], item[1][1] - item[0])):
        cells = [cell for _, (_, cell) in run]
        yield Block(area, range(cells[0], cells[-1] + 1))
