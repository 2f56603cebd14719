"""The gate: every command from a broker is checked, run at most once, audited and answered here."""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol

from edge import clock
from edge.commands.audit import audit
from edge.commands.ids import Ids, IdState
from edge.commands.orders import Order, check
from edge.logs import Throttle
from edge.state import DeviceState, LiveState
from edge.storage.errors import StorageError
from edge.storage.ledger import Claim, Ledger
from edge.suggestions import suggestion
from edge.tasks import first_of
from edge.units import now_ms
from topics.commands import Command, Outcome, Rejection, Reply, result

log = logging.getLogger(__name__)

UNAVAILABLE = Outcome(
    "rejected", "unavailable", "the connector is stopping, or a reload has removed this device"
)
MOST_WAITING = 4096
_BATCH = 64
_STALLED_AFTER = 0.5  # then commands without an id no longer wait for the ledger
_LOOK_EVERY = 0.05
_UNCHECKED = "; an earlier command with this id, if any, was not looked up, so try again with the same id"


@dataclass(frozen=True, slots=True)
class Job:
    command: Command
    state: DeviceState
    order: Order
    deadline: float
    """On the loop's clock. Past it, nothing may be sent."""
    finish: Callable[[Outcome], None]

    def obstacle(self, now: float, *, offline: bool) -> Outcome | None:
        if now > self.deadline:
            return Outcome("rejected", "expired", "the command expired before it could be sent")
        if offline:
            cause = f" ({self.state.last_error[1]})" if self.state.last_error else ""
            return Outcome("failed", "offline", f"{self.state.device.name} is offline{cause}")
        return None


class JobQueue(Protocol):
    """The worker of a link, as the gate sees it."""

    def submit(self, job: Job) -> None:
        """Call `job.finish` exactly once, now or later."""

    def refresh(self, device: str, tags: Collection[str]) -> None: ...


@dataclass(frozen=True, slots=True, eq=False)
class _Arrival:
    command: Command
    reply: Reply
    deadline: float


