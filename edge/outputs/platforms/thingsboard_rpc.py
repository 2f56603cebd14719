"""ThingsBoard's requests as commands, so that a fresh one runs and one that is sent again does not.

A request's number is a counter in the server's memory, which starts again at 0, and a request that is still
pending is sent again to each new connection. So the number cannot be the command's id. A request gets an id
of ours, and keeps it if the same request comes on a later connection within a minute.
"""

import asyncio
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import orjson

from edge.machine import machine
from edge.outputs.formats.publisher import Context
from edge.outputs.formats.results import in_one_piece
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.storage.errors import StorageError
from edge.units import now_ms
from topics.commands import Command, Rejection, Reply, parse_command

RPC = "v1/gateway/rpc"
_REPEAT_WITHIN = 60_000
_QUEUED_WITHIN = 2.0  # seconds after a device connects in which a request may have waited for it
_DISK_WAIT = 0.5
_MOST_WAITING = 4096


class Requests:
    def __init__(self, output: Output, context: Context, submit: Callable[[Command, Reply], None]) -> None:
        self._prefix = f"{output.node}-"
        self._context = context
        self._submit = submit
        self._note = f"thingsboard.requests/{output.name}"
        self._seen: dict[str, tuple[str, int, str]] = context.journal.notes.get_json(self._note) or {}
        """For each recent request: the id that it got, when, and on which connection."""
        self._unwritten: set[object] = set()
        """The ids of ours that may not be on the disk yet."""
        self._connection = machine().token(4)
        self._settled_at: dict[str, float] = {}
        self._waiting: list[tuple[Command, Reply]] = []
        self._news = asyncio.Event()
        self._clock = asyncio.get_running_loop().time

    def disconnected(self) -> None:
        self._connection, self._settled_at, self._waiting = machine().token(4), {}, []

    def connecting(self, device: str) -> None:
        self._settled_at.pop(device, None)

    def connected(self, device: str) -> None:
        self._settled_at[device] = self._clock() + _QUEUED_WITHIN

    def receive(self, payload: bytes) -> bool:
        """Return whether it was a request at all."""
        try:
            request = orjson.loads(payload)
            name, number, method = request["device"], request["data"]["id"], request["data"]["method"]
            if not (name.startswith(self._prefix) and isinstance(number, int) and isinstance(method, str)):
                return False
        except (ValueError, KeyError, TypeError, AttributeError):
            return False
        params = request["data"].get("params")
        command = parse_command(
            name.removeprefix(self._prefix),
            method[:200],
            None,
            orjson.dumps({} if params in (None, "") else params),
        )
        reply = partial(self._answer, self._connection, name, number, command.id)
        if not command.rejection:
            command = self._identified(command, number)
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append((command, reply))
            self._news.set()
        return True

    async def run(self) -> None:
        """An id is on the disk before its command runs, or a kill could make a repeat look fresh."""
        while True:
            await self._news.wait()
            self._news.clear()
            batch, self._waiting = self._waiting, []
            if ids := {command.id for command, _ in batch} & self._unwritten:
                self._context.journal.notes.set_json(self._note, self._seen)
                with suppress(StorageError):
                    await self._context.journal.flush(durably=True, within=_DISK_WAIT)
                    self._unwritten -= ids
                    ids.clear()
            for command, reply in batch:
                self._submit(_without_a_disk(command) if command.id in ids else command, reply)

    def _identified(self, command: Command, number: int) -> Command:
        """With its id or its rejection."""
        state, now = self._context.live.devices.get(command.device), now_ms()
        action = state and state.device.allowed.get(command.action)
        if command.action != "write" and not (action and action.changes):
            return command
        self._seen = {key: seen for key, seen in self._seen.items() if abs(now - seen[1]) <= _REPEAT_WITHIN}
        self._unwritten &= {seen[0] for seen in self._seen.values()} | {each.id for each, _ in self._waiting}
        key = f"{number} {command.fingerprint.hex()[:32]} {command.expires} {command.id!r} {command.device}"
        if (seen := self._seen.get(key)) and seen[2] != self._connection:
            return replace(command, id=seen[0] if command.id is None else command.id)
        if command.expires is None and self._clock() < self._settled_at.get(command.device, math.inf):
            why = (
                "it came as the device connected, so it may have waited for any time; send it again, "
                "or give it `expires`"
            )
            return replace(command, rejection=Rejection("unavailable", why))
        self._seen[key] = (made := f"rpc-{number}-{machine().token(6)}", now, self._connection)
        if command.id is not None:
            return command
        self._unwritten.add(made)
        return replace(command, id=made)

    def _answer(
        self, connection: str, name: str, number: int, own_id: object, result: Mapping[str, Any]
    ) -> None:
        """On a later connection the number may mean another request, so the answer is dropped then."""

        def pack(message: Mapping[str, Any]) -> Packet:
            return Packet(
                RPC, orjson.dumps({"device": name, "id": number, "data": {**message, "id": own_id}})
            )

        if connection == self._connection:
            self._context.results.add(RPC, "", partial(in_one_piece, result, pack))


def _without_a_disk(command: Command) -> Command:
    if command.action == "stop":  # which must get through, and does no harm twice
        return replace(command, id=None)
    return replace(command, rejection=Rejection("unavailable", "requests cannot be recorded on the disk now"))
