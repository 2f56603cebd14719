"""The gate: every command from a broker is checked, run at most once, audited and answered here."""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import orjson

from edge.commands.execute import describe
from edge.commands.orders import Order, check
from edge.logs import Throttle
from edge.state import DeviceState, LiveState
from edge.storage.database import StorageError
from edge.storage.ledger import Claim, Ledger, key_of
from edge.suggestions import suggestion
from edge.units import now_ms
from topics.commands import Command, Outcome, Rejection, Reply, result

log = logging.getLogger(__name__)
audit = logging.getLogger("edge.audit")

MOST_WAITING = 4096
_BATCH = 64
_UNCHECKED = "; an earlier command with this id, if any, was not looked up, so try again with the same id"


@dataclass(frozen=True, slots=True)
class Job:
    state: DeviceState
    order: Order
    deadline: float
    """On the loop's clock. Past it, nothing may be sent."""
    finish: Callable[[Outcome], None]


class JobQueue(Protocol):
    """The worker of a link, as the gate sees it."""

    def submit(self, job: Job) -> None:
        """Call `job.finish` exactly once, now or later."""

    def refresh(self, device: str, tags: Collection[str]) -> None: ...


@dataclass(frozen=True, slots=True)
class _Arrival:
    command: Command
    reply: Reply
    deadline: float


class Gate:
    def __init__(self, live: LiveState, ledger: Ledger, max_wait: float) -> None:
        self.workers: Mapping[str, JobQueue] = {}
        self.max_wait = max_wait
        self._live = live
        self._ledger = ledger
        self._arrivals: list[_Arrival] = []
        self._unrecorded: list[tuple[Command, bytes]] = []
        # Repeats of commands that have an id and no recorded result yet: they wait for it, or get it.
        self._repeats: dict[tuple[str, str], list[_Arrival] | Mapping[str, Any]] = {}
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
            self._arrivals.append(arrival)
            self._work.set()

    def refresh(self, device: str, tags: Collection[str]) -> None:
        if worker := self.workers.get(device):
            worker.refresh(device, tags)

    async def settle(self) -> None:
        """Return when every command has its answer, and every answer is recorded."""
        while self._unanswered or self._repeats:
            await asyncio.sleep(0.01)

    async def run(self) -> None:
        """Commands with and without ids share one queue, so that they reach a device in order."""
        while True:
            await self._work.wait()
            self._work.clear()
            while self._arrivals or self._unrecorded:
                batch, self._arrivals = self._arrivals[:_BATCH], self._arrivals[_BATCH:]
                await self._admit(batch)
                await self._record()
                await asyncio.sleep(0)

    async def _admit(self, batch: list[_Arrival]) -> None:
        named = [arrival.command for arrival in batch if arrival.command.id is not None]
        try:
            entries = iter(await self._ledger.claim(named) if named else ())
        except StorageError as error:
            self._throttle.log("claim", f"commands with an id are refused: {error}", logging.ERROR)
            entries = None
        for arrival in batch:
            if arrival.command.id is None:
                self._start(arrival)
            elif entries is None:
                self._reject(arrival, Rejection("unavailable", f"ids cannot be recorded now{_UNCHECKED}"))
            elif entry := next(entries):
                self._repeat(arrival, entry)
            else:
                self._repeats[_key(arrival.command)] = []
                self._start(arrival)

    async def _record(self) -> None:
        results, self._unrecorded = self._unrecorded, []
        if not results:
            return
        try:
            await self._ledger.record(results)
        except StorageError as error:
            self._throttle.log("record", f"repeats will be answered with unknown: {error}", logging.ERROR)
        for command, _ in results:
            self._repeats.pop(_key(command), None)

    def _start(self, arrival: _Arrival) -> None:
        command, finish = arrival.command, partial(self._finish, arrival)
        try:
            if (state := self._live.devices.get(command.device)) is None:
                raise self._no_such_device(command)
            order = check(command, state.device, self._live.read_only)
        except Rejection as rejection:
            finish(rejection.outcome)
        except Exception as error:  # a driver's `prepare` is at fault, and the gate must outlive it
            finish(Outcome("rejected", *describe(error)))
        else:
            self.workers[command.device].submit(Job(state, order, arrival.deadline, finish))

    def _finish(self, arrival: _Arrival, outcome: Outcome) -> None:
        command = arrival.command
        message = result(command, outcome, now_ms())
        self._answer(arrival, message)
        if command.id is not None:
            waiting, self._repeats[_key(command)] = self._repeats.get(_key(command)), message
            for repeat in waiting if isinstance(waiting, list) else ():
                self._answer(repeat, message, repeated=True)
            self._unrecorded.append((command, orjson.dumps(message)))
            self._work.set()

    def _repeat(self, arrival: _Arrival, entry: Claim) -> None:
        command = arrival.command
        first = self._repeats.get(_key(command))
        if entry.fingerprint != command.fingerprint:
            self._reject(arrival, Rejection("id_reused", f"id {command.id!r} was used for another command"))
        elif isinstance(first, list):
            first.append(arrival)
        elif first or entry.result:
            self._answer(arrival, first or orjson.loads(entry.result or b""), repeated=True)
        else:
            outcome = Outcome(
                "unknown", "interrupted", "the connector stopped during this command; it may have happened"
            )
            self._answer(arrival, result(command, outcome, now_ms()), repeated=True)

    def _no_such_device(self, command: Command) -> Rejection:
        hint = suggestion(command.device, self._live.devices)
        return Rejection("unknown_device", f"there is no device {command.device!r}{hint}")

    def _reject(self, arrival: _Arrival, rejection: Rejection) -> None:
        self._answer(arrival, result(arrival.command, rejection.outcome, now_ms()))

    def _answer(self, arrival: _Arrival, message: Mapping[str, Any], repeated: bool = False) -> None:
        command = arrival.command
        self._unanswered -= 1
        arrival.reply(message)
        state = self._live.devices.get(command.device)
        (state.commands if state else self._live.stray_commands)[message["status"]] += 1
        fields = {
            "device": command.device,
            "action": command.action,
            "id": command.id,
            "source": command.source,
            "request": orjson.dumps(command.body).decode(),
            "status": message["status"],
            "error": message.get("error", {}).get("message"),
            "repeat": repeated,
        }
        line = " ".join(f"{key}={_quoted(key, value)}" for key, value in fields.items() if value)
        audit.info("command %s", line, extra={"fields": fields})
        self._live.commands.appendleft({**fields, "request": str(fields["request"])[:200], "ts": now_ms()})


def _key(command: Command) -> tuple[str, str]:
    return command.device, key_of(command)


def _quoted(key: str, value: object) -> str:
    return str(value) if key in ("request", "status", "source") else orjson.dumps(value).decode()
