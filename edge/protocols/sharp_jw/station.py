"""Sends requests to one PLC, and leaves its write-permit mode as it was found."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from edge.links.errors import DeviceError, ReadOnly, Refused
from edge.links.line import DISK_HOLDS_LINK, Line
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.frames import Permit, Request, Result, ResultError
from edge.unit_memory import NotKept, UnitMemory

T = TypeVar("T")

log = logging.getLogger(__name__)

_DEBT = "sharp.permit"
_DISK_PATIENCE = 2.0


class Debt(NamedTuple):
    """A write-permit mode that we may have left raised, and the one to put back."""

    raised: Permit
    found: Permit

    def __str__(self) -> str:
        return f"set the write-permit mode back from {self.raised:d} to {self.found:d}"


@dataclass(slots=True)
class _Note:
    """A unit's debt while work on its mode is under way. Several tasks can be in the middle of such work."""

    owed: Debt | None
    """By the frames that were sent so far. The memory may hold a debt for a frame that is yet to go."""
    users: int = 0


_open_notes: dict[UnitMemory, _Note] = {}
"""Not in a Station, since a unit can have several, and reloads replace them."""


class Station:
    """The mode is raised only once the debt is on the disk, so that no outage or kill leaves it raised.

    The exception is the clear of a pulse: a bit that stays set is worse than a mode that stays raised.
    """

    def __init__(self, header: bytes, name: str) -> None:
        self._header = header
        self._name = name

    async def ask(
        self,
        line: Line,
        request: Request[T],
        *,
        changes: bool = False,
        follow_up: bool = False,
        before_send: Callable[[], object] | None = None,
    ) -> T:
        frame = request.frame(self._header)
        return await line.ask(
            frame,
            request.length,
            request.parse,
            changes=changes,
            follow_up=follow_up,
            before_send=before_send,
        )

    async def change(self, line: Line, request: Request[T]) -> T:
        """Send a request that needs mode 1, and that is made of nothing that can go out of date."""
        return await self.with_permit(line, lambda: self.ask(line, request, changes=True))

    async def with_permit(self, line: Line, work: Callable[[], Awaitable[T]]) -> T:
        """If the module says that the work needs mode 1, raise the mode and do all of the work again.

        Trying first means that a command which is read-only or has expired never touches the mode.
        """
        try:
            return await work()
        except ResultError as refusal:
            if refusal.code != Result.PERMIT:
                raise
        async with self._raised(line, Debt(Permit.DATA, Permit.NOTHING)):
            return await work()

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
        if _debt(line.memory) is None:
            return
        with _open_note(line.memory) as note:
            mode = await self.ask(line, frames.read_permit())
            if note.users > 1:  # a write may still need the mode, and puts it back itself
                return
            if (debt := note.owed) and mode is debt.raised:
                await self.ask(
                    line, frames.write_permit(debt.found), before_send=lambda: _may_settle(line, debt)
                )
                log.info("%s is back in write-permit mode %d", self._name, debt.found)
            note.owed = None

    @asynccontextmanager
    async def _raised(self, line: Line, debt: Debt) -> AsyncIterator[None]:
        sent = False

        def raising() -> None:
            nonlocal sent
            line.check_may_change()
            sent, note.owed = True, debt  # it may act though its reply is lost

        with _open_note(line.memory) as note:
            await _secure(line, debt)
            try:
                await self.ask(line, frames.write_permit(debt.raised), before_send=raising)
                yield
            finally:
                try:
                    if sent:  # neither an interrupt, a deadline nor a reload holds this back
                        await self.ask(line.afresh(), frames.write_permit(debt.found))
                        note.owed = None
                except DeviceError as error:  # which must not hide what became of the write
                    log.warning(
                        "%s may be left in write-permit mode %d, not %d: %s", self._name, *debt, error
                    )


def _may_settle(line: Line, debt: Debt) -> None:
    if line.read_only:
        raise ReadOnly(
            f"an interrupted write left the write-permit mode at {debt.raised:d}. "
            f"It is set back to {debt.found:d} when read_only is switched off"
        )


def _debt(memory: UnitMemory) -> Debt | None:
    modes = memory.get(_DEBT)
    return Debt(*map(Permit, modes)) if modes else None


def _owe(memory: UnitMemory, debt: Debt | None) -> None:
    memory.set(_DEBT, debt and list(map(int, debt)), owed=str(debt))


@contextmanager
def _open_note(memory: UnitMemory) -> Iterator[_Note]:
    """Only the last task to leave may take the debt out of the memory, since the others rely on it."""
    note = _open_notes.setdefault(memory, _Note(_debt(memory)))
    note.users += 1
    try:
        yield note
    finally:
        note.users -= 1
        if not note.users:
            _owe(memory, _open_notes.pop(memory).owed)


async def _secure(line: Line, debt: Debt) -> None:
    """Put the debt on the disk. If that fails, refuse all but a clear."""
    _owe(line.memory, debt)
    try:
        with nullcontext() if line.is_clearing else line.waiting_for_the_disk():
            async with asyncio.timeout(DISK_HOLDS_LINK if line.is_clearing else _DISK_PATIENCE):
                await line.memory.keep(_DEBT, line.memory.get(_DEBT), owed=str(debt))
    except (NotKept, TimeoutError) as error:
        if not line.is_clearing:
            raise Refused(
                "the write-permit mode was not raised, because the connector could not record that in "
                f"data_dir ({str(error) or 'the disk is too slow'})"
            ) from None
