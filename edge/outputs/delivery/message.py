"""What a format hands to the sender, and what it hears back."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from edge.outputs.mqtt.packet import Packet
from edge.storage.journal.entries import Stream

LONGEST_TOPIC_SHOWN = 300
"""In a log line. A stranger may have chosen the topic."""

Room = Callable[[Packet], int]
"""The largest payload that a packet like this one may have."""

Pack = Callable[[Room], Sequence[Packet]]
"""Makes a message's packets. Raises TooLarge."""

Identity = tuple[Stream, Hashable]


class Outcome(Enum):
    """How one try ended. Every message that the sender has taken gets exactly one."""

    DELIVERED = auto()
    RETURNED = auto()
    """It is to be sent again in its turn."""
    HELD = auto()
    """Its stream is paused in the retry queue, and it waits until the pause is over."""


@dataclass(slots=True, eq=False)
class Message:
    """One message of any kind and format. It may take several packets; with none, it waits for a ping."""

    stream: Stream
    """Its device, and its kind or topic. The messages of one stream are paused together."""
    topic: str
    pack: Pack
    done: Callable[[Outcome], None]
    key: Hashable = None
    """Tells it from the others of its stream, on a later try too."""
    held: bool = False
    """It was held, and this is a retry."""
    blocks_others: bool = False
    """It is the oldest of several held messages, which are kept in order."""
    alone: bool = False
    """Nothing else may be unanswered while it is."""
    expendable: bool = False
    """A stranger chose its topic or its size, so its failures say nothing about the broker's rate."""
    counted: bool = True
    """Whether it adds to the count of delivered messages."""
    seal: Callable[[bytes], bytes] | None = None
    """Completes each payload at the moment that it is sent."""

    @property
    def identity(self) -> Identity:
        return self.stream, self.key


@dataclass(slots=True, eq=False)
class Attempt:
    """One try at a message."""

    message: Message
    unsent: deque[Packet] = field(default_factory=deque)
    unanswered: int = 0
    outcome: Outcome = Outcome.DELIVERED
    """Until a packet fails."""
    window: float = math.inf
    """How many messages may be unanswered while it is, itself included."""
    sent_at: float = math.inf
    size: int = 0
    """Of its largest packet."""
    limit: float = math.inf
    """The size of packet that it was made to fit."""
    divided: bool = False
    subscribes: bool = False


class HeadStart:
    """Lets so many messages of one source go ahead of another's. After that the two take turns."""

    def __init__(self, most: int) -> None:
        self._most = self._left = most

    def choose(
        self, first: Callable[[], Message | None], second: Callable[[], Message | None]
    ) -> Message | None:
        if self._left and (message := first()):
            self._left -= 1
            return message
        self._left += self._left < self._most
        return second() or first()
