"""The life of an uplink: which broker is tried when, and what leaving means in each state. No I/O here."""

import random
from enum import Enum, auto

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 10.0
_STABLE_AFTER = 30.0
_RIVAL_AFTER = 2


class Phase(Enum):
    STARTING = auto()
    """Devices get a moment to answer, so that a restart does not announce them all as offline."""
    CONNECTING = auto()
    CONNECTED = auto()
    PAUSED = auto()
    DRAINING = auto()
    """It is to leave, and sends what it can before it says goodbye."""
    ENDED = auto()


class Ending(Enum):
    """Why a connection, or an attempt at one, has ended."""

    FAILED = auto()
    CLOSED = auto()
    """By the broker, for no reason that we know."""
    MOVED_ON = auto()
    """We chose to try the next broker."""
    COME_BACK = auto()
    """The broker is well, and we connect to it again: to renew a token, or to find the message at fault."""


_NEXT = {
    (Phase.STARTING, "try"): Phase.CONNECTING,
    (Phase.PAUSED, "try"): Phase.CONNECTING,
    (Phase.CONNECTING, "connected"): Phase.CONNECTED,
    (Phase.CONNECTING, "ended"): Phase.PAUSED,
    (Phase.CONNECTED, "ended"): Phase.PAUSED,
    (Phase.CONNECTED, "leave"): Phase.DRAINING,
    (Phase.DRAINING, "leave"): Phase.DRAINING,
    (Phase.DRAINING, "ended"): Phase.ENDED,
    **{(phase, "leave"): Phase.ENDED for phase in (Phase.STARTING, Phase.CONNECTING, Phase.PAUSED)},
}


class Life:
    def __init__(self, brokers: int, least_pause: float = 0) -> None:
        self.phase = Phase.STARTING
        self.broker = 0
        """The index of the one to try."""
        self._brokers = brokers
        self._least_pause = least_pause
        self._failures = 0
        self._brief_closes = 0

    @property
    def has_a_rival(self) -> bool:
        """Brokers close the older of two connections with one client id, so two instances take turns."""
        return self._brief_closes >= _RIVAL_AFTER

    def attempt(self) -> bool:
        """Return whether to go on."""
        return self._on("try") is Phase.CONNECTING

    def connected(self) -> bool:
        return self._on("connected") is Phase.CONNECTED

    def leave(self) -> None:
        self._on("leave")

    def ended(self, how: Ending, lasted: float) -> float:
        """Return the pause before the next attempt."""
        stable = self.phase is Phase.CONNECTED and lasted > _STABLE_AFTER
        self._on("ended")
        self._brief_closes = self._brief_closes + 1 if how is Ending.CLOSED and not stable else 0
        self._failures = 0 if stable or how is Ending.COME_BACK else self._failures + 1
        if how is not Ending.COME_BACK:
            self.broker = 0 if stable and how is not Ending.MOVED_ON else (self.broker + 1) % self._brokers
        # With jitter, so that a plant's connectors do not all come back at a broker together.
        doubled = _FIRST_PAUSE * 2.0 ** min(self._failures // self._brokers, 16)
        return max(self._least_pause - lasted, min(_LONGEST_PAUSE, doubled) * random.uniform(0.5, 1))

    def _on(self, event: str) -> Phase:
        if self.phase is not Phase.ENDED:
            self.phase = _NEXT[self.phase, event]
        return self.phase
