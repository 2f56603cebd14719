"""Sending messages on one connection, whatever their kind and format."""

import asyncio
import math
from collections import deque
from functools import partial
from typing import Protocol

from edge.outputs.delivery.failures import Failures
from edge.outputs.delivery.message import Attempt, Message, Outcome
from edge.outputs.delivery.unanswered import Unanswered
from edge.outputs.mqtt.connection import Connection, ConnectionLost
from edge.outputs.mqtt.packet import Packet
from edge.state import OutputState
from edge.tasks import Wakeup
from topics.parts import TooLarge

MOST_AHEAD = 20
"""How many answers to commands may go ahead of data that is waiting. After that they take turns with it."""

_BYTES_AT_ONCE = 128 * 1024  # then the loop gets a turn, since a replay can be long
_PACKETS_AT_ONCE = 128


class Source(Protocol):
    def urgent(self) -> Message | None:
        """What goes ahead of the rest, even between the parts of another message."""

    def next(self) -> Message | None: ...


class Sender:
    """Sends at the pace and in the sizes that the broker takes, and tells each message its outcome.

    It keeps nothing for another try or another connection. What fails goes back to where it came from.
    """

    def __init__(
        self,
        connection: Connection,
        source: Source,
        failures: Failures,
        wakeup: Wakeup,
        state: OutputState,
        max_message: int | None,
    ) -> None:
        self.published = 0
        """How many messages the broker has taken on this connection."""
        self._connection = connection
        self._source = source
        self._failures = failures
        self._wakeup = wakeup
        self._state = state
        self._max_message = max_message or math.inf
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._unanswered = Unanswered(connection, failures, wakeup)
        self._attempts: dict[Attempt, None] = {}
        """All that have been taken from the source and have no outcome yet."""
        self._narrow: list[Attempt] = []
        """Those with unanswered packets whose window has a limit."""
        self._flying = 0
        self._urgent: Attempt | None = None
        self._current: Attempt | None = None
        self._ahead = 0

    @property
    def idle(self) -> bool:
        return not self._attempts

    @property
    def is_clogged(self) -> bool:
        return self._unanswered.is_clogged

    async def run(self) -> None:
        """Return when a new connection is needed. Raises ConnectionLost."""
        while self._connection.is_open:
            self._take_answers()
            if self.is_clogged:
                return
            self._send_some()
            self._unanswered.watch()
            await self._wakeup.wait()
            await asyncio.sleep(0)  # answers that came together are dealt with together
        await self._connection.watch()

    def close(self, lost: ConnectionLost | None = None) -> bool:
        """Give back all that is left. Return whether a message may be why the connection was `lost`."""
        self._take_answers()
        sent = [each for each in self._attempts if each.unanswered and each.size]
        suspected = lost is not None and self._failures.lost(lost, sent, self._clock() - self._began)
        for attempt in list(self._attempts):
            if attempt.outcome is Outcome.DELIVERED:
                attempt.outcome = Outcome.RETURNED
            self._finish(attempt)
        self._unanswered.clear()
        return suspected

    async def say_last(self, packet: Packet) -> None:
        """After `run`: publish one more message, and wait until the broker has it."""
        if when := self._failures.rate.shared.wait(self._clock()):
            await asyncio.sleep(when - self._clock())
        said = asyncio.Event()
        if not self._connection.send(packet, lambda _: said.set()):
            self._connection.ping(said.set)
        await said.wait()

    def _send_some(self) -> None:
        budget = self._unanswered.bytes + _BYTES_AT_ONCE
        for _ in range(_PACKETS_AT_ONCE):
            if self._unanswered.bytes > budget:
                break
            if not self._send_one():
                self._unanswered.ask_for_proof(soon=True)
                return
            self._unanswered.ask_for_proof(soon=False)
        self._wakeup.now()

    def _send_one(self) -> bool:
        """Return whether there may be more to do at once."""
        if not self._connection.is_open:
            return False
        if when := self._failures.rate.shared.wait(self._clock()):
            self._wakeup.at(when)
            return False
        if self._narrow and self._flying >= min(each.window for each in self._narrow):
            started = [each for each in (self._urgent, self._current) if each and each.unanswered]
            return bool(started) and self._send(started[0])
        if self._urgent is None and (message := self._source.urgent()):
            self._urgent = self._begin(message)
            return True
        yields = self._ahead >= MOST_AHEAD
        if self._current is None and (yields if self._urgent else self._unanswered.has_room()):
            if message := self._source.next():
                self._current = self._begin(message)
                return True
            self._ahead, yields = 0, False
        attempt = self._current if yields or not self._urgent else self._urgent
        return attempt is not None and self._send(attempt)

    def _begin(self, message: Message) -> Attempt | None:
        """Return the attempt if it has packets to send."""
        self._attempts[attempt := Attempt(message)] = None
        learnt = self._failures.size.limit_for(message.stream)
        try:
            try:
                attempt.limit = min(learnt, self._connection.most_bytes)
                packets = message.pack(partial(self._room, attempt.limit))
            except TooLarge:  # a learnt limit is only a guess, so the broker may take it all the same
                packets = message.pack(partial(self._room, self._connection.most_bytes))
        except TooLarge as error:
            attempt.size = error.size
            room = self._room(self._connection.most_bytes, Packet(message.topic))
            attempt.outcome = self._failures.unsendable(attempt, room)
            self._finish(attempt)
            return None
        if not packets:
            attempt.unanswered = 1
            self._unanswered.await_ping(attempt)
            return None
        attempt.unsent, attempt.divided = deque(packets), len(packets) > 1
        return attempt

    def _room(self, limit: float, packet: Packet) -> int:
        longer_length = (limit > 16_386) + (limit > 2_097_155)
        return int(min(self._max_message, limit - self._connection.overhead(packet) - longer_length))

    def _send(self, attempt: Attempt) -> bool:
        """Send its next packet. Return False if that must wait."""
        message, packet, failures = attempt.message, attempt.unsent[0], self._failures
        size = self._connection.overhead(packet) + len(packet.payload or b"")
        if not attempt.size:
            if failures.retries.why_barred(message.stream, message.held):
                attempt.outcome = Outcome.HELD
                self._finish(attempt)
                return True
            attempt.window = failures.retries.window(message)
            # A suspect follows an answer at once, so that it is not blamed for an earlier outage.
            if attempt.window == 1 and (self._flying or not self._unanswered.is_path_alive()):
                return False
            if message.alone or (attempt is self._current and failures.size.goes_alone(message.stream, size)):
                attempt.window = 1
        is_urgent, others = attempt is self._urgent, self._flying - bool(attempt.unanswered)
        if others >= attempt.window or not self._unanswered.has_room(packet, urgent=is_urgent):
            return False
        now = self._clock()
        if not attempt.unanswered:
            attempt.sent_at, self._flying = now, self._flying + 1
            if attempt.window < math.inf:
                self._narrow.append(attempt)
        attempt.unsent.popleft()
        attempt.unanswered, attempt.size = attempt.unanswered + 1, max(attempt.size, size)
        if packet.payload is None:
            attempt.subscribes = True
        else:
            failures.rate.sent(message.stream[0], now)
            self._ahead = self._ahead + 1 if is_urgent else max(0, self._ahead - 1)
            packet = packet._replace(payload=message.seal(packet.payload)) if message.seal else packet
        self._unanswered.send(attempt, packet, size)
        if not attempt.unsent:
            self._release(attempt)
        return True

    def _take_answers(self) -> None:
        answers = self._unanswered.answers
        while answers:
            attempt, code = answers.popleft()
            attempt.unanswered -= 1
            if (code is None or code >= 0x80) and attempt.outcome is Outcome.DELIVERED:
                attempt.outcome = self._failures.refused(attempt, code)
                attempt.unsent.clear()
                self._release(attempt)
            if attempt.unanswered:
                continue
            self._flying -= attempt.size > 0
            if attempt.window < math.inf:
                self._narrow.remove(attempt)
            if not attempt.unsent:
                self._finish(attempt)

    def _release(self, attempt: Attempt) -> None:
        if attempt is self._urgent:
            self._urgent = None
        elif attempt is self._current:
            self._current = None

    def _finish(self, attempt: Attempt) -> None:
        self._release(attempt)
        del self._attempts[attempt]
        if attempt.outcome is Outcome.DELIVERED and attempt.size:
            self._failures.delivered(attempt)
            self._state.delivered += attempt.message.counted
            self.published += not attempt.subscribes
        attempt.message.done(attempt.outcome)
