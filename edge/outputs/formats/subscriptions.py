"""What an output subscribes to. One that is refused costs commands, never data, and is asked for again."""

from collections.abc import Iterable
from functools import partial

from edge.outputs.delivery.message import Parcel, Refusal
from edge.outputs.delivery.outbox import Waiting
from edge.outputs.mqtt.packet import Packet
from edge.tasks import Wakeup


class Subscriptions:
    def __init__(self, wakeup: Wakeup) -> None:
        self._waiting: Waiting[Packet] = Waiting(wakeup)
        self._granted: dict[Packet, bool] = {}

    @property
    def missing(self) -> list[str]:
        return [packet.topic for packet, granted in self._granted.items() if not granted]

    def restart(self, wanted: Iterable[Packet]) -> None:
        self._granted = {}
        self._waiting.clear()
        self.want(wanted)

    def want(self, wanted: Iterable[Packet]) -> None:
        for packet in wanted:
            if packet not in self._granted:
                self._granted[packet] = False
                self._waiting.add(packet)

    def next(self) -> Parcel | None:
        if (taken := self._waiting.take()) is None:
            return None
        packet, again = taken
        return Parcel(lambda _: [packet], partial(self._done, packet), packet.topic, again=again)

    def _done(self, packet: Packet, refusal: Refusal | None) -> None:
        self._granted[packet] = refusal is None
        self._waiting.done(packet, refusal)
