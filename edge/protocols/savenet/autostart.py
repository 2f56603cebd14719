"""Starts the bus scan of a gateway that lost power, but not of one that somebody stopped."""

import logging
from collections.abc import Awaitable, Callable

from edge.links.errors import BadReply, NoReply, Refused
from edge.links.line import Line
from edge.protocols.savenet import layout
from edge.protocols.savenet.gateway import Gateway
from edge.protocols.savenet.halt import Halt

log = logging.getLogger(__name__)


class Autostart:
    def __init__(self, gateway: Gateway, halt: Halt, start: Callable[[Line], Awaitable[None]]) -> None:
        self._gateway = gateway
        self._halt = halt
        self._start = start
        self._halt_logged = False

    async def begin(self, line: Line) -> None:
        if not self._halt.latest(line):
            self._halt_logged = False
            await self._look(line)
        elif not self._halt_logged:
            self._halt_logged = True
            log.info(
                "%s: autostart is off since the last stop or reset, until start is sent", self._gateway.name
            )

    async def before_write(self, line: Line) -> None:
        """A connection that a power cut has ended looks open until it is used, so `begin` may not have run.

        An output that was written now would keep the gateway from ever being started. A clear switches no
        output on, and is made under `read_only` too, so it starts nothing.
        """
        if not (line.is_clearing or self._halt.latest(line)):
            with line.uncounted():
                await self._look(line)

    async def _look(self, line: Line) -> None:
        if not await self._is_as_after_power_up(line) or self._halt.latest(line):
            return
        name, unsure = self._gateway.name, line.unsure
        try:
            await self._start(line)
        except Refused as refusal:
            if self._halt.latest(line):  # it came in between, and a reset also wipes the map
                return
            raise Refused(f"autostart failed: {refusal}") from None
        except (NoReply, BadReply):
            if line.unsure > unsure:
                log.warning("%s: autostart got no answer, and may have started the bus scan", name)
            raise
        log.warning("%s has powered up, so autostart has started the bus scan with all outputs at zero", name)

    async def _is_as_after_power_up(self, line: Line) -> bool:
        # The counter is zero now and then by chance, so make sure too that a start would switch nothing on.
        for words in (range(layout.SCAN_FLAG, layout.ERROR_FLAGS + 1), *layout.OUTPUTS):
            if any(await self._gateway.words(line, words)):
                return False
        return True
