"""What an output subscribes to. One that is refused costs commands, never data, and is asked for again."""

from collections.abc import Iterable
from functools import partial

from edge.outputs.delivery.message import Message, Outcome
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.outputs.mqtt.packet import Packet
from edge.storage.journal.entries import Stream
from edge.tasks import Wakeup


class Subscriptions:
    def __init__(self, retries: RetryQueue, wakeup: Wakeup) -> None:
        self._outbox: Outbox[Packet] = Outbox(retries, wakeup, _stream_of)
        self._granted: dict[Packet, bool] = {}

    @property
    def missing(self) -> list[str]:
        return [packet.topic for packet, granted in self._granted.items() if not granted]

    def restart(self, wanted: Iterable[Packet]) -> None:
        self._granted = {}
        self._outbox.clear()
        self.want(wanted)

    def want(self, wanted: Iterable[Packet]) -> None:
        for packet in wanted:
            if packet not in self._granted:
                self._granted[packet] = False
                self._outbox.add(packet)

    def next(self) -> Message | None:
        if (taken := self._outbox.take()) is None:
            return None
        packet, held = taken
        alone = (
            "+" in packet.topic and not held
        )  # we must not say that we are online before commands reach us
        done = partial(self._done, packet)
        return Message(_stream_of(packet), packet.topic, lambda _: [packet], done, held=held, alone=alone)

    def _done(self, packet: Packet, outcome: Outcome) -> None:
        self._granted[packet] = self._outbox.done(packet, outcome)


def _stream_of(packet: Packet) -> Stream:
    return "/subscriptions", packet.topic