class Gate:
    """Commands with and without ids share one queue, so that they reach a link in their order."""

    def __init__(self, live: LiveState, ledger: Ledger, max_wait: float) -> None:
        self.workers: Mapping[str, JobQueue] = {}
        self.max_wait = max_wait
        self._live = live
        self._ledger = ledger
        self._queue: dict[_Arrival, None] = {}
        self._ids: Ids[_Arrival] = Ids()
        self._unrecorded: list[tuple[Command, Mapping[str, Any]]] = []
        self._unanswered = 0
        self._work = asyncio.Event()
        self._throttle = Throttle(log)

    def submit(self, command: Command, reply: Reply) -> None:
        limits = [self.max_wait]
        if command.expires is not None:
            limits.append((command.expires - now_ms()) / 1000)
        if command.lifetime is not None:
            limits.append(command.lifetime)
        arrival = _Arrival(command, reply, asyncio.get_running_loop().time() + min(limits))
        self._unanswered += 1
        if command.rejection:
            self._reject(arrival, command.rejection)
        elif command.device not in self._live.devices:
            self._reject(arrival, self._no_such_device(command))
        elif self._unanswered > MOST_WAITING:
            self._reject(
                arrival, Rejection("busy", f"{MOST_WAITING} commands are waiting already{_UNCHECKED}")
            )
        else:
            self._queue[arrival] = None
            self._work.set()

    def refresh(self, device: str, tags: Collection[str]) -> None:
        if worker := self.workers.get(device):
            worker.refresh(device, tags)

    async def settle(self) -> None:
        """Return when every command has its answer, and every answer is recorded."""
        while self._unanswered or self._ids:
            await asyncio.sleep(0.01)

    async def run(self) -> None:
        given_up: list[Command] = []
        while True:
            await self._work.wait()
            self._work.clear()
            while self._queue or self._unrecorded or given_up:
                given_up = await self._admit(given_up)
                await asyncio.sleep(0)

    async def _admit(self, given_up: list[Command]) -> list[Command]:
        """Admit some commands. Return those whose ids were claimed too late, and are to be released."""
        batch = list(islice(self._queue, _BATCH))
        named = [arrival for arrival in batch if arrival.command.id is not None]
        results, self._unrecorded = self._unrecorded, []
        claims: dict[_Arrival, Claim | None] = {}
        if named or results or given_up:
            writing = asyncio.ensure_future(
                self._ledger.update([each.command for each in named], results, given_up)
            )
            try:
                await first_of(writing, self._get_round_a_stall())
                claims = dict(zip(named, writing.result(), strict=True))
            except StorageError as error:
                self._throttle.log("ledger", f"commands with an id are refused: {error}", logging.ERROR)
            for command, _ in results:
                self._ids.recorded(command)
        if any(arrival not in self._queue for arrival in claims):
            return [arrival.command for arrival, claim in claims.items() if claim is None]
        for arrival in filter(self._queue.__contains__, batch):
            if arrival.command.id is None:
                self._start(arrival)
            elif arrival in claims:
                self._identified(arrival, claims[arrival])
            else:
                self._turn_away(arrival, "ids cannot be recorded now")
        return []

    async def _get_round_a_stall(self) -> None:
        """A disk that hangs must not hold up a stop. What such a command overtakes must then never run."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(_STALLED_AFTER)
        while True:
            ahead: dict[JobQueue | None, list[_Arrival]] = {}
            for arrival in list(self._queue):
                link = self.workers.get(arrival.command.device)
                if arrival.command.id is None:
                    for overtaken in ahead.pop(link, ()):
                        self._turn_away(overtaken, "the disk hangs, and a later command has gone ahead")
                    self._start(arrival)
                elif loop.time() > arrival.deadline:
                    self._turn_away(arrival, "the disk did not record its id in time")
                else:
                    ahead.setdefault(link, []).append(arrival)
            await asyncio.sleep(_LOOK_EVERY)

    def _identified(self, arrival: _Arrival, claim: Claim | None) -> None:
        command = arrival.command
        state, first = self._ids.arrive(command, claim, arrival)
        if state is IdState.NEW:
            self._start(arrival)
            return
        del self._queue[arrival]
        if state is IdState.REUSED:
            self._reject(arrival, Rejection("id_reused", f"id {command.id!r} was used for another command"))
        elif state is IdState.INTERRUPTED:
            outcome = Outcome(
                "unknown", "interrupted", "the connector stopped during this command; it may have happened"
            )
            self._answer(arrival, result(command, outcome, now_ms()), repeated=True)
        elif first is not None:
            self._answer(arrival, first, repeated=True)

    def _start(self, arrival: _Arrival) -> None:
        command, finish = arrival.command, partial(self._finish, arrival)
        del self._queue[arrival]
        try:
            if (state := self._live.devices.get(command.device)) is None:
                raise self._no_such_device(command)
            if command.expires is not None and not clock.is_plausible(now_ms()):
                raise Rejection("unavailable", "our clock is not set yet, so `expires` cannot be checked")
            order = check(command, state.device, self._live.read_only)
        except Rejection as rejection:
            finish(rejection.outcome)
        else:
            self.workers[command.device].submit(Job(command, state, order, arrival.deadline, finish))

    def _finish(self, arrival: _Arrival, outcome: Outcome) -> None:
        command = arrival.command
        message = result(command, outcome, now_ms())
        self._answer(arrival, message)
        if command.id is not None and (repeats := self._ids.answer(command, message)) is not None:
            for repeat in repeats:
                self._answer(repeat, message, repeated=True)
            self._unrecorded.append((command, message))
            self._work.set()

    def _no_such_device(self, command: Command) -> Rejection:
        hint = suggestion(command.device, self._live.devices)
        return Rejection("unknown_device", f"there is no device {command.device!r}{hint}")

    def _turn_away(self, arrival: _Arrival, why: str) -> None:
        del self._queue[arrival]
        self._reject(arrival, Rejection("unavailable", why + _UNCHECKED))

    def _reject(self, arrival: _Arrival, rejection: Rejection) -> None:
        self._answer(arrival, result(arrival.command, rejection.outcome, now_ms()))

    def _answer(self, arrival: _Arrival, message: Mapping[str, Any], repeated: bool = False) -> None:
        self._unanswered -= 1
        arrival.reply(message)
        audit(self._live, arrival.command, message, repeated)
