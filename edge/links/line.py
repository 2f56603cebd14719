"""One device's use of a link. Every frame of every driver passes through `Line`."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from edge.links.channel import Channel
from edge.links.errors import (
    BadReply,
    Disconnected,
    Expired,
    Interrupted,
    LinkDown,
    NoReply,
    NotForMe,
    ReadOnly,
    Refused,
    StillWorking,
    is_silence,
)
from edge.links.port import FrameLength
from edge.links.turn import Turn
from edge.tasks import first_of
from edge.unit_memory import UnitMemory

T = TypeVar("T")

DISK_HOLDS_LINK = 0.2
_BUSY_RETRIES = 3
_BUSY_PAUSE = 0.05
_INTERIM_REPLIES = 5
_ALONE = Turn()
_TWO_REPLIES = "more bytes came than one reply holds; is another master on the line?"


@dataclass(frozen=True, slots=True)
class Timing:
    timeout: float = 2.0
    quiet: float = 0.0
    """The silence to wait for after a timeout or a bad reply."""
    gap: float = 0.0
    """The least time from a reply, or from connecting, to the next request."""
    retries: int = 0
    """Further tries of a read that got no reply or a damaged one."""


class Line:
    """A line is read-only unless made otherwise, so polling cannot change a device even by a driver's fault.

    Each command gets a line of its own, whose counts then say what became of it.
    """

    def __init__(
        self,
        channel: Channel,
        timing: Timing,
        memory: UnitMemory | None = None,
        *,
        read_only: bool = True,
        deadline: float = math.inf,
        on_reply: Callable[[float], None] | None = None,
        turn: Turn = _ALONE,
    ) -> None:
        self.channel = channel
        self.turn = turn
        self.memory = memory or UnitMemory()
        """Of the unit at the other end."""
        self.read_only = read_only
        """It can be set at any time, and holds back every changing frame that has not left."""
        self.is_clearing = False
        """Its write ends a pulse, so it must be made even if the disk cannot take a driver's note."""
        self.may_resend = True
        """Whether a changing frame may go again if the device says that it was too busy to act."""
        self.interrupt: asyncio.Event | None = None
        """Once it is set, no changing frame is sent, and others only if there is a change to look at.

        A frame that has been sent gets its reply.
        """
        self.confirmed = 0
        """Changing frames that the device confirmed."""
        self.unsure = 0
        """Changing frames that were sent, and neither confirmed nor plainly refused."""
        self._timing = timing
        self.deadline = deadline
        self._on_reply = on_reply
        self._clock = channel.clock

    async def ask(
        self,
        request: bytes,
        length: FrameLength,
        parse: Callable[[bytes], T],
        *,
        changes: bool = False,
        follow_up: bool = False,
        numbered: bool = False,
        before_send: Callable[[], object] | None = None,
    ) -> T:
        """Send a request and return its parsed reply.

        `parse` gets one whole frame, checks all that it echoes, and may raise BadReply, Refused, StillWorking
        or NotForMe. A frame that `changes` the device is sent again only if the device said that it was
        too busy to act. A `follow_up` continues an exchange, so it is never sent again or on a new
        connection. If replies are `numbered`, `parse` can tell ours from any other, so further frames before
        or behind it do no harm. Each further try is a new turn. `before_send` is called at each try,
        when no other work can come before the frame any more, and may raise DeviceError to hold it back.
        """
        busy, lost = (0, 0) if follow_up else (_BUSY_RETRIES, 0 if changes else self._timing.retries)
        while True:
            try:
                return await self._exchange(request, length, parse, changes, follow_up, numbered, before_send)
            except Refused as refusal:
                if not (refusal.busy and busy) or (changes and (refusal.uncertain or not self.may_resend)):
                    raise
                busy -= 1
                await self.pause(_BUSY_PAUSE)
            except (NoReply, BadReply) as error:
                if isinstance(error, Disconnected) and error.stale and not (changes or follow_up):
                    continue  # on a new connection, which cannot be stale
                if not lost:
                    raise
                lost -= 1

    def afresh(self) -> "Line":
        """To the same device with the same rights, with nothing counted yet, and with no `interrupt`."""
        return Line(
            self.channel,
            self._timing,
            self.memory,
            read_only=self.read_only,
            on_reply=self._on_reply,
            turn=self.turn,
        )

    async def pause(self, seconds: float) -> None:
        """Others may use the link meanwhile."""
        self.turn.release()
        await asyncio.sleep(seconds)

    @contextmanager
    def waiting_for_the_disk(self) -> Iterator[None]:
        """Keeps the link for a moment, since getting it back can take a dead neighbour's timeout."""
        release = asyncio.get_running_loop().call_later(DISK_HOLDS_LINK, self.turn.release)
        try:
            yield
        finally:
            release.cancel()

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For changing frames that are no part of the command, and so must not affect its result."""
        counts = self.confirmed, self.unsure
        try:
            yield
        finally:
            self.confirmed, self.unsure = counts

    def check_may_change(self) -> None:
        """Raise whatever would hold back a changing frame now."""
        self._raise_if_interrupted()
        self._check_change()

    def _raise_if_interrupted(self) -> None:
        if self.interrupt and self.interrupt.is_set():
            raise Interrupted("the command was interrupted")

    async def tell(self, request: bytes) -> None:
        """Send a request that has no reply and changes nothing."""
        await self._wait_for_link()
        deadline = self.channel.send(request, self._timing.timeout)
        if self.channel.link.echo:
            await self.channel.skip_echo(deadline)

    async def _wait_for_link(self, changes: bool = False, numbered: bool = False) -> None:
        """The wait for silence can be long, so more urgent work that comes during it still goes first."""
        timing, turn = self._timing, self.turn
        while True:
            await turn.take()
            began = self._clock()
            try:
                await self.channel.ready(timing.timeout, timing.quiet, timing.gap, changes, numbered)
            except LinkDown as error:
                turn.unanswered(self._clock() - began, error)
                raise
            if turn.may_send():
                return

    def _check_change(self) -> None:
        if self.read_only:
            raise ReadOnly("this would change the device, and changes are switched off")
        if self._clock() > self.deadline and not (self.confirmed or self.unsure):
            raise Expired("the command expired while it waited for the link")

    async def _exchange(
        self,
        request: bytes,
        length: FrameLength,
        parse: Callable[[bytes], T],
        changes: bool,
        follow_up: bool,
        numbered: bool,
        before_send: Callable[[], object] | None,
    ) -> T:
        channel, timing, turn = self.channel, self._timing, self.turn
        if changes:
            self._check_change()
        interrupt = self.interrupt
        if interrupt and not changes and (follow_up or self.confirmed or self.unsure):
            interrupt = None
        if follow_up and timing.gap:
            await asyncio.sleep(timing.gap)
        elif not follow_up and (timing.gap or not channel.is_ready() or channel.asked_at >= turn.safe_until):
            ready = self._wait_for_link(changes, numbered)
            await (first_of(interrupt.wait(), ready) if interrupt else ready)
        if interrupt:
            self._raise_if_interrupted()
        if changes:
            self._check_change()
        if before_send:
            before_send()
        self.unsure += changes
        began = self._clock()
        try:
            deadline = channel.send(request, timing.timeout, at_once=changes)
            if channel.link.echo:
                await channel.skip_echo(deadline)
            try:
                answer = parse(await channel.receive(length, deadline))
            except (StillWorking, NotForMe) as other:
                answer = await self._later_reply(other, length, parse, deadline)
            if not (numbered or channel.has_nothing_more()):
                raise BadReply(_TWO_REPLIES)
        except Refused as refusal:
            if not (numbered or channel.has_nothing_more()):
                await channel.upset(timing.quiet)
                self._failed(began, doubled := BadReply(_TWO_REPLIES))
                raise doubled from None
            self.unsure -= changes and not refusal.uncertain
            self._failed(began, refusal)
            raise
        except BaseException as error:  # a driver's fault or a cancellation leaves the link out of step too
            await channel.upset(timing.quiet)
            if isinstance(error, Exception) and not (isinstance(error, Disconnected) and error.stale):
                self._failed(began, error)
            raise
        self.unsure -= changes
        self.confirmed += changes
        seconds = self._clock() - began
        turn.answered(seconds + timing.gap)
        if self._on_reply:
            self._on_reply(seconds)
        return answer

    def _failed(self, began: float, error: Exception) -> None:
        seconds = self._clock() - began + self._timing.gap
        if is_silence(error):
            self.turn.unanswered(seconds + (0 if isinstance(error, Refused) else self._timing.quiet), error)
        else:
            self.turn.answered(seconds)

    async def _later_reply(
        self,
        other: StillWorking | NotForMe,
        length: FrameLength,
        parse: Callable[[bytes], T],
        deadline: float,
    ) -> T:
        """The first frame that came was not the answer."""
        interim, foreign = 0, None
        while True:
            if isinstance(other, NotForMe):
                foreign = other
                if self._clock() > deadline:
                    raise NoReply(f"no reply, only {foreign}") from None
            elif (interim := interim + 1) < _INTERIM_REPLIES:
                deadline = self._clock() + self._timing.timeout
            else:
                raise NoReply("the device keeps saying that it is still working") from None
            try:
                return parse(await self.channel.receive(length, deadline))
            except (StillWorking, NotForMe) as another:
                other = another
            except NoReply as silence:
                if foreign is None or isinstance(silence, Disconnected):
                    raise
                raise NoReply(f"no reply, only {foreign}") from None
