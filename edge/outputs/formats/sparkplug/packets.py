"""Sparkplug payloads as packets that fit, each numbered at the moment that it is sent."""

from edge.outputs.delivery.message import Room
from edge.outputs.mqtt.packet import Packet
from edge.units import now_ms
from topics.parts import TooLarge
from topics.sparkplug.schema import Payload

_STAMPS = 11  # bytes for the timestamp and the seq


def whole(topic: str, body: bytes, room: Room) -> list[Packet]:
    """Raises TooLarge."""
    packet = Packet(topic, body, qos=0)
    if len(body) + _STAMPS > room(packet):
        raise TooLarge(len(body) + _STAMPS)
    return [packet]


def divided(topic: str, body: bytes, room: Room) -> list[Packet]:
    """Between its metrics, if need be. Raises TooLarge."""
    packet = Packet(topic, body, qos=0)
    if len(body) <= (size := room(packet) - _STAMPS):
        return [packet]
    parts = [b""]
    for metric in Payload.FromString(body).metrics:
        field = Payload(metrics=[metric]).SerializeToString()  # messages that follow each other are one
        if len(field) > size:
            raise TooLarge(len(field) + _STAMPS)
        if len(parts[-1]) + len(field) > size:
            parts.append(b"")
        parts[-1] += field
    return [packet._replace(payload=part) for part in parts]


class Numbering:
    """A packet that is set aside must leave no gap in `seq`, so none has its number before it goes."""

    def __init__(self) -> None:
        self._seq = 0

    def first(self, body: bytes) -> bytes:
        self._seq = 0
        return self.next(body)

    def next(self, body: bytes) -> bytes:
        seq, self._seq = self._seq, (self._seq + 1) % 256
        sealed: bytes = (
            Payload(timestamp=now_ms()).SerializeToString() + body + Payload(seq=seq).SerializeToString()
        )
        return sealed
