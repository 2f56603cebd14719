"""What each kind of work needs of the unit that it is for."""

from collections.abc import Sequence
from typing import Protocol

from edge.links.line import Line
from edge.polling.presence import PresenceTracker
from edge.polling.scheduler import Kind
from edge.polling.turns import Claim
from edge.protocols.device import Device
from edge.protocols.memory import Write
from edge.unit_memory import UnitMemory


class UnitAccess(Protocol):
    """`edge.polling.unit.Unit` says what these do."""

    memory: UnitMemory
    presence: PresenceTracker

    def clock(self) -> float: ...

    def claim(self, kind: Kind, period: float = 0) -> Claim: ...

    def line(self, device: Device, claim: Claim, *, read_only: bool = True) -> Line: ...

    async def write(
        self, device: Device, line: Line, batch: Sequence[Write], clears: Sequence[Write] = ()
    ) -> None: ...

    def changed(self, writes: Sequence[Write] | None) -> None: ...

    def report(self, device: Device, what: str, error: Exception) -> None: ...

    def end_try(self, claim: Claim, reported_by: Device | None, *, failed: bool = False) -> float: ...
