"""Whether a unit is there, and when it may be asked again if it is not. There is no I/O here."""

import math

from edge.state import Presence

SHORTEST_PAUSE = 0.1
LONGEST_PAUSE = 5.0
LINK_SHARE = 16
"""What goes unanswered gets at most one part in this many of a link that others are using."""
_SPARE_MISSES = 3
"""While a clear is owed, the long pauses come so much later, or a short dropout would hold a button down."""


def doubling(tries: int) -> float:
    return 2.0 ** min(tries - 1, 20)


class PresenceTracker:
    """Every kind of work feeds it. A miss is a try of which no frame was answered."""

    def __init__(self) -> None:
        self.state = Presence.UNKNOWN
        self.misses = 0
        """In a row. While there are any, the unit is silent."""
        self.answers = 0
        self.resume_at = -math.inf
        """The end of its back-off."""
        self.first_pause = 0.5
        self.is_owed_a_clear = False

    @property
    def online(self) -> bool:
        return self.state in (Presence.ONLINE, Presence.DOUBTED)

    def answered(self) -> None:
        self.answers += 1
        self.state, self.misses, self.resume_at = Presence.ONLINE, 0, -math.inf

    def doubt(self) -> None:
        """For a miss that may be the fault of its own frames, since the unit has answered others."""
        self.state, self.misses = Presence.DOUBTED, 1

    def end_back_off_by(self, latest: float) -> None:
        self.resume_at = min(self.resume_at, latest)

    def missed(self, now: float, cost: float) -> None:
        """`cost` is the time that the try took from other units that are online, if there are any."""
        self.misses += 1
        pause = min(self.first_pause * doubling(self.misses), LONGEST_PAUSE)
        if self.misses > 1:
            self.state = Presence.OFFLINE
            counted = self.misses - _SPARE_MISSES * self.is_owed_a_clear
            pause = max(pause, cost * min(2 * doubling(counted), LINK_SHARE))
        elif self.state is Presence.ONLINE:
            self.state = Presence.DOUBTED
        self.resume_at = now + pause
