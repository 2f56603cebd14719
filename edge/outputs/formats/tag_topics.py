"""The JSON topics, with one retained topic for each tag in place of `data` and `latest`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import heappop, heappush
from itertools import count

import orjson

from edge.outputs.delivery.held import Offer
from edge.outputs.delivery.message import Message, Outcome, Room
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.formats.json_topics import JsonPublisher
from edge.outputs.formats.notes import HELD_TOPICS
from edge.outputs.formats.publisher import Context
from edge.outputs.mqtt.connection import Connection
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.state import DeviceState
from edge.storage.journal.entries import Stream
from edge.units import now_ms
from topics import messages
from topics.parts import TooLarge

_MOST_REMEMBERED = 100_000
_SMALL = 128  # bytes that any limit leaves room for, beside a topic


@dataclass(slots=True, eq=False)
class _Scan:
    """A data message whose values are on their way."""

    offer: Offer
    left: int = 0
    last_place: int = 0
    """That of the value whose delivery counts as the message's."""
    held: list[str] = field(default_factory=list)
    """The topics that have not taken their values."""


_Value = tuple[int, _Scan, Stream, bytes]
"""It begins with its place in line, which it keeps if it comes back."""


class TagsPublisher(JsonPublisher):
    """Each tag is a stream of its own. A data message is held if any of its values is, for those alone.

    Newer values then overtake it, or one refused tag would stop its device. A device with no such value has
    its messages held whole and in order, if it must step aside.
    """

    needs_every_value = True
    retained_kinds = ("meta", "state")

    def __init__(self, output: Output, context: Context) -> None:
        super().__init__(output, context)
        self._unsent: list[_Value] = []
        self._places = count()
        self._newest: dict[str, tuple[int, Stream, bytes]] = {}
        """For each topic: the newest message that it has been offered a value of, and that value."""
        self._outdated: dict[str, None] = {}
        """Topics whose last message was not retained, because it was old or came too early."""
        self._was_held: set[str] = set()
        """Topics that have had a value held. It may be their newest, and a full journal may drop it."""
        self._repeats: Outbox[Stream] = Outbox(context.retries, context.wakeup, lambda stream: stream)
        self._at_doubt: list[DeviceState] = []
        stored = self._journal.notes.get_json(HELD_TOPICS + output.name) or {}
        if self._topics.prefix not in stored:
            self._journal.notes.set(HELD_TOPICS + output.name, None)
        self._held_topics: dict[str, list[str]] = stored.get(self._topics.prefix, {})
        """For each device with held data: the topics that may be waiting for it. Unknown means all."""
        self._held_at_start = {stream: held.ids.ends[-1] for stream, held in self.backlog.cursor.held.items()}
        """Up to these ids, the broker may have newer values than the held ones, which we do not know of."""
        self._still_held: dict[str, dict[str, None]] = {}
        self._held_of_message: dict[int, tuple[str, ...]] = {}

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        super().prepare(output, state, read_only)
        cls._tag_topics(output, state)

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        super().begin(connection, resumed=resumed)
        for _, stream, _ in self._newest.values():  # the broker may have lost what it retained
            self._repeats.add(stream)

    def tick(self) -> None:
        for topic in self._outdated:
            if topic in self._newest:
                self._repeats.add(self._newest[topic][1])
        if self._outdated.keys() - self._newest.keys():
            self._doubt_the_present()
        self._outdated.clear()
        super().tick()
        for device in self._held_topics | self._still_held:
            if (device, "data") not in self.backlog.cursor.held:
                self._still_held.pop(device, None)
                self._set_held_topics(device, [])

    @property
    def drained(self) -> bool:
        return super().drained and not (self._repeats.busy or self._outdated)

    def why_paused(self, stream: Stream, held: bool) -> str | None:
        if stream[1] != "data":
            return super().why_paused(stream, held)
        if (reason := self._retries.why_aside(stream[0])) and (held or self.keeps_order(stream)):
            return reason
        reason = None
        for topic in self._held_topics.get(stream[0], ()) if held else ():
            if not (reason := self._retries.why_paused((stream[0], topic), True)):
                break
        return reason

    def keeps_order(self, stream: Stream) -> bool:
        return stream[1] != "data" or not (stream[0] in self._held_topics or stream[0] in self._still_held)

    def old_sent(self, stream: Stream, late: bool) -> None:
        pass

    def held_passed(self, stream: Stream) -> None:
        if stream[1] == "data":
            self._set_held_topics(stream[0], list(self._still_held.pop(stream[0], ())))

    @staticmethod
    def _tag_topics(output: Output, state: DeviceState) -> Mapping[str, str]:
        topics, name = output.topics, state.device.name
        if (key := ("tags", topics.prefix)) not in state.derived:
            state.derived[key] = {tag: topics.of_tag(name, tag) for tag in state.device.tags}
        found: Mapping[str, str] = state.derived[key]
        return found

    def _owned_topics(self, state: DeviceState) -> Iterable[str]:
        return (*super()._owned_topics(state), *self._tag_topics(self._output, state).values())

    def _devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        super()._devices_changed(before)
        for name, old in before.items():
            if (new := self.devices.get(name)) is not old:
                for tag, topic in self._tag_topics(self._output, old).items():
                    if not (new and tag in new.device.tags):
                        self._newest.pop(topic, None)
                        self._was_held.discard(topic)
                        self._repeats.discard((name, topic))

    def _doubt_the_present(self) -> None:
        """The values are noted now, because later ones must not overtake the changes that lead to them."""
        super()._doubt_the_present()
        self._at_doubt = [
            replace(each, values=dict(each.values), errors=dict(each.errors), read_at=dict(each.read_at))
            for each in self.devices.values()
        ]

    def _show_the_present(self, passed: int) -> None:
        states, self._at_doubt = self._at_doubt, []
        for state in states:
            if not (now := self.devices.get(name := state.device.name)) or now.device is not state.device:
                continue
            topics, lost_at = self._tag_topics(self._output, now), state.last_error and state.last_error[0]
            for tag, value in state.values.items():
                newest = self._newest.get(topic := topics[tag])
                if newest and newest[0] > passed:
                    continue
                if newest is None or orjson.loads(newest[2])["value"] != value:
                    ts = (lost_at if value is None else None) or state.time_of(tag) or now_ms()
                    payload = messages.tag(ts, value, state.errors.get(tag))
                    self._newest[topic] = (passed, (name, topic), payload)
                elif topic not in self._was_held:
                    continue
                self._was_held.discard(topic)
                self._repeats.add((name, topic))

    def _next_data(self) -> Message | None:
        """Repeats go last, so that none overtakes its original."""
        return self._next_value() or self._repeat()

    def _repeat(self) -> Message | None:
        """A topic's present value once more, because the broker may not have retained it."""
        while taken := self._repeats.take():
            stream, held = taken
            if not self._retained.is_early(topic := stream[1]):
                pack = partial(_pack, Packet(topic, self._newest[topic][2], True))
                return Message(stream, topic, pack, partial(self._repeated, stream), held=held)
            self._repeats.done(stream, Outcome.DELIVERED)
            self._outdated[topic] = None
        return None

    def _repeated(self, stream: Stream, outcome: Outcome) -> None:
        self._repeats.done(stream, outcome)

    def _next_value(self) -> Message | None:
        while True:
            if self._unsent:
                place, scan, stream, payload = value = heappop(self._unsent)
                if self._must_wait(stream, offer := scan.offer):
                    self._value_done(value, False, Outcome.HELD)
                    continue
                # An old value must neither replace a newer one, nor bring back the topic of a removed tag.
                is_newest = self._newest.get(stream[1], (0,))[0] == offer.entry.id
                retain = is_newest and not self._retained.is_early(stream[1])
                pack = partial(_pack, Packet(stream[1], payload, retain))
                done, is_last = partial(self._value_done, value, retain), place == scan.last_place
                return Message(stream, stream[1], pack, done, offer.entry.id, offer.held, counted=is_last)
            if (taken := self.backlog.take()) is None:
                return None
            if taken.entry.kind != "data":
                return self._message(taken)
            self._divide(taken)

    def _must_wait(self, stream: Stream, offer: Offer) -> bool:
        if self._retries.why_barred(stream, offer.held):
            return True
        return bool(self._retries.why_aside(stream[0])) and not self.keeps_order(offer.entry.stream)

    def _divide(self, offer: Offer) -> None:
        entry, message = offer.entry, orjson.loads(offer.entry.payload)
        state, errors, scan = self.devices.get(entry.device), message.get("errors", {}), _Scan(offer)
        topics, wanted = self._tag_topics(self._output, state) if state else {}, None
        if offer.held:
            wanted = set(self._held_of_message.get(entry.id) or self._held_topics.get(entry.device) or ())
        is_in_turn = not offer.held or entry.id > self._held_at_start.get(entry.stream, 0)
        for tag, value in message["values"].items():
            topic = topics.get(tag) or self._topics.of_tag(entry.device, tag)
            if wanted and topic not in wanted:
                continue
            stream, payload = (entry.device, topic), messages.tag(entry.ts, value, errors.get(tag))
            newest = self._newest.get(topic)
            if tag in topics and (entry.id > newest[0] if newest else is_in_turn):
                self._newest[topic] = (entry.id, stream, payload)
                self._repeats.discard(stream)
                self._outdated.pop(topic, None)
            scan.last_place = next(self._places)
            heappush(self._unsent, (scan.last_place, scan, stream, payload))
        scan.left = len(self._unsent)
        if offer.paced:
            self.backlog.charge(scan.left)
        if not scan.left:
            self._scan_done(scan)

    def _value_done(self, value: _Value, retained: bool, outcome: Outcome) -> None:
        _, scan, (_, topic), _ = value
        if outcome is Outcome.RETURNED:
            heappush(self._unsent, value)
            return
        if outcome is Outcome.HELD:
            scan.held.append(topic)
            self._was_held.add(topic)
        else:
            self.backlog.delivered += 1
            if not retained:
                self._outdated[topic] = None
        scan.left -= 1
        if not scan.left:
            self._scan_done(scan)

    def _scan_done(self, scan: _Scan) -> None:
        entry = scan.offer.entry
        if not scan.held:
            self._held_of_message.pop(entry.id, None)
            self.backlog.done(scan.offer, Outcome.DELIVERED)
            return
        if len(self._held_of_message) >= _MOST_REMEMBERED:
            self._held_of_message.clear()
        self._held_of_message[entry.id] = tuple(scan.held)
        self._still_held.setdefault(entry.device, {}).update(dict.fromkeys(scan.held))
        known = self._held_topics.get(entry.device)
        if known or entry.stream not in self.backlog.cursor.held:
            self._set_held_topics(entry.device, list(dict.fromkeys([*(known or ()), *scan.held])))
        self.backlog.done(scan.offer, Outcome.HELD, self._retries.reason((entry.device, scan.held[0])))
        if not self.backlog.cursor.holds(entry.id, entry.stream):  # a full journal dropped it on its way
            self._outdated.update(dict.fromkeys(scan.held))

    def _set_held_topics(self, device: str, topics: list[str]) -> None:
        """They are stored, so that after a restart no other tag gets its old values again."""
        if topics != self._held_topics.get(device, []):
            self._held_topics = {
                key: each for key, each in (self._held_topics | {device: topics}).items() if each
            }
            self._journal.notes.set_json(
                HELD_TOPICS + self._output.name,
                self._held_topics and {self._topics.prefix: self._held_topics},
            )


def _pack(packet: Packet, room: Room) -> Sequence[Packet]:
    if (size := len(packet.payload or b"")) > _SMALL and size > room(packet):
        raise TooLarge(size)
    return [packet]
