"""Tags as `check` understood them, for people and as JSON."""

from typing import Any

import click

from edge.cli._common import echo_table
from edge.config.tag_table import TagTable
from edge.config.tags import TagEntry
from edge.protocols.device import Device
from edge.protocols.tag import Tag


def describe_tag(tag: Tag, device: Device, table: TagTable) -> dict[str, Any]:
    shape, entry = tag.codec.shape, table.origins[tag.name]
    return {
        "name": tag.name,
        "address": tag.address.text,
        "type": tag.codec.type,
        "writable": tag.writable,
        "unit": tag.unit,
        "description": tag.description,
        "scale": float(shape.scale),
        "offset": float(shape.offset),
        "min": tag.min,
        "max": tag.max,
        "scan": device.rate_of(tag),
        **_rarer_keys(tag, device, entry),
        **({"unconfirmed": device.unconfirmed[tag.name]} if tag.name in device.unconfirmed else {}),
        "source": _source(entry),
    }


def show_tags(device: Device, table: TagTable) -> None:
    rows = [("name", "address", "type", "scaling", "unit", "access", "from", "other keys")]
    for tag in device.tags.values():
        entry = table.origins[tag.name]
        others = ", ".join(f"{key} {value}" for key, value in _rarer_keys(tag, device, entry).items())
        basics = tag.name, tag.address.text, tag.codec.type, _scaling(tag), tag.unit or ""
        rows.append((*basics, _access(tag, device), _source(entry), others))
    click.echo()
    has_others = any(row[-1] for row in rows[1:])
    echo_table((row if has_others else row[:-1] for row in rows), indent="  ")


def _rarer_keys(tag: Tag, device: Device, entry: TagEntry) -> dict[str, Any]:
    shape = tag.codec.shape
    keys = {"length": shape.length, "layout": shape.layout, "deadband": tag.deadband}
    for key, is_set in (
        ("encoding", False),
        ("word_order", device.word_order),
        ("byte_order", device.byte_order),
    ):
        keys[key] = getattr(shape, key) if is_set or key in entry.keys else None
    return {key: value for key, value in keys.items() if value} | tag.extras


def _scaling(tag: Tag) -> str:
    scale, offset = float(tag.codec.shape.scale), float(tag.codec.shape.offset)
    added = f" {'+' if offset > 0 else '-'} {abs(offset):.10g}" if offset else ""
    return f"raw{f' * {scale:.10g}' if scale != 1 else ''}{added}" if tag.codec.scaled else ""


def _access(tag: Tag, device: Device) -> str:
    if tag.name in device.unconfirmed:
        return "read, until its column is confirmed"
    limits = "".join(
        f" {word} {limit}" for word, limit in (("from", tag.min), ("to", tag.max)) if limit is not None
    )
    return f"read, write{limits}" if tag.writable else "read"


def _source(entry: TagEntry) -> str:
    return f"{entry.file.name}:{entry.keys.line}"
