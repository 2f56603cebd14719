"""Telling the stray bytes of a serial line from what could be part of a reply."""

from edge.links.link import Link

_ODD_BYTES = 2  # of any value; no reply is this short
_MOST_GLITCHES = 16


class Noise:
    """An RS-485 driver that takes or leaves the line holds it low for a moment.

    A receiver reads that as a byte whose first bits are 0 and the others 1: FF, FE, FC and so on to 00.
    On a serial line a reply begins with the same byte as its request, so that byte is never taken for noise.
    """

    def __init__(self, link: Link) -> None:
        ones = (1 << link.bytesize) - 1
        self.glitches = bytes(ones << low & ones for low in range(link.bytesize + 1)) if link.serial else b""

    def before(self, received: bytes, request: bytes) -> int:
        """How many of the bytes that came come before the reply."""
        if not received or received[0] not in self.glitches:
            return 0
        return len(received) - len(received.lstrip(self.glitches.replace(request[:1], b"")))

    def explains(self, stray: bytes, request: bytes) -> bool:
        """False if the bytes behind a reply could be a second one, or the beginning of one."""
        if self.glitches and request[:1] in stray:
            return False
        return len(stray) <= _MOST_GLITCHES and len(stray.translate(None, self.glitches)) <= _ODD_BYTES
