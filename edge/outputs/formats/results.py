"""The results of commands, on their way to the output that asked."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from edge.logs import Throttle
from edge.machine import machine
from edge.outputs.delivery.message import Parcel, Refusal, Room
from edge.outputs.delivery.outbox import Waiting
from edge.outputs.mqtt.packet import Packet
from edge.tasks import Wakeup

log = logging.getLogger(__name__)

_MOST = 10_000
_REFUSED_FOR = 600.0  # seconds after which nobody waits for a result any more


@dataclass(frozen=True, slots=True, eq=False)
class _Result:
    topic: str
    device: str
    pack: Callable[[Room], Sequence[Packet]]
    made: float = field(default_factory=lambda: machine().monotonic())


class Results:
    def __init__(self, wakeup: Wakeup) -> None:
        self._waiting: Waiting[_Result] = Waiting(wakeup)
        self._throttle = Throttle(log)

    @property
    def busy(self) -> bool:
        return self._waiting.busy

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        refused = self._waiting.refused
        counts = Counter(result.topic for result in refused)
        return {result.topic: (counts[result.topic], refusal.reason) for result, refusal in refused.items()}

    def add(self, topic: str, device: str, pack: Callable[[Room], Sequence[Packet]]) -> None:
        if len(self._waiting) >= _MOST:
            self._throttle.log(
                "full", "results come faster than the broker takes them; the oldest are dropped"
            )
            self._waiting.drop_oldest()
        self._waiting.add(_Result(topic, device, pack))

    def restart(self) -> None:
        self._waiting.restart()

    def clear(self) -> None:
        self._waiting.clear()

    def next(self) -> Parcel | None:
        if (taken := self._waiting.take()) is None:
            return None
        result, again = taken
        return Parcel(result.pack, partial(self._done, result), result.topic, result.device, result, again)

    def _done(self, result: _Result, refusal: Refusal | None) -> None:
        self._waiting.done(result, refusal)
        if refusal and machine().monotonic() - result.made > _REFUSED_FOR:
            self._waiting.discard(result)
            self._throttle.log(
                "refused", f"a result that the broker keeps refusing on {result.topic} is given up"
            )


def in_one_piece(
    result: Mapping[str, Any], pack: Callable[[Mapping[str, Any]], Packet], room: Room, most: float = math.inf
) -> list[Packet]:
    """For a caller that takes one answer.

    A read that is too large for that fails; a write loses its values.
    """
    packet = pack(result)
    if len(packet.payload or b"") <= min(room(packet), most):
        return [packet]
    short = {key: value for key, value in result.items() if key not in ("values", "errors")}
    if result["action"] == "read":
        error = {"code": "too_large", "message": "the values do not fit one answer; ask for fewer tags"}
        short |= {"status": "rejected", "error": error}
    return [pack(short)]
