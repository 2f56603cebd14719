"""An order is a command that has been checked in full against a device, so that only the wire can fail."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import orjson
from pydantic import ValidationError

from edge.commands.outcomes import describe
from edge.protocols.device import Device
from edge.protocols.driver import Operation
from edge.protocols.memory import Area, Write
from edge.protocols.tag import OutOfRange, Tag
from edge.protocols.values import Value
from edge.suggestions import suggestion
from topics.bare_values import bare_value
from topics.commands import MAX_TAGS, Code, Command, Rejection


@dataclass(frozen=True, slots=True)
class Assignment:
    tag: Tag
    write: Write
    value: Value
    """As the device will hold it."""

    @property
    def starts_a_pulse(self) -> bool:
        return self.value is True and self.tag.pulse is not None


@dataclass(frozen=True, slots=True)
class WriteOrder:
    assignments: Sequence[Assignment]
    verify: bool


@dataclass(frozen=True, slots=True)
class ReadOrder:
    tags: Sequence[Tag]


@dataclass(frozen=True, slots=True)
class ActionOrder:
    operation: Operation
    changes: bool
    halts: bool


Order = WriteOrder | ReadOrder | ActionOrder


def check(command: Command, device: Device, read_only: bool) -> Order:
    """Raises Rejection."""
    if command.action == "read":
        return _read(command.body, device)
    try:
        order = _write(command, device) if command.action == "write" else _action(command, device)
    except Rejection:
        raise
    except Exception as error:  # a driver is at fault, and whoever asked must outlive it
        raise Rejection(*describe(error)) from None
    if read_only and (isinstance(order, WriteOrder) or order.changes):
        raise Rejection("read_only", "the connector is set to read_only")
    if device.unchangeable and (isinstance(order, WriteOrder) or order.changes):
        raise Rejection("not_allowed", device.unchangeable)
    return order


def _only(body: Mapping[str, Any], *fields: str) -> None:
    """A misspelt `expires` or `verify` must not pass in silence."""
    for key in body:
        if key not in fields:
            raise Rejection("invalid", f"unknown field {key!r}{suggestion(key, ['id', 'expires', *fields])}")


def _tags(names: Collection[str], device: Device) -> list[Tag]:
    if len(names) > MAX_TAGS:
        raise Rejection("too_large", f"the command names {len(names)} tags; the limit is {MAX_TAGS}")
    for name in names:
        if name not in device.tags:
            raise Rejection(
                "unknown_tag", f"{device.name} has no tag {name!r}{suggestion(name, device.tags)}"
            )
    return [device.tags[name] for name in dict.fromkeys(names)]


def _read(body: Mapping[str, Any], device: Device) -> ReadOrder:
    _only(body, "tags")
    if device.link.listens:
        raise Rejection("not_allowed", f"{device.name} sends to us, and cannot be asked")
    if "tags" not in body and device.tags:
        return ReadOrder(list(device.tags.values()))
    names = body.get("tags")
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise Rejection("invalid", 'tags must be a list of names, such as ["speed"]')
    return ReadOrder(_tags(names, device))


def _write(command: Command, device: Device) -> WriteOrder:
    body = command.body
    _only(body, "values", "verify")
    values, verify = body.get("values"), body.get("verify", False)
    if not (isinstance(values, dict) and values):
        raise Rejection("invalid", 'a write needs values, such as {"values": {"speed": 900}}')
    if not isinstance(verify, bool):
        raise Rejection("invalid", "verify must be true or false")
    assignments = [_assignment(tag, values[tag.name], command.bare, device) for tag in _tags(values, device)]
    _check_apart(assignments)
    return WriteOrder(assignments, verify or device.verify)


def _assignment(tag: Tag, value: object, bare: str | None, device: Device) -> Assignment:
    if not tag.writable:
        why = device.unconfirmed.get(tag.name)
        raise Rejection("not_allowed", f"{tag.name} is not writable{f': {why}' if why else ''}")
    if bare is not None:
        value = bare_value(tag.name, bare, tag.codec.type)
    try:
        assignment = Assignment(tag, *tag.encode(value))
        device.driver.check_write(assignment.write)
        return assignment
    except ValueError as error:
        code: Code = "out_of_range" if isinstance(error, OutOfRange) else "bad_value"
        raise Rejection(code, f"{tag.name}: {error}") from None


def _check_apart(assignments: Sequence[Assignment]) -> None:
    """Of two tags on the same memory only one could end up with the value that the result reports."""
    taken: dict[tuple[Area, int], list[tuple[int, str]]] = {}
    for each in assignments:
        write = each.write
        for index, bits in enumerate(write.mask or b"\xff" * len(write.data), write.cell * write.area.width):
            claims = taken.setdefault((write.area, index), [])
            if other := next((name for claimed, name in claims if claimed & bits), None):
                raise Rejection("invalid", f"{other} and {each.tag.name} share memory; write one of them")
            claims.append((bits, each.tag.name))


def _action(command: Command, device: Device) -> ActionOrder:
    name = command.action
    if name not in device.allowed:
        offered = [action.name for action in device.driver.actions()]
        if name in offered:
            raise Rejection("not_allowed", f"{name} is not in the allow list of {device.name}")
        hint = suggestion(name, ["read", "write", *offered])
        raise Rejection("unknown_action", f"{device.protocol} has no action {name!r}{hint}")
    action = device.allowed[name]
    try:
        arguments = action.arguments.model_validate_json(orjson.dumps(command.body))
        return ActionOrder(action.prepare(arguments), action.changes, action.halts)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, each['loc'])) or name}: {each['msg']}" for each in error.errors()[:5])
        raise Rejection("invalid", "; ".join(faults)) from None
    except ValueError as error:
        raise Rejection("bad_value", str(error)) from None
