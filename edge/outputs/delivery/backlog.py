"""One output's reader of the journal: which message goes next, and what its outcome does to the cursor."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from edge.logs import Throttle
from edge.outputs.delivery.held import Format, HeldMessages, Offer
from edge.outputs.delivery.message import Message, Outcome, Pack, Room
from edge.outputs.delivery.pace import ReplayPace
from edge.outputs.delivery.retry_queue import LOOK_EVERY, RetryQueue
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.storage.errors import StorageError
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.journal import Journal
from edge.storage.journal.ranges import LAST_ID
from edge.tasks import Wakeup

log = logging.getLogger(__name__)

_HELD_EVERY = 4  # while both have a backlog, held messages get one turn in so many


@dataclass(slots=True, eq=False)
class _Lane:
    """A span of ids that is sent in order."""

    start: int
    end: int
    read_to: int
    last_found: int
    """The last id that was read and is for this output."""
    ready: deque[tuple[int, Entry]] = field(default_factory=deque)
    """Each with its offer's `after`."""

    def read_again(self, after: int) -> None:
        """What is ready may be older still, if it came back earlier."""
        self.read_to = self.last_found = max(
            self.start, min(after, self.ready[0][0]) if self.ready else after
        )
        self.ready.clear()


class Backlog:
    """Hands out each message once, oldest first. With `live_first`, new ones go ahead.

    It outlasts connections. A message that comes back is read from the journal again.
    """

    def __init__(
        self, journal: Journal, output: Output, retries: RetryQueue, wakeup: Wakeup, format: Format
    ) -> None:
        self.delivered = 0
        """Rises whenever the broker takes data."""
        self.cursor = journal.cursors[output.name]
        self._journal = journal
        self._live_first = output.live_first
        self._retries = retries
        self._wakeup = wakeup
        self._format = format
        self._clock = asyncio.get_running_loop().time
        self._pace = ReplayPace(output.mqtt.replay_rate)
        self._lanes: list[_Lane] = []
        self._offered: dict[int, int] = {}
        """The ids that are on their way or unconfirmed, each with its offer's `after`."""
        self._unconfirmed = 0
        self._put_back: Offer | None = None
        self._returned: dict[Stream, int] = {}
        """The last of each stream to come back. Newer ones may have overtaken it."""
        self._to_read = Wakeup()
        self._held = HeldMessages(journal, self.cursor, retries, format, self._offered, self._to_read)
        self._turns = 0
        self._began_after = 0
        self._abandoned = False
        self._throttle = Throttle(log)

    def restart(self) -> None:
        """Sending begins now, so all that has gathered is a backlog."""
        if offer := self._take_back():
            self.done(offer, Outcome.RETURNED)
        split = self._journal.readable_id if self._live_first else 0
        self._lanes = [_Lane(split, LAST_ID, split, split)]
        if split:
            self._lanes.append(_Lane(0, split, 0, 0))
        self._pace.backlog_to, self._began_after = self._journal.readable_id, self._journal.last_id
        self._held.restart()
        self._to_read.now()

    def abandon(self) -> None:
        """The cursor now has a filter that this output's format does not know, so nothing more is taken."""
        self._abandoned = True

    async def run(self) -> None:
        """Reads from the disk, for as long as there is a connection."""
        while True:
            try:
                await self._held.read(between=self._read_lanes)
                await self._read_lanes()
            except StorageError as error:
                self._throttle.log("read", f"the journal cannot be read: {error}", logging.ERROR)
                await asyncio.sleep(1)
                continue
            if self.cursor.held:
                self._to_read.within(LOOK_EVERY)
            await self._to_read.wait()
            await asyncio.sleep(0)

    def tick(self) -> None:
        self._pace.sample(self._clock(), self._journal.last_id, self.cursor.arrived)

    def take(self) -> Offer | None:
        self.tick()
        if self._put_back:
            return self._take_back()
        while not self._abandoned and (offer := self._next()):
            self._offered[offer.entry.id] = offer.after
            if not (self._journal.simulated.spans and self._is_void(offer.entry)):
                entry = self._journal.corrections.true(offer.entry, offered=True)
                return offer if entry is offer.entry else offer._replace(entry=entry)
            self.done(offer, Outcome.DELIVERED)
        return None

    def put_back(self, offer: Offer) -> None:
        """Something must be sent before it, such as its device's birth. It is the next to be taken."""
        self._put_back = offer

    def message(
        self, offer: Offer, topic: str, pack: Pack, done: Callable[[Outcome], None] | None = None
    ) -> Message:
        entry, done = offer.entry, done or partial(self.done, offer)
        pack = partial(self._charged, pack) if offer.paced else pack
        return Message(entry.stream, topic, pack, done, entry.id, offer.held, offer.blocks_others)

    def charge(self, packets: int) -> None:
        """For an offer that is `paced` and does not become one `message`."""
        self._pace.charge(self._clock(), packets)

    def done(self, offer: Offer, outcome: Outcome, reason: str = "", *, confirmed: bool = True) -> None:
        """A delivered message that is not `confirmed` stays in the journal until `confirm` or `resend`."""
        entry = offer.entry
        if offer.held:
            self._held.done(offer, outcome)
        if outcome is Outcome.DELIVERED:
            self.delivered += 1
            self._unconfirmed += 1
            if self._returned.get(entry.stream) == entry.id:
                del self._returned[entry.stream]
                if entry.id < self.cursor.delivered.get(entry.stream, 0):
                    self._format.old_sent(entry.stream, True)
            if confirmed:
                self.confirm(offer)
            else:
                self.cursor.note_delivery(entry)
            return
        del self._offered[entry.id]
        if offer.held:
            return
        if outcome is Outcome.HELD:
            self._hold(offer.after, entry, reason or self._retries.reason(entry.stream), tried=True)
        else:
            self._returned[entry.stream] = entry.id
            for lane in self._lanes:
                if lane.start < entry.id <= min(lane.end, lane.read_to):
                    lane.read_again(offer.after)

    def confirm(self, offer: Offer) -> None:
        entry, cursors = offer.entry, self._journal.cursors
        del self._offered[entry.id]
        self._unconfirmed -= 1
        if offer.held:
            cursors.release(self.cursor, entry.stream, offer.after, entry.id, entry)
        else:
            self._skip(offer.after, entry.id - 1)
            cursors.mark_delivered(self.cursor, entry)

    def resend(self, offer: Offer) -> None:
        """It will not be confirmed, and is offered again after the next `restart`."""
        del self._offered[offer.entry.id]
        self._unconfirmed -= 1

    def passed(self, number: int, device: str | None = None) -> bool:
        """Whether every message up to this one has been handed out, apart from held ones that must wait."""
        return not (self._put_back or self._held.is_sending(device)) and all(
            (lane.ready[0][1].id - 1 if lane.ready else lane.read_to) >= min(number, lane.end)
            for lane in self._lanes
        )

    def devices_waiting(self) -> set[str]:
        """Those that may have messages for this output."""
        return set(filter(self.cursor.takes, self._journal.devices_waiting(self.cursor)))

    @property
    def is_drained(self) -> bool:
        is_answered = len(self._offered) == self._unconfirmed
        return is_answered and (self._abandoned or self.passed(self._journal.last_id))

    @property
    def has_work(self) -> bool:
        """Whether data waits, or a stream is held as a whole."""
        cursor = self.cursor
        return cursor.waiting > self._unconfirmed or any(
            held.ids.ends[-1] > cursor.delivered.get(stream, 0) or self._format.why_paused(stream, False)
            for stream, held in cursor.held.items()
        )

    def _take_back(self) -> Offer | None:
        offer, self._put_back = self._put_back, None
        return offer

    async def _read_lanes(self) -> None:
        for lane in self._lanes:
            if span := self._unread(lane):
                self._fill(lane, span[0], *await self._journal.read(*span))
        self._wakeup.now()

    def _next(self) -> Offer | None:
        behind = None
        for lane in self._lanes:
            if self._is_ready(lane):
                if lane.ready[0][1].id > self._pace.backlog_to:
                    after, entry = lane.ready.popleft()
                    return Offer(entry, after)
                behind = behind or lane
        held = self._held.next_stream() if self.cursor.held else None
        if not (behind or held):
            return None
        if self._clock() < (when := self._pace.spacing.next_at):
            self._wakeup.at(when)
            return None
        self._turns += 1
        if behind and (not held or self._turns % _HELD_EVERY):
            after, entry = behind.ready.popleft()
            return Offer(entry, after, paced=True)
        assert held is not None
        return self._held.take(held)

    def _is_ready(self, lane: _Lane) -> bool:
        """Messages of paused streams are held on the way."""
        while lane.ready or self._refill(lane):
            after, entry = lane.ready[0]
            reason = self._format.why_paused(stream := entry.stream, False)
            if not reason and self.cursor.held and not self._live_first and self._held.goes_first(stream):
                reason = self.cursor.held[stream].reason
            if reason is None:
                return True
            self._hold(after, lane.ready.popleft()[1], reason, tried=False)
        if lane.last_found < lane.read_to and not self._offered:
            self._skip(lane.last_found, lane.read_to)
            lane.last_found = lane.read_to
        return False

    def _hold(self, after: int, entry: Entry, reason: str, *, tried: bool) -> None:
        self._skip(after, entry.id - 1)
        self._held.hold(entry, reason, tried=tried)
        self._to_read.within(LOOK_EVERY)

    def _skip(self, after: int, upto: int) -> None:
        """Only together with a neighbour, or the cursor would have a span for every other message."""
        if after < upto and not self._abandoned:
            self._journal.cursors.skip(self.cursor, after, upto)

    def _charged(self, pack: Pack, room: Room) -> Sequence[Packet]:
        self.charge(len(packets := pack(room)))
        return packets

    def _is_void(self, entry: Entry) -> bool:
        """A simulator's last live messages may still follow its others over the same connection."""
        is_old = entry.id <= max(self._pace.backlog_to, self._began_after)
        return is_old and self._journal.simulated.is_void(entry)

    def _unread(self, lane: _Lane) -> tuple[int, int] | None:
        """The next span that a lane needs, if it has nothing ready."""
        upto = min(lane.end, self._journal.readable_id)
        if lane.ready or lane.read_to >= upto:
            return None
        span = next(iter(self.cursor.done.gaps(lane.read_to, upto)), None)
        lane.read_to = span[0] if span else upto
        return span

    def _refill(self, lane: _Lane) -> bool:
        while span := self._unread(lane):
            if (found := self._journal.at_hand(*span)) is None:
                self._to_read.now()
                break
            self._fill(lane, span[0], *found)
        return bool(lane.ready)

    def _fill(self, lane: _Lane, after: int, entries: list[Entry], upto: int) -> None:
        if lane.read_to != after or lane.ready:  # it has moved while the disk was read
            return
        lane.read_to, cursor = upto, self.cursor
        for entry in entries:
            if cursor.takes(entry.device) and entry.id not in cursor.done:
                if entry.id in self._offered:
                    self._skip(lane.last_found, self._offered[entry.id])
                else:
                    lane.ready.append((lane.last_found, entry))
                lane.last_found = entry.id
