"""How a line shares its link with other lines."""

import math
from contextlib import AbstractContextManager, nullcontext


class Turn:
    """A line's right to send the next frame. This one is for a line that has the link to itself."""

    safe_until = math.inf
    """Before this time it need not ask whether it `may_send`."""

    def may_send(self) -> bool:
        """Raises DeviceError if the work has been called off."""
        return True

    async def take(self) -> None:
        """Return when it `may_send`."""

    def release(self) -> None:
        """Let others have the link until the next frame."""

    def unbroken(self) -> AbstractContextManager[None]:
        """Nobody comes between the frames of this block, unless one is unanswered or the line pauses."""
        return nullcontext()

    def answered(self, seconds: float) -> None: ...

    def unanswered(self, seconds: float, error: Exception) -> None: ...
