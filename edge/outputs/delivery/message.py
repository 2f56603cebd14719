"""What a publisher hands to delivery, and what it hears back."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from edge.outputs.mqtt.packet import Packet

Room = Callable[[Packet], int]
"""The largest payload that a packet like this one may have."""


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: str
    is_due: Callable[[], bool]
    """Whether the time has come to offer the message again."""


@dataclass(slots=True, eq=False)
class Parcel:
    """One message, of any kind and format, which may take several packets."""

    pack: Callable[[Room], Sequence[Packet]]
    """Raises TooLarge. It is called again if the limit turns out to be lower."""
    done: Callable[[Refusal | None], None]
    """Called once the broker has all of it, or will not take it. Not called if the connection ends first."""
    topic: str
    """Or the first, if it has several. Empty for a parcel with no packets, which only awaits a proof."""
    device: str = ""
    key: Hashable = None
    """Tells it from other messages on its topic, on a later connection too."""
    again: bool = False
    """It has been set aside before."""
    seal: Callable[[bytes], bytes] | None = None
    """Completes each payload at the moment that it is sent."""
    taken: Callable[[Packet], None] | None = None
    """Told of each packet that the broker has."""
    apart: str = ""
    """Added to its topics where refusals are remembered, if other devices use those topics too."""
