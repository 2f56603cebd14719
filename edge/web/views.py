"""The live state as the status page asks for it."""

import unicodedata
from dataclasses import asdict
from itertools import islice
from typing import Any

from edge.protocols.device import Device
from edge.protocols.tag import Tag
from edge.state import DeviceState, LiveState, OutputState, Presence
from edge.units import now_ms, show_duration

PAGE = 100


def overview(live: LiveState) -> dict[str, Any]:
    return {
        "node": live.node,
        "now": now_ms(),
        "read_only": live.read_only,
        "config_error": live.config_error,
        "stuck": live.stuck,
        "outputs": [_output(name, state) for name, state in live.outputs.items()],
        "journal": asdict(live.journal),
        "devices": [_device(state) for state in live.devices.values()],
        "commands": live.commands.copy(),
    }


def tags(live: LiveState, search: str, only_bad: bool, offset: int) -> dict[str, Any]:
    """One page of the tags that hold every word of the search."""
    words = _fold(search).split()
    total, rows = 0, []
    for state in live.devices.values():
        for tag in state.device.tags.values():
            if only_bad and tag.name not in state.errors:
                continue
            if words:
                text = _fold(f"{state.device.name} {tag.name} {tag.address.text} {tag.description or ''}")
                if not all(word in text for word in words):
                    continue
            if offset <= total < offset + PAGE:
                rows.append(_row(state, tag))
            total += 1
    return {"now": now_ms(), "total": total, "offset": offset, "page": PAGE, "tags": rows}


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _output(name: str, state: OutputState) -> dict[str, Any]:
    shown = (
        "up",
        "url",
        "error",
        "commands",
        "waiting",
        "dropped",
        "max_rate",
        "max_packet",
        "held_count",
        "stalled_for",
    )
    held = [(what, *each) for what, each in islice(state.held.items(), PAGE)]
    return {"name": name, "held": held} | {key: getattr(state, key) for key in shown}


def _device(state: DeviceState) -> dict[str, Any]:
    return {
        "name": state.device.name,
        "protocol": state.device.protocol,
        "link": str(state.device.link),
        "online": None if state.presence is Presence.UNKNOWN else state.online,
        "mode": state.mode,
        "latency": state.requests.last,
        "tags": len(state.device.tags),
        "bad_tags": len(state.errors),
        "last_error": state.last_error,
    }


def _row(state: DeviceState, tag: Tag) -> dict[str, Any]:
    value = state.values.get(tag.name)
    return {
        "device": state.device.name,
        "name": tag.name,
        "address": tag.address.text,
        "description": tag.description,
        "unit": tag.unit,
        "notes": _notes(state.device, tag),
        # A browser would round a larger integer.
        "value": str(value) if isinstance(value, int) and abs(value) > 2**53 else value,
        "error": state.errors.get(tag.name),
        "read_at": state.time_of(tag.name),
    }


def _notes(device: Device, tag: Tag) -> list[str]:
    notes = [
        f"{key} {show_duration(tag.pulse) if key == 'pulse' and tag.pulse else value}"
        for key, value in tag.extras.items()
    ]
    if device.watchdog and device.watchdog.tag.name == tag.name:
        notes.append(f"watchdog, every {show_duration(device.watchdog.every)}")
    for record in device.records:
        notes += [
            f"{role} of {record.name}"
            for role, its in (("trigger", record.trigger), ("ack", record.ack))
            if its and its.name == tag.name
        ]
    return notes
