"""Getting parcels to a broker on one connection, whatever their kind and format."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from edge.outputs.delivery.message import Parcel, Refusal
from edge.outputs.delivery.pace import Window
from edge.outputs.delivery.refusals import Care, Finding, Sent
from edge.outputs.delivery.verdicts import TOO_FAST, Verdicts
from edge.outputs.mqtt.connection import Connection, ConnectionLost
from edge.outputs.mqtt.packet import Packet
from edge.state import OutputState
from edge.tasks import Wakeup
from topics.parts import TooLarge

_MOST_IN_FLIGHT = 100
_MOST_UNPROVEN = 256  # at QoS 0
_MOST_ABANDONED = 1000
_URGENT_BYTES = 16 * 1024  # that results may have in flight beyond the window
_ASK_AFTER = 1.0  # then a ping asks whether an unanswered message has been read at all
_BYTES_AT_ONCE = 128 * 1024  # then the loop gets a turn, since a replay can be long
_PACKETS_AT_ONCE = 128
_IGNORED = -1


class Source(Protocol):
    def urgent(self) -> Parcel | None:
        """What goes ahead of everything, even between the parts of another message."""

    def next(self) -> Parcel | None: ...


@dataclass(slots=True, eq=False)
class _Load:
    """A parcel on its way."""

    parcel: Parcel
    unsent: deque[Packet] = field(default_factory=deque)
    unanswered: int = 0
    refusal: Refusal | None = None
    too_large: bool = False


@dataclass(slots=True, eq=False)
class _Flight:
    """A packet on its way. Without `sent` it is only a mark, which is passed when all before it are."""

    load: _Load
    packet: Packet | None = None
    sent: Sent | None = None
    at: float = 0
    care: Care = Care.NONE
    acknowledged: bool = False
    """Whether it gets an answer of its own. If not, an answered ping behind it is the proof."""
    code: int | None = None
    read_at: float = math.inf
    """When a ping showed that the broker had read it."""


class Delivery:
    """Sends at the pace and in the sizes that the broker takes, and tells each parcel what became of it.

    Parcels hear in the order in which they were sent, apart from one that must be sent again. Nothing counts
    as delivered before the broker has acknowledged it, or has answered a ping that was sent after it.
    """

    def __init__(
        self,
        connection: Connection,
        source: Source,
        verdicts: Verdicts,
        wakeup: Wakeup,
        state: OutputState,
        max_message: int | None,
    ) -> None:
        self._connection = connection
        self._source = source
        self._verdicts = verdicts
        self._refusals = verdicts.refusals
        self._wakeup = wakeup
        self._state = state
        self._max_message = max_message or math.inf
        self._clock = asyncio.get_running_loop().time
        self._began = self._answered_at = self._clock()
        self._window = Window()
        self._flights: deque[_Flight] = deque()
        self._bytes = 0
        self._urgent: _Load | None = None
        self._repeats: deque[tuple[_Load, Packet]] = deque()
        self._loads: deque[_Load] = deque()
        self._unpinged: list[_Flight] = []
        self._unpinged_bytes = 0
        self._pings = 0
        self._witness: bool | None = None
        """False while the ping before a suspect is unanswered, and True from its answer on."""
        self._abandoned = 0
        self._last_room = 0

    @property
    def idle(self) -> bool:
        return not (self._flights or self._urgent or self._repeats or self._loads)

    async def run(self) -> None:
        self._refusals.reconnected()
        while self._connection.is_open:
            self._land()
            self._send_some()
            self._watch_deadline()
            await self._wakeup.wait()
            await asyncio.sleep(0)  # answers that came together are dealt with together
        await self._connection.watch()

    def ended(self, lost: ConnectionLost) -> bool:
        """Learn from how the connection ended. Return whether one message may have been the cause."""
        self._land()
        open_flights = [each for each in self._flights if each.sent and each.code is None]
        unanswered = [(each.sent, each.at) for each in open_flights if each.sent]
        lone = open_flights[0] if len(open_flights) == 1 else None
        witnessed = lone is not None and lone.care is Care.WITNESSED
        subscription = lone is not None and lone.packet is not None and lone.packet.payload is None
        return self._verdicts.lost(lost, unanswered, witnessed, self._clock() - self._began, subscription)

    async def say_last(self, packet: Packet) -> None:
        """After `run`: publish one more message, and wait until the broker has it."""
        if when := self._verdicts.rate.wait(self._clock()):
            await asyncio.sleep(when - self._clock())
        said = asyncio.Event()
        if not self._connection.send(packet, lambda _: said.set()):
            self._connection.ping(said.set)
        await said.wait()

    def _room(self, apart: str, packet: Packet) -> int:
        limit = min(self._connection.most_bytes, self._refusals.limit_for(packet.topic + apart) or math.inf)
        longer_length = (limit > 16_386) + (limit > 2_097_155)
        self._last_room = int(
            min(self._max_message, limit - self._connection.overhead(packet) - longer_length)
        )
        return self._last_room

    def _pack(self, load: _Load) -> _Load:
        parcel, load.too_large = load.parcel, False
        try:
            load.unsent = deque(parcel.pack(partial(self._room, parcel.apart)))
        except TooLarge as error:
            sent = Sent(parcel.topic + parcel.apart, parcel.key, error.size, parcel.device, parcel.again)
            load.refusal = self._verdicts.unsendable(sent, self._last_room)
        if not load.unsent:
            self._mark(load)
        return load

    def _send_some(self) -> None:
        budget = self._bytes + _BYTES_AT_ONCE
        for _ in range(_PACKETS_AT_ONCE):
            if self._bytes > budget:
                break
            if not self._send_one():
                self._ask_for_proof(soon=True)
                return
            self._ask_for_proof(soon=False)
        self._wakeup.now()

    def _send_one(self) -> bool:
        """Return whether there may be more to do at once."""
        if not self._connection.is_open or self._waits_for_the_last():
            return False
        if self._urgent is None and (parcel := self._source.urgent()):
            self._urgent = self._pack(_Load(parcel))
        if load := self._urgent:
            if load.unsent and not self._offer(load, load.unsent[0], load.unsent.popleft, _URGENT_BYTES):
                return False
            self._urgent = load if load.unsent else None
        elif self._repeats:
            return self._offer(*self._repeats[0], self._repeated, 0)
        elif self._loads:
            load = self._loads[0]
            if load.unsent and not self._offer(load, load.unsent[0], load.unsent.popleft, 0):
                return False
            if not load.unsent:
                self._loads.popleft()
        elif self._has_room(0) and self._may_publish() and (parcel := self._source.next()):
            self._loads.append(self._pack(_Load(parcel)))
        else:
            return False
        return True

    def _waits_for_the_last(self) -> bool:
        """A parcel may depend on the last one, as data does on its birth, so a refusal is told first."""
        last = self._flights[-1] if self._flights else None
        return last is not None and (
            last.care is not Care.NONE
            or (last.load.refusal is not None and last.load.parcel.seal is not None)
        )

    def _offer(self, load: _Load, packet: Packet, remove: Callable[[], object], extra_bytes: int) -> bool:
        """Send a packet or set it aside, and `remove` it from where it waits. False if it must wait on."""
        parcel, connection = load.parcel, self._connection
        size = connection.overhead(packet) + len(packet.payload or b"")
        sent = Sent(packet.topic + parcel.apart, parcel.key, size, parcel.device, parcel.again)
        if reason := self._refusals.bars(sent):
            remove()
            load.refusal = self._verdicts.refusal(sent, reason)
            self._mark(load)
            return True
        care = self._refusals.care_for(sent)
        if packet.payload is None and care is Care.NONE and "+" in packet.topic:
            care = Care.ALONE  # so that we do not say that we are online before commands can reach us
        if not (
            self._has_room(extra_bytes, packet) and self._may_publish() and self._is_clear_for(sent, care)
        ):
            return False
        remove()
        flight = _Flight(load, packet, sent, self._clock(), care)
        if packet.payload is not None:
            self._verdicts.rate.sent(flight.at)
            packet = packet._replace(payload=parcel.seal(packet.payload)) if parcel.seal else packet
        flight.acknowledged = connection.send(packet, partial(self._answered, flight))
        self._flights.append(flight)
        self._bytes += size
        load.unanswered += 1
        self._witness = None
        if not flight.acknowledged:
            self._unpinged.append(flight)
            self._unpinged_bytes += size
        return True

    def _repeated(self) -> None:
        self._repeats.popleft()[0].unanswered -= 1

    def _mark(self, load: _Load) -> None:
        """A refusal is told as soon as all before it is. An empty parcel asks for a proof of its own."""
        self._flights.append(flight := _Flight(load, at=self._clock(), code=0 if load.refusal else None))
        load.unanswered += 1
        if flight.code is None:
            self._unpinged.append(flight)
        self._wakeup.now()

    def _has_room(self, extra_bytes: int, packet: Packet | None = None) -> bool:
        connection, most = self._connection, _MOST_UNPROVEN
        if packet and packet.qos and connection.qos:
            most = _MOST_IN_FLIGHT + (extra_bytes > 0) * _MOST_IN_FLIGHT
            # In MQTT 5 a message that was never answered counts against the broker's limit for good.
            if connection.in_flight >= min(connection.most_in_flight, _MOST_IN_FLIGHT + self._abandoned):
                return False
        return len(self._flights) < most and self._bytes < self._window.size + extra_bytes

    def _may_publish(self) -> bool:
        if when := self._verdicts.rate.wait(self._clock()):
            self._wakeup.at(when)
        return when is None

    def _is_clear_for(self, sent: Sent, care: Care) -> bool:
        if care is Care.NONE:
            return True
        if self._flights:
            return False
        if care is Care.ALONE or self._witness:
            return True
        if self._clock() < (when := self._began + self._refusals.not_before(sent)):
            self._wakeup.at(when)
        elif self._witness is None:
            self._witness = False
            self._connection.ping(self._witnessed)
        return False

    def _witnessed(self) -> None:
        if self._witness is False:
            self._witness = True
        self._wakeup.now()

    def _ask_for_proof(self, *, soon: bool) -> None:
        """Several pings lie among a window's messages, so that answers keep coming on a slow uplink."""
        enough = self._unpinged_bytes > self._window.size / 4 or len(self._unpinged) > _MOST_UNPROVEN / 4
        if self._unpinged and (enough or (soon and not self._pings)):
            flights, self._unpinged, self._unpinged_bytes = self._unpinged, [], 0
            self._ping(flights)

    def _ping(self, flights: list[_Flight]) -> None:
        def answered() -> None:
            self._pings -= 1
            for flight in flights:
                flight.read_at = min(flight.read_at, self._clock())
                if not flight.acknowledged:
                    self._answered(flight, 0)
            self._wakeup.now()

        self._pings += 1
        self._connection.ping(answered)

    def _answered(self, flight: _Flight, code: int) -> None:
        self._answered_at = now = self._clock()
        if flight.code == _IGNORED:
            self._abandoned -= 1
            if now - flight.read_at > self._verdicts.patience:
                self._verdicts.answered_late()
        elif flight.code is None:
            flight.code = code
            if flight.sent:
                self._window.answered(flight.sent.size, now - flight.at)
                if code < 0x80:
                    self._verdicts.rate.taken(flight.at)
        self._wakeup.now()

    def _watch_deadline(self) -> None:
        """A message is ignored only if a ping behind it is answered. Until then it may be an outage."""
        if not self._flights or (oldest := self._flights[0]).code is not None or not oldest.acknowledged:
            return
        now = self._clock()
        if oldest.read_at == math.inf:
            if now < oldest.at + _ASK_AFTER:
                self._wakeup.at(oldest.at + _ASK_AFTER)
            elif not self._pings:
                self._ping([each for each in self._flights if each.acknowledged])
        elif now < (deadline := max(oldest.read_at, self._answered_at) + self._verdicts.patience):
            self._wakeup.at(deadline)
        else:
            for flight in self._flights:
                if flight.code is None and flight.read_at <= oldest.read_at:
                    flight.code = _IGNORED
                    self._abandoned += 1
            self._wakeup.now()

    def _land(self) -> None:
        """Deal with the answers, in the order of sending."""
        while self._flights and (code := self._flights[0].code) is not None:
            flight = self._flights.popleft()
            load, sent = flight.load, flight.sent
            if sent:
                self._bytes -= sent.size
                if 0 <= code < 0x80:
                    self._refusals.taken(sent)
                    if load.parcel.taken and flight.packet:
                        load.parcel.taken(flight.packet)
                elif self._not_taken(flight, sent, code):
                    continue
            load.unanswered -= 1
            if not (load.unanswered or load.unsent):
                self._finish(load)
        if self._abandoned >= min(_MOST_ABANDONED, max(1, self._connection.most_in_flight // 2)):
            self._connection.close(
                with_will=False, reason="we connect again to get rid of unanswered messages"
            )

    def _not_taken(self, flight: _Flight, sent: Sent, code: int) -> bool:
        """Return whether the packet is to be sent again as it is."""
        load, packet, verdicts = flight.load, flight.packet, self._verdicts
        assert packet is not None
        outcome: Refusal | Finding | None
        if packet.payload is None and code == _IGNORED:
            outcome = verdicts.unanswered_subscription(sent)
        elif packet.payload is not None and (code == _IGNORED or code in TOO_FAST):
            overtaken = any(
                each.sent and each.code is not None and 0 <= each.code < 0x80 for each in self._flights
            )
            alone = flight.care is not Care.NONE and self._refusals.knows(sent.topic)
            outcome = verdicts.put_off(
                sent, flight.at, None if code == _IGNORED else code, overtaken or alone
            )
            if outcome is Finding.UNSURE:
                later = (each.packet for each in self._flights if each.packet and each.packet.retain)
                is_old = packet.retain and any(each.topic == packet.topic for each in later)
                self._repeats.append((load, packet._replace(retain=False) if is_old else packet))
                return True
        else:
            outcome = verdicts.denied(sent, code, packet.payload is None)
        if isinstance(outcome, Refusal):
            load.refusal = outcome
        else:
            load.too_large = True
            load.unsent.clear()
        return False

    def _finish(self, load: _Load) -> None:
        if load.too_large and not load.refusal:
            self._loads.appendleft(self._pack(load))
        else:
            self._state.delivered += load.refusal is None and bool(load.parcel.topic)
            load.parcel.done(load.refusal)
