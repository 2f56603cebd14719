"""Exchanges with one unit on a link."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count

from edge.links.errors import NoReply
from edge.links.line import Line
from edge.links.link import Link
from edge.protocols.modbus import codes
from edge.protocols.modbus.frames import EXCEPTION, Request
from edge.protocols.modbus.framing import Framing

_NEVER_ANSWERED = (
    "; check `unit` and `framing`. If the device ignores a request that comes just after connecting, "
    "set `gap: 1s`"
)


class Unit:
    """Sends requests through a line, and says in each error which setting may help."""

    def __init__(self, framing: Framing, link: Link) -> None:
        self.framing = framing
        self.has_answered = False
        self._connects = link.kind == "tcp"

    async def ask(
        self, line: Line, request: Request, decode: Callable[[bytes], bytes] = bytes, *, writes: int = 0
    ) -> bytes:
        """The data of the reply. `writes` counts the tags that the request changes."""
        framing = self.framing
        frame = framing.wrap(request.pdu)

        def parse(whole: bytes) -> bytes:
            reply = framing.unwrap(frame, whole)
            self.has_answered = True
            if reply[0] & EXCEPTION:
                raise codes.refusal(reply, request.pdu, writes, numbered=framing.numbered)
            return decode(request.data_of(reply))

        try:
            return await line.ask(
                frame, framing.reply_length, parse, changes=writes > 0, numbered=framing.numbered
            )
        except NoReply as error:
            if str(error) != "no reply":  # something came, or the link closed, and the error says so
                raise
            raise NoReply(f"{error}{self._advice_on_silence(request, writes)}") from None

    def _advice_on_silence(self, request: Request, writes: int) -> str:
        # A timeout ends the connection, so a device that needs time after connecting never answers at all.
        advice = _NEVER_ANSWERED if self._connects and not self.has_answered else ""
        return advice + codes.other_function(request.pdu) if writes else advice


@cache
def transaction_counter(link: str) -> Iterator[int]:
    """One for all units of a link, even across reloads, so that a late reply never has the current id."""
    return count()
