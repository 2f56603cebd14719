"""One command's exchange with a station, however many frames its reply takes."""

import asyncio
from functools import partial

from edge.links.errors import BadReply, Disconnected, NoReply, Refused
from edge.links.line import Line
from edge.protocols.memory import Block
from edge.protocols.mewtocol import codes, commands
from edge.protocols.mewtocol.codes import ErrorReply
from edge.protocols.mewtocol.commands import Command
from edge.protocols.mewtocol.frames import FRAME_SIZE, LONG, TRY_BARE, TRY_SHORT, Framing
from edge.protocols.mewtocol.status import PlcStatus

_AFTER_ABORT = 0.05  # no reply tells when the unit is ready again
_TOO_LONG = (0x22, 0x27, 0x32, codes.BAD_FORMAT)


class _ShortReply(BadReply):
    """A sound reply with less data than was asked for. It may belong to another request."""


class Station:
    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        self._header_in_doubt = framing.header is not None
        self._long_in_doubt = framing.start == LONG
        self._short_replies: dict[str, int] = {}
        """For each request whose last reply was short, the characters of data that it had."""
        self._unfinished = False
        """The unit is waiting to send the rest of a reply that we gave up on."""

    async def read(self, line: Line, block: Block) -> bytes:
        return await self.ask(line, commands.read(block))

    async def status(self, line: Line) -> PlcStatus:
        return PlcStatus.parse(await self.ask(line, commands.STATUS))

    async def ask(self, line: Line, command: Command) -> bytes:
        try:
            answer = await self._insist(line, command)
        except _ShortReply as error:
            raise Refused(str(error), address=True) from None
        except ErrorReply as error:
            if (self.framing.start == LONG and error.code in _TOO_LONG) or (
                self._long_in_doubt and error.code == codes.UNSUPPORTED
            ):
                raise ErrorReply(error.code, TRY_SHORT) from None
            raise
        except Disconnected as error:
            if self._header_in_doubt and "refused" not in str(error):  # on UDP, that is a closed port
                raise Disconnected(f"{error}{TRY_BARE}", stale=error.stale) from None
            raise
        except NoReply as error:
            hints = TRY_BARE * self._header_in_doubt + TRY_SHORT * self._long_in_doubt
            raise NoReply(f"{error}{hints}") from None
        self._long_in_doubt = False
        return answer

    async def _insist(self, line: Line, command: Command) -> bytes:
        """A unit that is stuck in an earlier reply has not acted, so even a write may be sent again."""
        if not self._unfinished:
            try:
                return await self._exchange(line, command)
            except ErrorReply as error:
                if error.code not in (codes.OUT_OF_TURN, codes.BUSY) or (
                    command.changes and not line.may_resend
                ):
                    raise
        await line.tell(self.framing.request(commands.ABORT))
        self._unfinished = False
        await asyncio.sleep(_AFTER_ABORT)
        return await self._exchange(line, command)

    async def _exchange(self, line: Line, command: Command) -> bytes:
        framing = self.framing
        request, parse = framing.request(command.text.encode()), partial(self._parse, command)
        data = await line.ask(request, framing.length, partial(parse, b""), changes=command.changes)
        while self._unfinished:
            data = await line.ask(
                framing.request_more(), framing.length, partial(parse, data), follow_up=True
            )
        return data

    def _parse(self, command: Command, earlier: bytes, frame: bytes) -> bytes:
        """The reply's text so far or, with its last frame, the decoded whole."""
        self._header_in_doubt = False  # `length` has found one
        try:
            part, self._unfinished = self.framing.reply(frame, None if earlier else command.text[:2].encode())
        except ErrorReply as error:
            # The manuals do not say whether a meter keeps the values before the one that it refuses.
            error.uncertain |= error.code == codes.BAD_VALUE and command.values > 1
            raise
        data = earlier + part
        most = FRAME_SIZE[LONG] if command.size is None else command.size
        if len(data) > most:
            raise BadReply(f"the reply has more than the {most} characters of data asked for")
        if self._unfinished:
            if not part:
                raise BadReply("a frame in the middle of the reply has no data")
            return data
        if command.size is not None and len(data) < most:
            raise self._too_short(command, len(data))
        self._short_replies.pop(command.text, None)
        return command.decode(data)

    def _too_short(self, command: Command, size: int) -> Refused | _ShortReply:
        """No data at all, or the same shortfall as last time, is this unit's way to refuse an address."""
        if not size:
            return Refused("the unit's reply has no data; it may not have this address", address=True)
        message = f"the reply has only {size} of the {command.size} characters of data that were asked for"
        if self._short_replies.get(command.text) == size:
            return Refused(message, address=True)
        self._short_replies[command.text] = size
        return _ShortReply(message)
