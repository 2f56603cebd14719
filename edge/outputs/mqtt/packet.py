"""What we send to a broker."""

from typing import NamedTuple


class Packet(NamedTuple):
    topic: str
    payload: bytes | None = None
    """None makes it a subscription."""
    retain: bool = False
    """For a subscription: whether retained messages are wanted."""
    qos: int = 1
    correlation: bytes | None = None
