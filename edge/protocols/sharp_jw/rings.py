"""Empties rings into events, without loss and without repeats.

An acknowledgement names no bytes: it frees whatever the module handed out last. So one batch is read, stored
and acknowledged within one turn on one connection. Whatever fails, the next batch starts from the module's
own read pointer, and the mark that was stored with the last event says which records we have already.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from edge.links.errors import BadReply, Refused
from edge.links.line import Line
from edge.protocols.driver import Event
from edge.protocols.sharp_jw import ring_mark
from edge.protocols.sharp_jw.buffer_frames import Function, Kind, RingDescriptor, read_ring, read_ring_info
from edge.protocols.sharp_jw.options import Ring
from edge.protocols.sharp_jw.records import Layout
from edge.protocols.sharp_jw.ring_mark import Mark
from edge.protocols.sharp_jw.station import Station

Store = Callable[[Event], Awaitable[None]]


def check_usable(ring: Ring, found: RingDescriptor) -> None:
    """Raise Refused if the ring cannot be used as it is configured."""
    if found.kind is Kind.UNDEFINED:
        raise Refused("the ring is not defined in the module's parameters")
    if found.kind not in (Kind.DIRECT, Kind.INDIRECT):
        raise Refused("the module says that the ring's area is set wrongly")
    if found.direction != ring.direction:
        raise Refused(
            f"the ring's direction is {found.direction or 'not set'} in the module, "
            f"but {ring.direction} in the configuration"
        )
    if max(found.read_pointer, found.write_pointer) >= found.size:
        raise Refused("a pointer is outside the ring; the ladder program must initialise both pointers")
    if ring.record_length >= found.size:
        raise Refused(f"a ring of {found.size} bytes cannot hold a record of {ring.record_length}")


class Collector:
    """Takes one batch from one ring per turn, so that a command never waits for a backlog."""

    def __init__(self, station: Station, rings: Sequence[Ring], room: int) -> None:
        self._station = station
        self._room = room
        self._rings = [(ring, Layout(ring)) for ring in rings]
        self._round: deque[tuple[Ring, Layout]] = deque()
        self._backlog = False
        self._refusal: Refused | None = None

    async def collect(self, line: Line, store: Store) -> bool:
        """A refused ring is reported only once the others are empty, so that it cannot hold them up."""
        if not self._rings:
            return False
        if not self._round:
            self._round.extend(self._rings)
            self._backlog, self._refusal = False, None
        ring, layout = self._round.popleft()
        try:
            self._backlog |= await self._take(line, ring, layout, store)
        except Refused as refusal:
            self._refusal = Refused(f"ring {ring.name}: {refusal}")
        if self._round or self._backlog:
            return True
        if self._refusal:
            raise self._refusal
        return False

    async def _take(self, line: Line, ring: Ring, layout: Layout, store: Store) -> bool:
        found = await self._station.ask(line, read_ring_info(ring.number))
        mark = await Mark.recall(line.memory, ring, found)
        check_usable(ring, found)
        # The count is fixed beforehand, since only all of a read can be acknowledged, and the end of
        # "whatever waits" may be half a record.
        length = ring.record_length
        wanted = min(found.waiting, self._room) // length * length
        if not wanted:
            return False
        chunk = await self._station.ask(line, read_ring(ring.number, Function.ACKNOWLEDGED, wanted))
        if (chunk.pointer, len(chunk.data)) != (found.read_pointer, wanted):
            raise BadReply(f"ring {ring.name} changed while it was read; does another host read it?")
        records = [
            layout.decode(chunk.data[at : at + length], (chunk.pointer + at) % found.size)
            for at in range(mark.known(chunk.data) if mark else 0, wanted, length)
        ]
        if records:
            await store(Event(ring.name, records, Mark.of(ring, found, chunk.data).to_remember(ring)))
        else:
            await ring_mark.secure(line.memory, ring)
        try:
            more = await self._acknowledge(line, ring, (chunk.pointer + wanted) % found.size)
        except Refused as refusal:
            raise Refused(
                f"the acknowledgement failed ({refusal}). The records are in the journal, but the ring "
                "will fill up"
            ) from None
        await ring_mark.forget(line.memory, ring)
        return more

    async def _acknowledge(self, line: Line, ring: Ring, expected: int) -> bool:
        """Return whether another record waits."""
        # Unlike a bare acknowledgement, this form has a documented reply. The record that it brings is left
        # unacknowledged, and begins the next batch. Sent twice, it would free that record unseen.
        request = read_ring(ring.number, Function.ACKNOWLEDGE_AND_NEXT, ring.record_length)
        following = await self._station.ask(line, request, changes=True, follow_up=True)
        if following.data and following.pointer != expected:
            raise Refused(f"it left the read pointer at {following.pointer}, not {expected}")
        return len(following.data) == ring.record_length
