"""How commands and scans share the time of a link. There is no I/O here."""

POLLING_SHARE = 0.25
_PER_POLLING_SECOND = (1 - POLLING_SHARE) / POLLING_SHARE
_LEAST_BURST = 0.25


class Share:
    """Commands run back to back while they have credit. They earn it by waiting for due scans."""

    def __init__(self, now: float) -> None:
        self._credit = _LEAST_BURST
        self._since = now

    @property
    def has_credit(self) -> bool:
        return self._credit > 0

    def polled(self, now: float, last_frame_began: float) -> None:
        """One long frame earns a long burst. Many short ones do not add up to one."""
        earned = (now - self._since) * _PER_POLLING_SECOND
        most = max((now - max(self._since, last_frame_began)) * _PER_POLLING_SECOND, _LEAST_BURST)
        self._credit = max(self._credit, min(self._credit + earned, most))
        self._since = now

    def commanded(self, now: float) -> None:
        self._credit -= now - self._since
        self._since = now

    def nothing_due(self, now: float) -> None:
        """Time that no scan wanted is not held against the commands."""
        self._credit, self._since = _LEAST_BURST, now
