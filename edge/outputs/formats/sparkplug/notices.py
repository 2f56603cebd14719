"""DDATA with metrics of our own, which are not journalled: a device's mode, and the answer to a command."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from edge.machine import machine
from edge.outputs.delivery.message import Message, Outcome
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.formats.publisher import Context
from edge.outputs.formats.sparkplug import packets
from edge.outputs.formats.sparkplug.metrics import DeviceMetrics
from edge.storage.journal.entries import Stream
from edge.units import now_ms
from topics.messages import Values
from topics.sparkplug import names

_MOST = 10_000
_ANSWER_WITHIN = 30.0  # seconds; later it would pass for the answer to another command


@dataclass(frozen=True, slots=True, eq=False)
class _Answer:
    device: str
    values: Values
    expires: float


_Notice = _Answer | str
"""A device's name stands for its mode, which is looked up for each try."""


class Notices:
    def __init__(self, topics: names.NodeTopics, context: Context) -> None:
        self._topics = topics
        self._outbox: Outbox[_Notice] = Outbox(context.retries, context.wakeup, _stream_of)

    def add_mode(self, device: str) -> None:
        self._outbox.add(device)

    def add_answer(self, device: str, values: Values) -> None:
        if len(self._outbox) >= _MOST:
            self._outbox.discard(next(iter(self._outbox)))
        self._outbox.add(_Answer(device, values, machine().monotonic() + _ANSWER_WITHIN))

    def next(self, born: Callable[[str], DeviceMetrics | None]) -> Message | None:
        while taken := self._outbox.take():
            notice, held = taken
            metrics = born(device := _stream_of(notice)[0])
            if isinstance(notice, _Answer):
                values = notice.values if machine().monotonic() < notice.expires else None
            else:
                values = {names.MODE: metrics.state.mode} if metrics and metrics.state else None
            if metrics and values and values.keys() <= metrics.types.keys():
                topic, done = self._topics.of("DDATA", device), partial(self._done, notice)
                pack = partial(packets.divided, topic, metrics.data(now_ms(), values, {}).SerializeToString())
                return Message(
                    _stream_of(notice), topic, pack, done, notice, held, expendable=notice != device
                )
            self._outbox.done(notice, Outcome.DELIVERED)
        return None

    def _done(self, notice: _Notice, outcome: Outcome) -> None:
        self._outbox.done(notice, outcome)
        if outcome is Outcome.HELD and isinstance(notice, _Answer):
            self._outbox.discard(notice)


def _stream_of(notice: _Notice) -> Stream:
    return (notice.device, "answer") if isinstance(notice, _Answer) else (notice, "mode")
