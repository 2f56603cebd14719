"""The primary host: whether it is online, and what it may not have received."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial

import orjson

from edge.outputs.delivery.backlog import Backlog
from edge.outputs.delivery.held import Offer
from edge.outputs.delivery.message import Message, Outcome
from edge.tasks import Wakeup

_GATHER = 0.25  # seconds, so that one ping confirms several messages


class PrimaryHost:
    """As its STATE messages on one broker show it."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        """`on_change` is called when the host may have missed messages."""
        self.online = False
        self.left = False
        """It was online on this connection and then went, even if it is back by now."""
        self._on_change = on_change
        self._timestamp: float | None = None
        self._heard = asyncio.Event()

    def reconnected(self) -> None:
        """The timestamp is kept, so that an older STATE is still known for what it is."""
        self.online = self.left = False
        self._heard.clear()

    def hear(self, payload: bytes, retained: bool) -> str | None:
        """Return why it is ignored, if that is worth a log line."""
        try:
            state = orjson.loads(payload)
            online, timestamp = state["online"], state["timestamp"]
        except (ValueError, KeyError, TypeError):
            online = timestamp = None
        if not isinstance(online, bool) or type(timestamp) not in (int, float):
            return "it is not a STATE of Sparkplug 3.0"
        if self._timestamp is not None and timestamp < self._timestamp:
            if self.online or not online:
                return None
            return (
                f"its timestamp is {(self._timestamp - timestamp) / 1000:,.0f} seconds before the last "
                "one, so it counts as an old message. Correct the host's clock, or restart this connector"
            )
        unchanged = online and timestamp == self._timestamp and (retained or self.online)
        self._timestamp = timestamp if online else self._timestamp
        self.left |= self.online and not online
        self.online = online
        self._heard.set()
        if not unchanged:
            self._on_change()
        return None

    async def news(self) -> None:
        """Wait for the next STATE that counts."""
        await self._heard.wait()
        self._heard.clear()


class HostWindow:
    """A host can be dead for a while before its will says so. So what was sent is kept that long.

    It outlasts connections. It is sent again only if the host's STATE changes.
    """

    def __init__(self, backlog: Backlog, seconds: float, wakeup: Wakeup) -> None:
        self.seconds = seconds
        self._backlog = backlog
        self._wakeup = wakeup
        self._loop = asyncio.get_running_loop()
        self._away, self._left_at = 0.0, self._loop.time()
        self._unconfirmed: deque[tuple[float, Offer]] = deque()
        self._changes = 0
        self._is_asking = False

    def session_began(self) -> None:
        """Time without a session does not count, since a broker that is away tells of no death."""
        self._away += self._loop.time() - self._left_at

    def session_ended(self) -> None:
        self._left_at = self._loop.time()

    def done_for(self, offer: Offer) -> Callable[[Outcome], None]:
        if not self.seconds:
            return partial(self._backlog.done, offer)
        return partial(self._done, offer._replace(entry=offer.entry._replace(payload=b"")), self._changes)

    def send_again(self) -> None:
        self._changes += 1
        while self._unconfirmed:
            self._backlog.resend(self._unconfirmed.popleft()[1])

    def confirmation(self) -> Message | None:
        """A ping that is answered after the window shows that the broker has no death to tell us of."""
        if self._is_asking or not self._unconfirmed:
            return None
        if (now := self._clock()) < (when := self._unconfirmed[0][0] + _GATHER):
            self._wakeup.within(when - now)
            return None
        self._is_asking = True
        return Message(("", "ping"), "", lambda _: (), partial(self._confirm, now))

    def _clock(self) -> float:
        return self._loop.time() - self._away

    def _done(self, offer: Offer, changes: int, outcome: Outcome) -> None:
        if outcome is Outcome.DELIVERED and changes != self._changes:
            outcome = Outcome.RETURNED
        self._backlog.done(offer, outcome, confirmed=False)
        if outcome is Outcome.DELIVERED:
            self._unconfirmed.append((self._clock() + self.seconds, offer))

    def _confirm(self, asked_at: float, outcome: Outcome) -> None:
        self._is_asking = False
        while outcome is Outcome.DELIVERED and self._unconfirmed and self._unconfirmed[0][0] <= asked_at:
            self._backlog.confirm(self._unconfirmed.popleft()[1])
