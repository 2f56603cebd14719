"""The JSON topics, with one retained topic for each tag in place of `data` and `latest`."""

from collections.abc import Iterable, Mapping, Sequence

import orjson

from edge.state import DeviceState
from edge.uplink.json_publisher import JsonPublisher
from edge.uplink.outbox import Offer
from edge.uplink.output import Output
from edge.uplink.parcel import Packet, Room
from topics import messages
from topics.parts import TooLarge

_SMALL = 128  # bytes that any limit leaves room for, beside a topic


class TagsPublisher(JsonPublisher):
    needs_every_value = True
    retained_kinds = ("meta", "state")

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        super().prepare(output, state, read_only)
        cls._tag_topics(output, state)

    @staticmethod
    def _tag_topics(output: Output, state: DeviceState) -> Mapping[str, str]:
        topics, name = output.topics, state.device.name
        if (key := ("tags", topics.prefix)) not in state.derived:
            state.derived[key] = {tag: topics.of_tag(name, tag) for tag in state.device.tags}
        found: Mapping[str, str] = state.derived[key]
        return found

    def _owned_topics(self, state: DeviceState) -> Iterable[str]:
        return (*super()._owned_topics(state), *self._tag_topics(self._output, state).values())

    def _packets(self, offer: Offer, topic: str, room: Room) -> Sequence[Packet]:
        entry = offer.entry
        if entry.kind != "data":
            return super()._packets(offer, topic, room)
        message, state = orjson.loads(entry.payload), self.devices.get(entry.device)
        topics, errors = self._tag_topics(self._output, state) if state else {}, message.get("errors", {})
        packets = []
        for tag, value in message["values"].items():
            payload = messages.tag(entry.ts, value, errors.get(tag))
            # An old value must neither replace a newer one, nor bring back the topic of a removed tag.
            retain = tag in topics and not offer.late
            packets.append(Packet(topics.get(tag) or self._topics.of_tag(entry.device, tag), payload, retain))
            if len(payload) > _SMALL and len(payload) > room(packets[-1]):
                raise TooLarge(len(payload))
        return packets
