"""Sending again the journalled messages that one output has held."""

from collections import deque
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from edge.outputs.delivery.message import Outcome
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.entries import Entry, Stream
from edge.storage.journal.journal import Journal
from edge.storage.journal.ranges import LAST_ID, Ranges
from edge.tasks import Wakeup


class Offer(NamedTuple):
    """A journalled message that has been handed to a format."""

    entry: Entry
    after: int
    """Between this id and the entry's there is nothing to send, so the cursor passes both at once."""
    held: bool = False
    paced: bool = False
    blocks_others: bool = False


class Format(Protocol):
    """A publisher, as the backlog sees it."""

    def why_paused(self, stream: Stream, held: bool) -> str | None: ...

    def keeps_order(self, stream: Stream) -> bool:
        """Whether new messages wait behind those that are held."""

    def old_sent(self, stream: Stream, late: bool) -> None:
        """Messages have been delivered at a later try. If `late`, the broker already had a newer one."""

    def held_passed(self, stream: Stream) -> None:
        """Every held message of the stream has been offered since this was last called."""


@dataclass(slots=True, eq=False)
class _Pass:
    """One run through a stream's held messages. It ends at the last of them, or when one fails."""

    began_at: int
    """0 if it began with the oldest."""
    read_to: int
    newest_only: bool = False
    ready: deque[tuple[int, Entry]] = field(default_factory=deque)
    offered: int = 0
    flowing: bool = False
    """One has been delivered, so the rest need not go one at a time."""
    late: bool = False
    left_some: bool = False
    """Messages behind it are still held, so another pass must follow."""


@dataclass(slots=True)
class _Progress:
    unanswered: int = 0
    failed: int = 0
    """The id of the furthest message that has failed."""
    tried_to: int = 0
    """The same, but it does not start again with each pass."""
    sent_to: int = 0
    """The broker has every held message up to this id. They stay held until a primary host confirms them."""
    detours: int = 0
    """Tries past the oldest message. They take turns: the one after `failed`, and the newest."""
    missed_some: bool = False
    """A message was held without a try, behind the place that the passes had reached."""
    all_sent: bool = False
    """They are only held still because a primary host has not confirmed them."""


