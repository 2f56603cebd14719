"""A `stop` or `reset` is remembered until `start`, so that autostart cannot undo it."""

import asyncio
import logging

from edge.links.errors import Expired, ReadOnly
from edge.links.line import Line
from edge.protocols.savenet import frames
from edge.protocols.savenet.gateway import Gateway
from edge.unit_memory import NotKept

log = logging.getLogger(__name__)

_HALTED = "savenet.halted"
_DISK_PATIENCE = 1.0


class Halt:
    """Whatever the disk does, the frame is sent. A halt that got no answer counts, since it was wanted."""

    def __init__(self, gateway: Gateway, autostart: bool) -> None:
        self._gateway = gateway
        self._autostart = autostart

    def holds(self, line: Line) -> bool:
        return bool(line.memory.get(_HALTED))

    def lift(self, line: Line) -> None:
        """Without waiting for the disk: if this is lost, the bus only stays stopped."""
        line.memory.set(_HALTED, None)

    async def stop(self, line: Line) -> None:
        """Only the result waits for the disk. Until it loses power, the gateway itself shows the stop."""
        try:
            await self._send(line, frames.scan(False), line.memory.get(_HALTED))
        finally:
            if self.holds(line):
                await self._secure(line)

    async def reset(self, line: Line) -> None:
        """The disk goes first, since a gateway that was reset looks like one that lost power."""
        before = line.memory.get(_HALTED)
        await self._secure(line)
        await self._send(line, frames.reset(), before)

    async def _send(self, line: Line, request: frames.Request, before: bool | None) -> None:
        line.memory.set(_HALTED, True)
        try:
            await self._gateway.ask(line, request)
        except (Expired, ReadOnly):  # a rejected command leaves no trace
            line.memory.set(_HALTED, before)
            raise

    async def _secure(self, line: Line) -> None:
        if not self._autostart:
            return
        try:
            async with asyncio.timeout(_DISK_PATIENCE):
                await line.memory.keep(_HALTED, True)
        except (NotKept, TimeoutError) as error:
            log.warning(
                "%s: this halt is not on the disk yet (%s). If the connector restarts before it is, "
                "autostart may start the bus scan",
                self._gateway.name,
                str(error) or "the disk is too slow",
            )
        if not line.memory.durable:
            log.warning(
                "%s: this halt cannot be saved, because this process has no data_dir that it can use. "
                "A connector with autostart may start the bus scan again",
                self._gateway.name,
            )
