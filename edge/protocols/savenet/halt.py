"""A `stop` or `reset` is remembered until `start`, so that autostart cannot undo it."""

import asyncio
import logging
from collections.abc import Callable

from edge.links.errors import Expired, ReadOnly, Refused
from edge.links.line import Line
from edge.protocols.savenet import frames, layout
from edge.protocols.savenet.gateway import Gateway
from edge.unit_memory import NotKept

log = logging.getLogger(__name__)

_HALTED = "savenet.halted"
"""The number of the latest halt, by which a start tells that another came after it. `true` counts as 1."""
_STARTED = "savenet.started"
"""The number of the halt after which a start was sent, until that start is known to have worked."""
_DISK_PATIENCE = 1.0


class Halt:
    """Whatever the disk does, the frame is sent. A halt that got no answer counts, since it was wanted."""

    def __init__(self, gateway: Gateway) -> None:
        self.autostart = True
        """Whether a device on the gateway may have it, so that a halt that is not saved needs a warning."""
        self._gateway = gateway

    def latest(self, line: Line) -> int:
        """0 if no halt holds."""
        return int(line.memory.get(_HALTED) or 0)

    def check_none_since(self, line: Line, halt: int) -> None:
        if self.latest(line) > halt:
            raise Refused("a stop or reset came while the scan was being started")

    async def start(self, line: Line, before_send: Callable[[], object]) -> None:
        """Send the frame that starts the scan. If its reply is lost, `settle` finds out what it did."""
        earlier, unsure = line.memory.get(_STARTED), line.unsure

        def note() -> None:
            before_send()
            line.memory.set(_STARTED, line.memory.get(_HALTED))

        try:
            await self._gateway.ask(line, frames.scan(True), note)
        finally:
            if line.unsure == unsure and self._is_started(line):
                line.memory.set(_STARTED, earlier)

    async def settle(self, line: Line) -> None:
        """A running scan alone does not end a halt, since the stop may never have arrived."""
        if self._is_started(line):
            running = await self._gateway.word(line, layout.SCAN_FLAG)
            if running and self._is_started(line):
                self.lift(line)

    def lift(self, line: Line) -> None:
        """Without waiting for the disk: if this is lost, the bus only stays stopped."""
        line.memory.set(_HALTED, None)
        line.memory.set(_STARTED, None)

    async def stop(self, line: Line) -> None:
        """Only the result waits for the disk. Until it loses power, the gateway itself shows the stop."""
        try:
            await self._send(line, frames.scan(False), self._record(line))
        finally:
            if self.latest(line):
                await self._secure(line)

    async def reset(self, line: Line) -> None:
        """The disk goes first, since a gateway that was reset looks like one that lost power."""
        halt = self._record(line)
        await self._secure(line)
        await self._send(line, frames.reset(), halt)

    def _is_started(self, line: Line) -> bool:
        return bool(line.memory.get(_STARTED) == self.latest(line))

    def _record(self, line: Line) -> int:
        line.memory.set(_HALTED, halt := self.latest(line) + 1)
        return halt

    async def _send(self, line: Line, request: frames.Request, halt: int) -> None:
        try:
            # A start may have gone ahead while the frame waited for the link, and ended the halt.
            await self._gateway.ask(line, request, lambda: self._record(line))
        except (Expired, ReadOnly):  # a rejected command leaves no trace
            if self.latest(line) == halt:
                line.memory.set(_HALTED, halt - 1 or None)
            raise

    async def _secure(self, line: Line) -> None:
        line.turn.release()
        try:
            async with asyncio.timeout(_DISK_PATIENCE):
                await line.memory.keep(_HALTED, self.latest(line))
        except (NotKept, TimeoutError) as error:
            if self.autostart:
                log.warning(
                    "%s: this halt is not on the disk yet (%s). If the connector restarts before it is, "
                    "autostart may start the bus scan",
                    self._gateway.name,
                    str(error) or "the disk is too slow",
                )
        if self.autostart and not line.memory.durable:
            log.warning(
                "%s: this halt cannot be saved, because this process has no data_dir that it can use. "
                "A connector with autostart may start the bus scan again",
                self._gateway.name,
            )
