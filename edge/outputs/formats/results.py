"""The results of commands, on their way to the output that asked."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from edge.logs import Throttle
from edge.machine import machine
from edge.outputs.delivery.message import LONGEST_TOPIC_SHOWN, Message, Outcome, Pack, Room
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.outputs.mqtt.packet import Packet
from edge.storage.journal.entries import Stream
from edge.tasks import Wakeup
from topics.parts import TooLarge

log = logging.getLogger(__name__)

_MOST = 10_000
_HELD_FOR, _STRANGERS_HELD_FOR = 600.0, 60.0  # seconds after which nobody waits for a result any more
_LONGEST_ERROR, _SHORTEST_ERROR = 1000, 60  # characters
_STRANGERS = "/answers"  # no device can have this name


@dataclass(frozen=True, slots=True, eq=False)
class _Result:
    stream: Stream
    pack: Pack
    expires: float


class Results:
    def __init__(self, retries: RetryQueue, wakeup: Wakeup) -> None:
        self._outbox: Outbox[_Result] = Outbox(retries, wakeup, attrgetter("stream"))
        self._throttle = Throttle(log)

    @property
    def busy(self) -> bool:
        return self._outbox.busy

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        return self._outbox.held

    def add(self, topic: str, device: str | None, pack: Pack) -> None:
        """Without a `device`, the sender chose the topic. Such an answer is given up if it fails twice."""
        if len(self._outbox) >= _MOST:
            self._throttle.log(
                "full", "results come faster than the broker takes them; the oldest are dropped"
            )
            self._outbox.discard(next(iter(self._outbox)))
        stream, lasts = (
            ((_STRANGERS, topic), _STRANGERS_HELD_FOR) if device is None else ((device, topic), _HELD_FOR)
        )
        self._outbox.add(_Result(stream, pack, machine().monotonic() + lasts))

    def clear(self) -> None:
        self._outbox.clear()

    def next(self) -> Message | None:
        if (taken := self._outbox.take()) is None:
            return None
        result, held = taken
        stream, done = result.stream, partial(self._done, result)
        return Message(stream, stream[1], result.pack, done, result, held, expendable=stream[0] == _STRANGERS)

    def give_up_old(self) -> None:
        now = machine().monotonic()
        for result in [each for each in self._outbox.held_items if each.expires < now]:
            self._outbox.discard(result)
            topic = result.stream[1][:LONGEST_TOPIC_SHOWN]
            self._throttle.log("refused", f"a result that the broker does not take on {topic} is given up")

    def _done(self, result: _Result, outcome: Outcome) -> None:
        self._outbox.done(result, outcome)
        if outcome is Outcome.HELD and result.stream[0] == _STRANGERS:
            self._outbox.discard(result)


def shortened(result: Mapping[str, Any], most: int = _LONGEST_ERROR) -> Mapping[str, Any]:
    """An error can quote whatever the sender wrote."""
    if "error" not in result or len(text := result["error"]["message"]) <= most:
        return result
    return {**result, "error": {**result["error"], "message": f"{text[: most // 2]} … {text[-most // 2 :]}"}}


def in_one_piece(
    result: Mapping[str, Any], pack: Callable[[Mapping[str, Any]], Packet], room: Room, most: float = math.inf
) -> list[Packet]:
    """For a caller that takes one answer. A read that is too large for that fails; a write loses its values.

    Raises TooLarge.
    """
    short = {key: value for key, value in result.items() if key not in ("values", "errors")}
    if result["action"] == "read" and "values" in result:
        error = {"code": "too_large", "message": "the values do not fit one answer; ask for fewer tags"}
        short |= {"status": "rejected", "error": error}
    for packet in map(pack, (result, short, shortened(short, _SHORTEST_ERROR))):
        if (size := len(packet.payload or b"")) <= min(room(packet), most):
            return [packet]
    raise TooLarge(size)
