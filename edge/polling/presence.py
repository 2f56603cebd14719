"""What the answers and silences of a device's scans say about whether it is there. There is no I/O here."""

from enum import Enum, auto

from edge.state import Presence

_AFTER_A_MISS = {
    Presence.UNKNOWN: Presence.OFFLINE,
    Presence.ONLINE: Presence.DOUBTED,
    Presence.DOUBTED: Presence.OFFLINE,
    Presence.OFFLINE: Presence.OFFLINE,
}


class Verdict(Enum):
    """What is to be done with a scan that has ended."""

    PUBLISH = auto()
    BACK = auto()
    """Publish it. The device was lost before, so its other rates are to be read at once."""
    MISS = auto()
    """The device did not answer, so all of its tags are null."""
    STALE = auto()
    """While it ran, a faster scan lost the device or a reload replaced it. Publish nothing."""


class PresenceTracker:
    """Scans of several rates can be under way at once, so each is known by its period."""

    def __init__(self) -> None:
        self.presence = Presence.UNKNOWN
        self.misses = 0
        """Unanswered scans in a row, which set the pause before the next."""
        self._under_way: set[float] = set()
        self._unanswered: set[float] = set()

    def begin(self, period: float) -> None:
        self._under_way.add(period)

    def retire(self) -> None:
        self._under_way.clear()

    def end(self, period: float, answered: bool) -> Verdict:
        if period not in self._under_way:
            return Verdict.STALE
        self._under_way.remove(period)
        if answered:
            self._unanswered.discard(period)
            verdict = Verdict.BACK if self.misses else Verdict.PUBLISH
            self.presence, self.misses = Presence.ONLINE, 0
            return verdict
        # If the other rates have been answered since this one last was not, only its own frames are at fault.
        if period in self._unanswered and self.presence is Presence.ONLINE:
            return Verdict.PUBLISH
        self._unanswered.add(period)
        self._under_way.clear()
        self.presence, self.misses = _AFTER_A_MISS[self.presence], self.misses + 1
        return Verdict.MISS
