"""NCMD and DCMD payloads as commands for the gate."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from edge.outputs.formats.sparkplug.metrics import DeviceMetrics
from edge.protocols.values import shortest_float32
from topics.commands import MAX_BYTES, MAX_TAGS, Command, Rejection, parse_command
from topics.sparkplug.schema import DataType
from topics.sparkplug.values import decode, value_of


def assignments(
    payload: bytes, types: Mapping[str, DataType], name_of: Callable[[int], str | None], named: list[str]
) -> dict[str, Any]:
    """Each metric's value by name. Raises Rejection; `named` gains the names as far as they were read."""
    if len(payload) > MAX_BYTES:
        raise Rejection("too_large", f"the payload has {len(payload)} bytes; the limit is {MAX_BYTES}")
    try:
        metrics = decode(payload).metrics
    except ValueError as error:
        raise Rejection("invalid", str(error)) from None
    if not 0 < len(metrics) <= MAX_TAGS:
        raise Rejection("too_large" if metrics else "invalid", f"a command holds 1 to {MAX_TAGS} metrics")
    for metric in metrics:
        by_alias = name_of(metric.alias) if metric.HasField("alias") else None
        name = metric.name or by_alias
        if not isinstance(name, str):
            raise Rejection(
                "unknown_tag", f"a metric has no name, and no metric has the alias {metric.alias}"
            )
        if by_alias not in (None, name):
            raise Rejection("invalid", f"the alias sent with {name!r} belongs to {by_alias!r}")
        named.append(name)
    if len(set(named)) < len(named):
        raise Rejection("invalid", "a metric is given twice")
    return {name: _value(name, metric, types.get(name)) for name, metric in zip(named, metrics, strict=True)}


def _value(name: str, metric: Any, declared: DataType | None) -> object:
    try:
        value = value_of(metric, declared)
    except ValueError as error:
        raise Rejection("bad_value", f"{name}: {error}") from None
    if isinstance(value, float) and not math.isfinite(value):
        raise Rejection("bad_value", f"{name}: expected a finite number")
    return shortest_float32(metric.float_value) if metric.HasField("float_value") and value else value


def device_command(device: str, values: Mapping[str, Any], metrics: DeviceMetrics) -> Command | None:
    """None if the host only sets controls back to rest. Raises Rejection."""
    writes = {name: value for name, value in values.items() if name not in metrics.actions}
    controls = {
        name: value
        for name, value in values.items()
        if name in metrics.actions and value is not False and value != ""
    }
    if not controls:
        return Command(device, "write", {"values": writes}) if writes else None
    # Otherwise a machine could start though the recipe that came with the start was refused.
    if writes or len(controls) > 1:
        raise Rejection("invalid", "a command holds either values or one control")
    ((name, value),) = controls.items()
    if value is True:
        return Command(device, metrics.actions[name])
    if isinstance(value, str) and metrics.types[name] == DataType.String:
        return parse_command(device, metrics.actions[name], None, value.encode())
    raise Rejection("bad_value", f"{name} is a {metrics.types[name].name}")