class HeldMessages:
    """A stream is retried from its oldest message, so that it stays in order.

    But that message alone may be at fault. So when it fails while the broker takes others, the next try is
    a later one or the newest. Once a message has been overtaken, each try goes on from the last failure.
    """

    def __init__(
        self,
        journal: Journal,
        cursor: Cursor,
        retries: RetryQueue,
        format: Format,
        offered: Container[int],
        to_read: Wakeup,
    ) -> None:
        """`offered` has the ids that are on their way or unconfirmed."""
        self._journal = journal
        self._cursor = cursor
        self._retries = retries
        self._format = format
        self._offered = offered
        self._to_read = to_read
        self._streams: dict[Stream, _Progress] = {}
        self._passes: dict[Stream, _Pass] = {}

    def is_sending(self, device: str | None = None) -> bool:
        return any(device in (None, stream[0]) for stream in self._passes)

    def goes_first(self, stream: Stream) -> bool:
        """Whether a new message of the stream must wait behind the held ones."""
        if (held := self._cursor.held.get(stream)) is None or not self._format.keeps_order(stream):
            return False
        if (current := self._passes.get(stream)) and current.flowing:
            return held.ids.ends[-1] > current.offered
        return bool(self._unsent(stream)) and not self._is_overtaken(stream)

    def hold(self, entry: Entry, reason: str, *, tried: bool) -> None:
        stream, held = entry.stream, self._cursor.held.get(entry.stream)
        progress = self._streams.setdefault(stream, _Progress())
        if tried and not held:
            progress.failed = entry.id if self._format.keeps_order(stream) else 0
        elif not tried and held and progress.failed >= held.ids.ends[-1]:
            self._retries.has_untried(stream)
        progress.all_sent, progress.sent_to = False, min(progress.sent_to, entry.id - 1)
        if (current := self._passes.get(stream)) and entry.id <= current.read_to:
            current.left_some = True
        progress.missed_some |= not tried and entry.id <= max(
            progress.failed, current.read_to if current else 0
        )
        self._journal.cursors.hold(self._cursor, entry, reason)

    def restart(self) -> None:
        """Begin again with each stream's next pass, which offers all that is not on its way."""
        for stream in list(self._passes):
            self._end(stream)
        for progress in self._streams.values():
            progress.all_sent = False

    async def read(self, between: Callable[[], Awaitable[None]]) -> None:
        """Begin the passes that are due, and read on. There may be many, so others read `between` them."""
        held = self._cursor.held
        for stream in [each for each in self._streams if each not in held and each not in self._passes]:
            if not self._streams[stream].unanswered:
                del self._streams[stream]
        for stream in held:
            progress = self._streams.setdefault(stream, _Progress())
            is_busy = stream in self._passes or progress.unanswered or progress.all_sent
            if not (is_busy or self._format.why_paused(stream, True)):
                self._passes[stream] = self._begin(stream, progress)
        for stream in [each for each in self._passes if self._format.why_paused(each, True)]:
            self._end(stream)
        for stream, current in list(self._passes.items()):
            if not current.ready and self._passes.get(stream) is current:
                if await self._read_on(stream, current):
                    self._to_read.now()
                await between()

    def next_stream(self) -> Stream | None:
        """One that has a message to offer now."""
        for stream, current in self._passes.items():
            may_go = current.ready and (current.flowing or not self._streams[stream].unanswered)
            if may_go and not self._format.why_paused(stream, True):
                return stream
        return None

    def take(self, stream: Stream) -> Offer:
        current = self._passes[stream] = self._passes.pop(stream)  # so that the streams take turns
        after, entry = current.ready.popleft()
        if not current.ready:
            self._to_read.now()
        held = self._cursor.held.get(stream)
        is_oldest = not (current.began_at or current.flowing or self._is_overtaken(stream))
        current.offered = entry.id
        self._streams[stream].unanswered += 1
        return Offer(
            entry, after, True, True, is_oldest and held is not None and held.ids.ends[-1] > entry.id
        )

    def done(self, offer: Offer, outcome: Outcome) -> None:
        stream, number = offer.entry.stream, offer.entry.id
        progress, current = self._streams[stream], self._passes.get(stream)
        progress.unanswered -= 1
        if outcome is not Outcome.DELIVERED:
            progress.sent_to = min(progress.sent_to, offer.after)
        elif not self._unsent(stream).touches(0, offer.after):
            progress.sent_to = max(progress.sent_to, number)
        if outcome is Outcome.HELD and not (current and current.newest_only):
            progress.failed = max(progress.failed, number)
            if progress.tried_to < number < self._cursor.delivered.get(stream, 0):
                self._retries.has_untried(stream)
            progress.tried_to = max(progress.tried_to, number)
        if current is None:
            return
        if outcome is Outcome.DELIVERED:
            current.flowing = True
            current.late |= number < self._cursor.delivered.get(stream, 0)
        elif outcome is Outcome.RETURNED:
            again = min(offer.after, current.ready[0][0] if current.ready else current.read_to)
            self._passes[stream] = _Pass(current.began_at, again, current.newest_only, late=current.late)
            self._passes[stream].left_some = current.left_some
            self._to_read.now()
        elif self._format.keeps_order(stream):
            self._end(stream)
        else:
            current.flowing = current.left_some = True

    def _unsent(self, stream: Stream) -> Ranges:
        held, progress = self._cursor.held.get(stream), self._streams.get(stream)
        return held.ids.within(progress.sent_to if progress else 0, LAST_ID) if held else Ranges()

    def _is_overtaken(self, stream: Stream) -> bool:
        return self._unsent(stream).touches(0, self._cursor.delivered.get(stream, 0))

    def _begin(self, stream: Stream, progress: _Progress) -> _Pass:
        last = self._cursor.held[stream].ids.ends[-1]
        if self._is_overtaken(stream) or not self._format.keeps_order(stream):
            return _Pass(progress.failed, progress.failed)
        if not self._retries.take_other_first(stream):
            if progress.failed >= last:
                progress.failed = 0
            return _Pass(0, 0)
        progress.detours += 1
        if progress.detours % 2:
            return _Pass(progress.failed, progress.failed)
        return _Pass(last - 1, last - 1, newest_only=True)

    async def _read_on(self, stream: Stream, current: _Pass) -> bool:
        """Return whether there is more to read at once."""
        held, progress = self._cursor.held.get(stream), self._streams[stream]
        left = held.ids.within(current.read_to, held.ids.ends[-1]).ends if held else None
        if not left:
            if progress.unanswered:
                return False
            self._end(stream)
            progress.all_sent = not (current.began_at or current.left_some)
            if not current.newest_only:
                if not progress.missed_some:
                    self._format.held_passed(stream)
                progress.failed, progress.missed_some = 0, False
            return bool(current.began_at)
        after = current.read_to = left[0]  # already, so that `hold` sees what falls behind it meanwhile
        entries, upto = await self._journal.read(after, left[-1], stream)
        if self._passes.get(stream) is not current:
            return True
        current.read_to, cursor = upto, self._cursor
        for entry in entries:
            # Joined spans can cover a message that is still waiting.
            if not (entry.id in cursor.done and cursor.holds(entry.id, stream)):
                self._journal.cursors.release(cursor, stream, after, entry.id)
            elif entry.id not in self._offered:
                current.ready.append((after, entry))
            after = entry.id
        self._journal.cursors.release(cursor, stream, after, upto)
        return not current.ready

    def _end(self, stream: Stream) -> None:
        if (current := self._passes.pop(stream)).flowing or current.late:
            self._format.old_sent(stream, current.late)
