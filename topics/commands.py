"""Commands and their results, and the reading of a JSON command."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NoReturn, Self

import orjson

MAX_BYTES = 65_536
MAX_DEPTH = 8
MAX_TAGS = 1000
MAX_ID = 128

Status = Literal["ok", "rejected", "failed", "partial", "unknown"]
Code = Literal[
    "invalid", "too_large", "unknown_device", "unknown_tag", "unknown_action", "not_allowed", "read_only",
    "bad_value", "out_of_range", "expired", "retained", "id_reused", "busy", "unavailable",
    "offline", "refused", "timeout", "bad_reply", "unverified", "interrupted", "internal",
]  # fmt: skip
Reply = Callable[[Mapping[str, Any]], None]
"""Takes a command's result to whoever sent it."""


class Rejection(Exception):
    """We refuse a command, and nothing is sent."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code: Code = code

    @classmethod
    def retained(cls) -> Self:
        return cls("retained", "a command must not be retained")

    @property
    def outcome(self) -> "Outcome":
        return Outcome("rejected", self.code, str(self))


@dataclass(frozen=True, slots=True)
class Command:
    device: str
    action: str
    body: Mapping[str, Any] = field(default_factory=dict)
    """All but `id` and `expires`."""
    id: str | int | None = None
    expires: float | None = None
    """UTC epoch milliseconds."""
    lifetime: float | None = None
    """Seconds left when the broker handed it over."""
    source: str = "json"
    output: str | None = None
    """The name of the output that it came through."""
    bare: str | None = None
    """The payload of `cmd/write/<tag>` as it came, since only the tag's type tells what it means."""
    rejection: Rejection | None = None
    """Set if it could not be read. It still passes the gate, to be counted, audited and answered."""

    @property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(orjson.dumps([self.action, self.body], option=orjson.OPT_SORT_KEYS)).digest()


@dataclass(frozen=True, slots=True)
class Outcome:
    status: Status
    code: Code | None = None
    message: str = ""
    values: Mapping[str, Any] | None = None
    errors: Mapping[str, str] | None = None


def result(command: Command, outcome: Outcome, ts: int) -> dict[str, Any]:
    message: dict[str, Any] = {"id": command.id, "action": command.action, "status": outcome.status, "ts": ts}
    if outcome.values is not None:
        message["values"] = dict(outcome.values)
    if outcome.errors:
        message["errors"] = dict(outcome.errors)
    if outcome.code:
        message["error"] = {"code": outcome.code, "message": outcome.message}
    return message


def parse_command(device: str, action: str, tag: str | None, payload: bytes) -> Command:
    """Never raises: what is wrong with the payload becomes the command's `rejection`."""
    command = Command(device, action)
    try:
        if tag is not None:
            return _bare_write(command, tag, payload)
        body = parse_json(payload)
        if not isinstance(body, dict):
            raise Rejection("invalid", 'the payload must be a JSON object, such as {"id": "a1"}')
        command = replace(command, id=_id(body.pop("id", None)))
        return replace(command, expires=_expires(body.pop("expires", None)), body=body)
    except Rejection as rejection:
        return replace(command, rejection=rejection)


def _bare_write(command: Command, tag: str, payload: bytes) -> Command:
    try:
        value = parse_json(payload)
    except Rejection:
        if len(payload) > MAX_BYTES or payload.decode(errors="ignore").encode() != payload:
            raise
        value = payload.decode()
    return replace(command, body={"values": {tag: value}}, bare=payload.decode("utf-8-sig"))


def parse_json(payload: bytes) -> Any:
    """Strict JSON within the limits. A key given twice is refused, since either value could be meant."""
    if len(payload) > MAX_BYTES:
        raise Rejection("too_large", f"the payload has {len(payload)} bytes; the limit is {MAX_BYTES}")
    try:
        body = json.loads(payload.decode("utf-8-sig"), object_pairs_hook=_unique, parse_constant=_no_constant)
        _check_depth(body, MAX_DEPTH)
        orjson.dumps(body)  # refuses what no result could quote: integers over 64 bits, lone surrogates
    except RecursionError:
        raise _too_deep() from None
    except (ValueError, TypeError) as error:
        raise Rejection("invalid", f"the payload is not valid JSON: {error}") from None
    return body


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    unique: dict[str, Any] = {}
    for key, value in pairs:
        if key in unique:
            raise ValueError(f"the key {key[:80]!r} is given twice")
        unique[key] = value
    return unique


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")


def _too_deep() -> Rejection:
    return Rejection("too_large", f"the payload nests deeper than {MAX_DEPTH} levels")


def _check_depth(node: object, room: int) -> None:
    if isinstance(node, dict | list):
        if not room:
            raise _too_deep()
        for child in node.values() if isinstance(node, dict) else node:
            _check_depth(child, room - 1)


def _id(value: object) -> str | int | None:
    if value is None or (isinstance(value, int) and not isinstance(value, bool)):
        return value
    if isinstance(value, str) and 0 < len(value) <= MAX_ID:
        return value
    raise Rejection("invalid", f"id must be a whole number, or text of 1 to {MAX_ID} characters")


def _expires(value: object) -> float | None:
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    raise Rejection("invalid", "expires must be a time in UTC epoch milliseconds")
