"""The JSON topics, with one retained topic for each tag in place of `data` and `latest`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import orjson

from edge.outputs.delivery.backlog import Offer
from edge.outputs.delivery.message import Parcel, Refusal, Room
from edge.outputs.formats.json_topics import JsonPublisher
from edge.outputs.formats.publisher import Context
from edge.outputs.mqtt.connection import Connection
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.state import DeviceState
from topics import messages
from topics.parts import TooLarge

_MOST_OWED = 100_000
_SMALL = 128  # bytes that any limit leaves room for, beside a topic


class TagsPublisher(JsonPublisher):
    needs_every_value = True
    retained_kinds = ("meta", "state")

    def __init__(self, output: Output, context: Context) -> None:
        super().__init__(output, context)
        self._owed: dict[int, tuple[str, ...]] = {}
        """For messages that are held: the topics that the broker has not taken.

        Without this, all are sent.
        """

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        super().prepare(output, state, read_only)
        cls._tag_topics(output, state)

    def begin(self, connection: Connection) -> None:
        super().begin(connection)
        for device in self.devices if self._context.state.connections > 1 else ():
            self._show_the_present(device)  # the broker may have lost what it retained

    @staticmethod
    def _tag_topics(output: Output, state: DeviceState) -> Mapping[str, str]:
        topics, name = output.topics, state.device.name
        if (key := ("tags", topics.prefix)) not in state.derived:
            state.derived[key] = {tag: topics.of_tag(name, tag) for tag in state.device.tags}
        found: Mapping[str, str] = state.derived[key]
        return found

    def _owned_topics(self, state: DeviceState) -> Iterable[str]:
        return (*super()._owned_topics(state), *self._tag_topics(self._output, state).values())

    def _parcel(self, offer: Offer) -> Parcel:
        parcel, number, unanswered = super()._parcel(offer), offer.entry.id, set[str]()
        if offer.entry.kind != "data":
            return parcel

        def pack(room: Room) -> Sequence[Packet]:
            packets = parcel.pack(room)
            unanswered.update(packet.topic for packet in packets)
            return packets

        def done(refusal: Refusal | None) -> None:
            if refusal is None:
                self._owed.pop(number, None)
            elif unanswered and len(self._owed) < _MOST_OWED:
                self._owed[number] = tuple(unanswered)
            offer.done(refusal)

        return replace(parcel, pack=pack, done=done, taken=lambda packet: unanswered.discard(packet.topic))

    def _packets(self, offer: Offer, topic: str, room: Room) -> Sequence[Packet]:
        entry = offer.entry
        if entry.kind != "data":
            return super()._packets(offer, topic, room)
        message, state = orjson.loads(entry.payload), self.devices.get(entry.device)
        topics, errors = self._tag_topics(self._output, state) if state else {}, message.get("errors", {})
        packets, owed = [], set(self._owed.get(entry.id, ()))
        for tag, value in message["values"].items():
            payload = messages.tag(entry.ts, value, errors.get(tag))
            # An old value must neither replace a newer one, nor bring back the topic of a removed tag.
            retain = tag in topics and not offer.late
            packet = Packet(topics.get(tag) or self._topics.of_tag(entry.device, tag), payload, retain)
            if len(payload) > _SMALL and len(payload) > room(packet):
                raise TooLarge(len(payload))
            if not owed or packet.topic in owed:
                packets.append(self._retained.lets_pass(entry.device, packet) if retain else packet)
        return packets
