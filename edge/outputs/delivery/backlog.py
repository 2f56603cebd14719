"""One output's walk through the journal: what waits, what is set aside, and how fast a backlog goes."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from edge.logs import Throttle
from edge.outputs.delivery.message import Refusal
from edge.outputs.delivery.pace import Spacing
from edge.outputs.output import Output
from edge.storage.errors import StorageError
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.journal import Journal
from edge.storage.journal.tables import LAST_ID
from edge.tasks import Wakeup

log = logging.getLogger(__name__)

_LIVE_OVER = 5.0
_LIVE_FOR = 1.0  # seconds for which a message is not yet a backlog
_LOOK_EVERY = 0.25
_PAST_THE_OLDEST = 4  # every so many tries, in case the oldest held message alone is at fault


class Offer(NamedTuple):
    entry: Entry
    done: Callable[[Refusal | None], None]
    again: bool = False
    late: bool = False
    """The broker already has a newer message of this stream."""


@dataclass(slots=True)
class _Lane:
    read_to: int
    end: int
    ready: deque[Entry] = field(default_factory=deque)


@dataclass(slots=True)
class _Retry:
    """A walk through the held messages of one stream. It stops at the first refusal."""

    refusal: Refusal | None = None
    in_order: bool = False
    """Nothing has overtaken them, and so nothing will until they are out."""
    offered: bool = False
    tries: int = 0
    out: int = 0
    read_to: int = 0
    ready: deque[tuple[int, Entry]] = field(default_factory=deque)
    """Each with the id after which the journal has no other of the stream."""


class Outbox:
    """For one connection. Hands out each message once, oldest first; with `live_first`, new ones go ahead."""

    def __init__(
        self, journal: Journal, output: Output, wakeup: Wakeup, after_late: Callable[[str], None]
    ) -> None:
        """`after_late` is told of a device whose old values have just followed newer ones."""
        self._journal = journal
        self._place: Cursor = journal.cursors[output.name]
        self._live_first = output.live_first
        self._in_pieces = output.mqtt.format == "tags"
        """The broker may have the most of a message that is held, and of those after it."""
        self._replay_rate = output.mqtt.replay_rate
        self._wakeup = wakeup
        self._after_late = after_late
        self._clock = asyncio.get_running_loop().time
        split = journal.readable_id if output.live_first else 0
        self._lanes = [_Lane(split, LAST_ID), _Lane(0, split)] if split else [_Lane(0, LAST_ID)]
        self._retries: dict[Stream, _Retry] = {}
        self._walks: dict[Stream, _Retry] = {}
        self._hungry = Wakeup()
        self._primed = False
        self._out = 0
        self._spacing = Spacing()
        self._paced = False
        self._arrivals = deque([(self._clock(), journal.readable_id, self._place.arrived)])
        self._backlog_to = journal.readable_id
        self._began_after = journal.last_id
        self._throttle = Throttle(log)

    async def run(self) -> None:
        while True:
            try:
                await self._walk_held()
                self._primed = True
                for lane in self._lanes:
                    if span := self._unread(lane):
                        self._fill(lane, span[0], *await self._journal.read(*span))
            except StorageError as error:
                self._throttle.log("read", f"the journal cannot be read: {error}", logging.ERROR)
                self._hungry.within(1)
            if self._place.held:
                self._hungry.within(_LOOK_EVERY)
            self._wakeup.now()
            await self._hungry.wait()

    def take(self) -> Offer | None:
        if not self._primed:
            return None
        self._count_arrivals()
        offer = (self._take_held() if self._walks and not self._live_first else None) or self._take_waiting()
        if offer is None and self._walks and self._live_first:
            offer = self._take_held()
        if offer is None:
            return None
        self._out += 1
        entry = self._journal.corrections.true(offer.entry, offered=True)
        return offer if entry is offer.entry else offer._replace(entry=entry)

    def charge(self, packets: int) -> None:
        """The last message that was taken became this many. A consumer counts those, not our messages."""
        if self._paced and self._replay_rate and packets:
            (began, _, before), now = self._arrivals[0], self._clock()
            live = (self._place.arrived - before) / max(now - began, _LIVE_OVER)
            self._spacing.spend(now, 1 / (self._replay_rate / packets + 2 * live))
        self._paced = False

    def passed(self, number: int) -> bool:
        """Whether every waiting message up to this one has been taken."""
        return all(
            (lane.ready[0].id - 1 if lane.ready else lane.read_to) >= min(number, lane.end)
            for lane in self._lanes
        )

    def devices_waiting(self) -> set[str]:
        return self._journal.devices_waiting(self._place)

    def is_walking(self, device: str) -> bool:
        return any(stream[0] == device for stream in self._walks)

    def is_drained(self, but_for: int = 0) -> bool:
        """Whether all has been offered and answered, `but_for` so many that linger on purpose."""
        return self._out <= but_for and not self._walks and self.passed(self._journal.last_id)

    def _count_arrivals(self) -> None:
        now, arrivals = self._clock(), self._arrivals
        if now >= arrivals[-1][0] + _LOOK_EVERY:
            arrivals.append((now, self._journal.last_id, self._place.arrived))
            while now - arrivals[1][0] >= _LIVE_OVER:
                arrivals.popleft()
            self._backlog_to = next(
                (last for at, last, _ in reversed(arrivals) if now - at >= _LIVE_FOR), self._backlog_to
            )

    def _may_replay(self) -> bool:
        self._paced = self._clock() >= self._spacing.next_at
        if not self._paced:
            self._wakeup.at(self._spacing.next_at)
        return self._paced

    def _take_waiting(self) -> Offer | None:
        for lane in self._lanes:
            while lane.ready or self._refill(lane):
                entry = lane.ready[0]
                if self._journal.simulated.spans and self._is_void(entry):
                    self._journal.cursors.settle(self._place, lane.ready.popleft())
                    continue
                walk = self._walks.get(entry.stream) if self._walks and not self._live_first else None
                if walk and walk.in_order and walk.offered:
                    self._journal.cursors.hold(
                        self._place, lane.ready.popleft(), "it follows others that were set aside"
                    )
                    continue
                self._paced = False
                if entry.id <= self._backlog_to and not self._may_replay():
                    break
                return Offer(lane.ready.popleft(), partial(self._waiting_done, entry._replace(payload=b"")))
        return None

    def _is_void(self, entry: Entry) -> bool:
        """A simulator's last live messages may still follow its others over the same connection."""
        return entry.id <= max(self._backlog_to, self._began_after) and self._journal.simulated.is_void(entry)

    def _unread(self, lane: _Lane) -> tuple[int, int] | None:
        """The next span that a lane needs, if it has nothing ready."""
        upto = min(lane.end, self._journal.readable_id)
        if lane.ready or lane.read_to >= upto:
            return None
        span = next(iter(self._place.done.gaps(lane.read_to, upto)), None)
        lane.read_to = span[0] if span else upto
        return span

    def _refill(self, lane: _Lane) -> bool:
        while span := self._unread(lane):
            if (found := self._journal.at_hand(*span)) is None:
                self._hungry.now()
                break
            self._fill(lane, span[0], *found)
        return bool(lane.ready)

    def _fill(self, lane: _Lane, after: int, entries: list[Entry], upto: int) -> None:
        if lane.read_to != after:  # `_refill` has been quicker
            return
        lane.read_to = upto
        for entry in entries:
            if self._place.takes(entry.device):
                self._journal.cursors.skip(self._place, after, entry.id - 1)
                lane.ready.append(entry)
                after = entry.id
        self._journal.cursors.skip(self._place, after, upto)

    def _waiting_done(self, entry: Entry, refusal: Refusal | None) -> None:
        self._out -= 1
        if refusal is None:
            self._journal.cursors.settle(self._place, entry)
        else:
            self._journal.cursors.hold(self._place, entry, refusal.reason)
            self._retries.setdefault(entry.stream, _Retry(refusal))
            self._hungry.within(_LOOK_EVERY)

    async def _walk_held(self) -> None:
        for stream in self._retries.keys() - self._place.held.keys() - self._walks.keys():
            del self._retries[stream]
        for stream, held in self._place.held.items():
            retry = self._retries.setdefault(stream, _Retry())
            if (
                stream not in self._walks
                and not retry.out
                and (retry.refusal is None or retry.refusal.is_due())
            ):
                self._walks[stream], retry.offered, retry.tries = retry, False, retry.tries + 1
                retry.in_order = (
                    not self._in_pieces and self._place.delivered.get(stream, 0) <= held.ids.ends[0]
                )
                if (retry.in_order and retry.tries % _PAST_THE_OLDEST) or retry.read_to >= held.ids.ends[-1]:
                    retry.read_to = 0
        for stream, retry in list(self._walks.items()):
            if not retry.ready and self._walks.get(stream) is retry:  # a refusal may have ended it meanwhile
                await self._read_held(stream, retry)

    async def _read_held(self, stream: Stream, retry: _Retry) -> None:
        held = self._place.held.get(stream)
        if (span := next(iter(held.ids.within(retry.read_to, LAST_ID)), None) if held else None) is None:
            del self._walks[stream]
            if retry.offered and not retry.in_order:
                self._after_late(stream[0])
            return
        entries, upto = await self._journal.read(*span, stream)
        if self._walks.get(stream) is retry:
            after, retry.read_to = span[0], upto
            for entry in entries:
                if self._is_void(entry):
                    self._journal.cursors.release(self._place, stream, after, entry.id, entry)
                else:
                    retry.ready.append((after, entry))
                after = entry.id
            self._journal.cursors.release(self._place, stream, after, upto)
            if not retry.ready:
                self._hungry.now()

    def _take_held(self) -> Offer | None:
        for stream, retry in self._walks.items():
            if retry.ready and self._may_replay():
                after, entry = retry.ready.popleft()
                retry.offered, retry.out = True, retry.out + 1
                if not retry.ready:
                    self._hungry.now()
                late = self._in_pieces or entry.id < self._place.delivered.get(stream, 0)
                return Offer(
                    entry, partial(self._held_done, retry, after, entry._replace(payload=b"")), True, late
                )
        return None

    def _held_done(self, retry: _Retry, after: int, entry: Entry, refusal: Refusal | None) -> None:
        self._out -= 1
        retry.out -= 1
        if refusal is None:
            self._journal.cursors.release(self._place, entry.stream, after, entry.id, entry)
        else:
            self._walks.pop(entry.stream, None)
            retry.read_to, retry.refusal = entry.id, refusal
            retry.ready.clear()
