"""When the journal's next commit is due."""

import asyncio
import math

from edge.tasks import Wakeup

_LULL = 0.002


class CommitTimer(Wakeup):
    """Scans end in bursts. A commit is due when one is over, unless the last commit was too recent."""

    def __init__(self, interval: float) -> None:
        super().__init__()
        self._interval = interval
        self._messages = 0
        self._is_looking = False
        self._last = -math.inf

    def message_came(self) -> None:
        self._messages += 1
        if not self._is_looking:
            self._look_again()

    async def wait(self) -> None:
        await super().wait()
        self._last = asyncio.get_running_loop().time()

    def _look_again(self) -> None:
        self._is_looking = True
        self.within(self._interval)
        asyncio.get_running_loop().call_later(_LULL, self._look, self._messages)

    def _look(self, seen: int) -> None:
        if seen == self._messages:
            self._is_looking = False
            self.at(self._last + self._interval)
        else:
            self._look_again()
