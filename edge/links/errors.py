"""What can go wrong between sending a request and having its answer."""


class DeviceError(Exception):
    """A request did not get the answer it asked for. `kind` is the word used in results and metrics."""

    kind = "error"


class LinkDown(DeviceError):
    """The link could not be opened, so nothing was sent."""

    kind = "link_down"


class CalledOff(LinkDown):
    """Nothing was sent, because the unit went offline or was reloaded while the frame waited for its turn."""


class NoReply(DeviceError):
    """The request was sent, and no whole reply came in time."""

    kind = "timeout"


class Disconnected(NoReply):
    """The request was sent, and the link closed before the reply."""

    kind = "disconnected"

    def __init__(self, message: str, *, stale: bool = False) -> None:
        super().__init__(message)
        self.stale = stale
        """The connection had been used before, so the device may have closed it before the request came."""


class BadReply(DeviceError):
    """The bytes that came are damaged, or are not the answer to this request."""

    kind = "bad_reply"


class Refused(DeviceError):
    """The device answered with an error code. The message gives the vendor's code and its meaning."""

    kind = "refused"

    def __init__(
        self,
        message: str,
        *,
        address: bool = False,
        busy: bool = False,
        absent: bool = False,
        uncertain: bool = False,
    ) -> None:
        super().__init__(message)
        self.address = address
        """Some cell of the request is at fault, so a smaller request may succeed."""
        self.busy = busy
        """The same request may succeed in a moment."""
        self.absent = absent
        """A gateway answered for a device that did not."""
        self.uncertain = uncertain
        """A write may have happened all the same."""


class Unconfirmed(Refused):
    """The device took a command, and has not shown that it carried it out."""


class ReadOnly(DeviceError):
    """A frame that would change the device was held back, because this line may not."""

    kind = "read_only"


class Expired(DeviceError):
    """A command's time ran out while it waited for the link, so it was held back."""

    kind = "expired"


class Interrupted(Expired):
    """Whoever gave a command has called it off, so a frame that would change the device was held back."""

    kind = "interrupted"


class StillWorking(Exception):
    """Raised by a parser for an interim reply: the real one follows by itself."""


class NotForMe(Exception):
    """Raised by a parser for a whole frame that answers another request, or none: ours may yet follow.

    The message says what came, for the error if nothing else does: "a frame with transaction id 7".
    """


def is_silence(error: Exception) -> bool:
    """Whether it leaves open if the device is there at all."""
    return isinstance(error, LinkDown | NoReply | BadReply) or (isinstance(error, Refused) and error.absent)
