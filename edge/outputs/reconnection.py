"""Which broker an output tries when, and what leaving means in each state. There is no I/O here."""

import random
from enum import Enum, auto

_FIRST_PAUSE, _LONGEST_BRIEF_PAUSE, _LONGEST_PAUSE = 0.25, 2.0, 10.0
_STABLE_AFTER = 30.0
_RIVAL_AFTER = 2
_QUICK_TRIES = 40  # each device that the broker closes on takes a connection or two to find
_MOVE_ON_AFTER = 12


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
    INTERRUPTED = auto()
    """The same, while messages were on their way."""
    REFUSED = auto()
    """Because of messages: by the broker while a suspect was on its way, or by us if it ignored many."""
    MOVED_ON = auto()
    """We chose to try the next broker."""
    RENEWED = auto()
    """We chose to log in again with a new token."""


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


class Reconnection:
    def __init__(self, brokers: int, least_pause: float = 0) -> None:
        self.phase = Phase.STARTING
        self.broker = 0
        """The index of the one to try."""
        self._brokers = brokers
        self._least_pause = least_pause
        self._last = Ending.FAILED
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

    def ended(self, how: Ending, lasted: float, *, worked: bool = False) -> float:
        """Return the pause before the next attempt. It `worked` if the broker took a message."""
        stable = self.phase is Phase.CONNECTED and lasted > _STABLE_AFTER
        self._on("ended")
        was_refused, self._last = self._last is Ending.REFUSED, how
        if stable or how is not Ending.INTERRUPTED:  # which a message may have caused as well
            self._brief_closes = self._brief_closes + 1 if how is Ending.CLOSED and not stable else 0
        is_well = stable or how is Ending.RENEWED or (how is Ending.REFUSED and worked)
        self._failures = 0 if is_well else self._failures + 1
        if how is Ending.REFUSED or (how is Ending.INTERRUPTED and was_refused):
            doublings, stays = self._failures // _QUICK_TRIES, self._failures < _MOVE_ON_AFTER
        else:
            doublings, stays = self._failures // self._brokers, how is Ending.RENEWED
        if not stays:
            self.broker = 0 if stable and how is not Ending.MOVED_ON else (self.broker + 1) % self._brokers
        longest = _LONGEST_BRIEF_PAUSE if how in (Ending.INTERRUPTED, Ending.REFUSED) else _LONGEST_PAUSE
        pause = min(longest, _FIRST_PAUSE * 2.0 ** min(doublings, 16))
        # With jitter, so that a plant's connectors do not all come back at a broker together.
        return max(self._least_pause - lasted, pause * random.uniform(0.5, 1))

    def _on(self, event: str) -> Phase:
        if self.phase is not Phase.ENDED:
            self.phase = _NEXT[self.phase, event]
        return self.phase
