"""Whether the primary host is online, by its STATE messages on one broker."""

import asyncio

import orjson


class PrimaryHost:
    def __init__(self) -> None:
        self.online = False
        self.left = False
        """It was online on this connection and then went, even if it is back by now."""
        self._timestamp: float | None = None
        self._heard = asyncio.Event()

    def reconnected(self) -> None:
        """The timestamp is kept, so that an older STATE is still known for what it is."""
        self.online = self.left = False
        self._heard.clear()

    def hear(self, payload: bytes) -> bool:
        """Return whether it was a STATE of Sparkplug 3.0 at all."""
        try:
            state = orjson.loads(payload)
            online, timestamp = state["online"], state["timestamp"]
        except (ValueError, KeyError, TypeError):
            return False
        if (
            not isinstance(online, bool)
            or isinstance(timestamp, bool)
            or not isinstance(timestamp, int | float)
        ):
            return False
        if self._timestamp is None or timestamp >= self._timestamp:
            self._timestamp = timestamp if online else self._timestamp
            self.left |= self.online and not online
            self.online = online
            self._heard.set()
        return True

    async def news(self) -> None:
        """Wait for the next STATE that counts."""
        await self._heard.wait()
        self._heard.clear()
