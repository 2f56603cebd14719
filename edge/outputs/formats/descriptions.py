"""A device as `meta` describes it, and the largest values that it can give."""

from typing import Any

from edge.protocols.device import Device
from edge.protocols.tag import Tag
from edge.protocols.values import Value
from topics import messages


def meta(device: Device, commands: bool, changes: bool) -> bytes:
    """Only what a command through this output could do is offered."""
    tags = {name: _describe(tag, changes) for name, tag in device.tags.items()}
    actions = {
        name: {"summary": action.summary, "arguments": action.arguments.model_json_schema()}
        for name, action in device.allowed.items()
        if (changes if action.changes else commands)
    }
    return messages.meta(device.protocol, tags, actions, describe_signals(device))


def describe_signals(device: Device) -> dict[str, Any]:
    signals: dict[str, Any] = {}
    if watchdog := device.watchdog:
        signals["watchdog"] = {"tag": watchdog.tag.name, "every": watchdog.every}
    for record in device.records:
        described = {"trigger": record.trigger.name, "tags": [tag.name for tag in record.tags]}
        signals.setdefault("records", {})[record.name] = described | (
            {"ack": record.ack.name} if record.ack else {}
        )
    return signals


def widest_values(device: Device) -> dict[str, Value]:
    return {name: _widest(tag) for name, tag in device.tags.items()}


def _describe(tag: Tag, changes: bool) -> dict[str, Any]:
    shape = tag.codec.shape
    always = {"address": tag.address.text, "type": shape.type, "writable": tag.writable and changes}
    given = {"unit": tag.unit, "min": tag.min, "max": tag.max, "description": tag.description}
    scaling = {"scale": shape.scale, "offset": shape.offset} if tag.codec.scaled else {}
    return always | {key: value for key, value in given.items() if value is not None} | scaling | tag.extras


def _widest(tag: Tag) -> Value:
    codec = tag.codec
    if codec.type == "bool":
        return False
    if codec.type == "string":
        return "W" * codec.shape.length
    if codec.type.startswith("float"):
        return -1.2345678e-10 if codec.type == "float32" else -1.2345678901234567e-100
    ends = [end * codec.shape.scale + codec.shape.offset for end in codec.raw_range]
    return max(
        (int(end) if codec.whole else float(f"{end:.15g}") for end in ends), key=lambda end: len(str(end))
    )
