"""The packets that are on their way on one connection, and what the broker says of each.

Nothing counts as taken before the broker has acknowledged it, or has answered a ping that was sent after it.
"""

import asyncio
import math
from collections import deque
from dataclasses import dataclass
from functools import partial

from edge.outputs.delivery.failures import Failures
from edge.outputs.delivery.message import Attempt
from edge.outputs.delivery.pace import Window
from edge.outputs.mqtt.connection import Connection
from edge.outputs.mqtt.packet import Packet
from edge.tasks import Wakeup

_MOST_IN_FLIGHT = 100
_MOST_UNPROVEN = 256  # at QoS 0
_MOST_IGNORED = 1000
_URGENT_BYTES = 16 * 1024  # that results may have in flight beyond the window
_ASK_AFTER = 1.0  # then a ping asks whether an unanswered message has been read at all


@dataclass(slots=True, eq=False)
class _Sent:
    attempt: Attempt
    size: int
    at: float
    gets_answer: bool = False
    """If not, an answered ping behind it is the proof."""
    read_at: float = math.inf
    """When a ping showed that the broker had read it."""


class Unanswered:
    def __init__(self, connection: Connection, failures: Failures, wakeup: Wakeup) -> None:
        self.answers: deque[tuple[Attempt, int | None]] = deque()
        """For the sender to take. The reason code is None for a packet that the broker has ignored."""
        self.bytes = 0
        self._just_answered = self._has_answered = self._is_over = False
        self._connection = connection
        self._failures = failures
        self._wakeup = wakeup
        self._clock = asyncio.get_running_loop().time
        self._window = Window()
        self._packets: dict[_Sent, None] = {}
        self._unpinged: list[_Sent] = []
        self._unpinged_bytes = 0
        self._pings = 0
        self._ignored = 0
        self._oldest_answered_at = 0.0

    @property
    def is_clogged(self) -> bool:
        """Whether ignored packets take up so many places that a new connection is needed."""
        return self._ignored >= min(_MOST_IGNORED, max(1, self._connection.most_in_flight // 2))

    def has_room(self, packet: Packet | None = None, *, urgent: bool = False) -> bool:
        connection, most = self._connection, _MOST_UNPROVEN
        if packet and packet.qos and connection.qos:
            most = _MOST_IN_FLIGHT * (1 + urgent)
            # In MQTT 5 a message that was never answered counts against the broker's limit for good.
            if connection.in_flight >= min(connection.most_in_flight, most + self._ignored):
                return False
        return len(self._packets) < most and self.bytes < self._window.size + _URGENT_BYTES * urgent

    def send(self, attempt: Attempt, packet: Packet, size: int) -> None:
        self._packets[sent := _Sent(attempt, size, self._clock())] = None
        self.bytes += size
        sent.gets_answer = self._connection.send(packet, partial(self._answered, sent))
        if not sent.gets_answer:
            self._unpinged.append(sent)
            self._unpinged_bytes += size

    def await_ping(self, attempt: Attempt) -> None:
        self._packets[sent := _Sent(attempt, 0, self._clock())] = None
        self._unpinged.append(sent)

    def ask_for_proof(self, *, soon: bool) -> None:
        """Several pings lie among a window's messages, so that answers keep coming on a slow uplink."""
        if not self._unpinged:
            return
        enough = self._unpinged_bytes > self._window.size / 4 or len(self._unpinged) > _MOST_UNPROVEN / 4
        if enough or (soon and not self._pings):
            self._ping(self._unpinged)
            self._unpinged, self._unpinged_bytes = [], 0

    def is_path_alive(self) -> bool:
        """Whether the broker has answered this very moment. If not, it is asked, and the sender is woken."""
        if not (self._just_answered or self._pings):
            self._ping([])
        return self._just_answered

    def watch(self) -> None:
        """A packet is ignored only if a ping behind it is answered. Until then it may be an outage."""
        self._just_answered = False
        if (oldest := next(iter(self._packets), None)) is None or not oldest.gets_answer:
            return
        now = self._clock()
        if oldest.read_at == math.inf:
            if now < oldest.at + _ASK_AFTER:
                self._wakeup.at(oldest.at + _ASK_AFTER)
            elif not self._pings:
                self._ping([each for each in self._packets if each.gets_answer])
        elif now < (
            deadline := max(oldest.read_at, self._oldest_answered_at) + self._failures.patience.seconds
        ):
            self._wakeup.at(deadline)
        else:
            for sent in [each for each in self._packets if each.read_at <= oldest.read_at]:
                self._ignored += 1
                self._remove(sent, None)
            if self.is_clogged and not self._has_answered:
                self._failures.patience.double()

    def clear(self) -> None:
        """Whatever the broker still says is no longer heard."""
        self._packets.clear()
        self._is_over = True

    def _ping(self, packets: list[_Sent]) -> None:
        def answered() -> None:
            self._pings, self._just_answered = self._pings - 1, True
            for sent in packets:
                sent.read_at = min(sent.read_at, self._clock())
                if not sent.gets_answer:
                    self._answered(sent, 0)
            self._wakeup.now()

        self._pings += 1
        self._connection.ping(answered)

    def _answered(self, sent: _Sent, code: int) -> None:
        if self._is_over:
            return
        now = self._clock()
        if (sent.read_at < now or not self._has_answered) and not sent.attempt.subscribes:
            self._has_answered = True
            self._failures.patience.took(max(0, now - sent.read_at))
        if sent not in self._packets:  # what we took for ignored was only slow
            self._ignored -= 1
            self._failures.rate.forget(sent.attempt.message.stream[0])
            return
        if sent.read_at < now and sent is next(iter(self._packets)):
            self._oldest_answered_at = now
        self._just_answered = True
        if sent.size:
            self._window.answered(sent.size, now - sent.at)
            if code < 0x80 and not sent.attempt.subscribes:
                self._failures.rate.taken(sent.attempt.message.stream[0], sent.at)
        self._remove(sent, code)

    def _remove(self, sent: _Sent, code: int | None) -> None:
        del self._packets[sent]
        self.bytes -= sent.size
        self.answers.append((sent.attempt, code))
        self._wakeup.now()
