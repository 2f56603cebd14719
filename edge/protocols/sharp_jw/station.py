"""Sends requests to one PLC, and leaves its write-permit mode as it was found."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NamedTuple, TypeVar

from edge.links.errors import DeviceError, ReadOnly, Refused
from edge.links.line import Line
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.frames import Permit, Request, Result, ResultError
from edge.unit_memory import NotKept, UnitMemory

T = TypeVar("T")

log = logging.getLogger(__name__)

_DEBT = "sharp.permit"
_DISK_PATIENCE = 2.0  # the link is held meanwhile, and a stop may be waiting for it


class Debt(NamedTuple):
    """A write-permit mode that we may have left raised, and the one to put back."""

    raised: Permit
    found: Permit

    def __str__(self) -> str:
        return f"set the write-permit mode back from {self.raised:d} to {self.found:d}"


class Station:
    """The mode is raised only once the debt is on the disk, so that no outage or kill leaves it raised."""

    def __init__(self, header: bytes, name: str) -> None:
        self._header = header
        self._name = name

    async def ask(
        self, line: Line, request: Request[T], *, changes: bool = False, follow_up: bool = False
    ) -> T:
        frame = request.frame(self._header)
        return await line.ask(frame, request.length, request.parse, changes=changes, follow_up=follow_up)

    async def change(self, line: Line, *requests: Request[Any]) -> list[Any]:
        """Send requests that need mode 1, raising it for them only if the module says that it must be.

        Trying first means that a command which is read-only or has expired never touches the mode.
        """
        answers = []
        async with AsyncExitStack() as stack:
            for request in requests:
                try:
                    answers.append(await self.ask(line, request, changes=True))
                except ResultError as refusal:
                    if refusal.code != Result.PERMIT:
                        raise
                    await stack.enter_async_context(self._raised(line, Debt(Permit.DATA, Permit.NOTHING)))
                    answers.append(await self.ask(line, request, changes=True))
        return answers

    @asynccontextmanager
    async def permitting_everything(self, line: Line) -> AsyncIterator[None]:
        if line.read_only:
            raise ReadOnly("this would change the device, and changes are switched off")
        async with AsyncExitStack() as stack:
            found = await self.ask(line, frames.read_permit())
            if (debt := _debt(line.memory)) and debt.raised is found:  # as after a restore that was killed
                found = debt.found
            if found is not Permit.EVERYTHING:
                await stack.enter_async_context(self._raised(line, Debt(Permit.EVERYTHING, found)))
            yield

    async def settle(self, line: Line) -> None:
        """Put back a mode that could not be put back at the time, unless someone has changed it since."""
        if (debt := _debt(line.memory)) is None:
            return
        if await self.ask(line, frames.read_permit()) is debt.raised:
            if line.read_only:
                raise ReadOnly(
                    f"an interrupted write left the write-permit mode at {debt.raised:d}. "
                    f"It is set back to {debt.found:d} when read_only is switched off"
                )
            await self.ask(line, frames.write_permit(debt.found))
            log.info("%s is back in write-permit mode %d", self._name, debt.found)
        _owe(line.memory, None)

    @asynccontextmanager
    async def _raised(self, line: Line, debt: Debt) -> AsyncIterator[None]:
        before = _debt(line.memory)
        await _secure(line.memory, debt)
        try:
            await line.prepare_to_change()
        except DeviceError:
            _owe(line.memory, before)
            raise
        try:
            await self.ask(line, frames.write_permit(debt.raised))  # it may act though its reply is lost
            yield
        finally:
            try:
                await self.ask(line.afresh(), frames.write_permit(debt.found))  # after an interrupt too
                _owe(line.memory, None)
            except DeviceError as error:  # which must not hide what became of the write
                log.warning("%s may be left in write-permit mode %d, not %d: %s", self._name, *debt, error)


def _debt(memory: UnitMemory) -> Debt | None:
    modes = memory.get(_DEBT)
    return Debt(*map(Permit, modes)) if modes else None


def _owe(memory: UnitMemory, debt: Debt | None) -> None:
    memory.set(_DEBT, debt and list(map(int, debt)), owed=str(debt))


async def _secure(memory: UnitMemory, debt: Debt) -> None:
    """Put the debt on the disk, or leave the memory as it was and refuse."""
    before = _debt(memory)
    _owe(memory, debt)
    try:
        async with asyncio.timeout(_DISK_PATIENCE):
            await memory.keep(_DEBT, memory.get(_DEBT), owed=str(debt))
    except BaseException as error:
        _owe(memory, before)
        if not isinstance(error, NotKept | TimeoutError):
            raise
        raise Refused(
            "the write-permit mode was not raised, because the connector could not record that in data_dir "
            f"({str(error) or 'the disk is too slow'})"
        ) from None
