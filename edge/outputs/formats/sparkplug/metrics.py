"""One device's metrics as a birth declares them, and the payloads that follow from that."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from edge.protocols.values import Codec
from edge.state import DeviceState
from topics.messages import Values
from topics.sparkplug import names
from topics.sparkplug.schema import DataType, Payload
from topics.sparkplug.values import BAD, GOOD, STALE, add_properties, put, slot

_METRICS_AT_ONCE = 250  # then the loop gets a turn
_TYPES = {
    "bool": DataType.Boolean, "string": DataType.String,
    "float32": DataType.Float, "float64": DataType.Double,
    "int8": DataType.Int8, "int16": DataType.Int16, "int32": DataType.Int32, "int64": DataType.Int64,
    "uint8": DataType.UInt8, "uint16": DataType.UInt16, "uint32": DataType.UInt32, "uint64": DataType.UInt64,
    "bcd16": DataType.UInt16, "bcd32": DataType.UInt32,
}  # fmt: skip


def datatype_of(codec: Codec) -> DataType:
    if not codec.scaled:
        return _TYPES[codec.type]
    shape = codec.shape
    small = codec.whole and max(map(abs, codec.raw_range)) * abs(shape.scale) + abs(shape.offset) < 2**62
    return DataType.Int64 if small else DataType.Double


def types_of(state: DeviceState) -> Mapping[str, DataType]:
    """Of the metrics that journalled messages can hold."""
    if "types" not in state.derived:
        device = state.device
        events = {names.EVENTS + source: DataType.String for source in device.event_sources}
        state.derived["types"] = {name: datatype_of(tag.codec) for name, tag in device.tags.items()} | events
    types: Mapping[str, DataType] = state.derived["types"]
    return types


class Aliases:
    """An alias follows from the metric's name, so a command sent before a reload cannot hit another tag."""

    def __init__(self) -> None:
        self._taken: dict[int, tuple[str, str]] = {}

    def of(self, device: str, name: str) -> int:
        alias = zlib.crc32(f"{device}/{name}".encode()) >> 1
        while self._taken.setdefault(alias, (device, name)) != (device, name):
            alias += 1
        return alias

    def name(self, device: str, alias: int) -> str | None:
        owner, name = self._taken.get(alias, (None, None))
        return name if owner == device else None


class DeviceMetrics:
    def __init__(
        self,
        name: str,
        state: DeviceState | None,
        retired: Mapping[str, DataType],
        aliases: Aliases | None,
        long_uint32: bool,
        offers: tuple[bool, bool],
    ) -> None:
        """`retired` are metrics that only the backlog has. With no `state`, the whole device is one.

        `offers` says whether commands are taken, and whether they may change the device.
        """
        self.state = state
        self.actions: dict[str, str] = {}
        """The action of each control metric."""
        self.types = dict(retired)
        self._name = name
        commands, self._changes = offers
        self._long_uint32 = long_uint32
        if state:
            self.types |= types_of(state)
            self.types |= dict.fromkeys((names.MODE, names.LAST_COMMAND), DataType.String)
            for action in state.device.allowed.values() if commands else ():
                needs_arguments = any(field.is_required() for field in action.arguments.model_fields.values())
                self.actions[metric := names.action_metric(action.name)] = action.name
                self.types[metric] = DataType.String if needs_arguments else DataType.Boolean
        self._all_aliases = aliases
        self._aliases: dict[str, int] = {}
        self._slots = {datatype: slot(datatype, long_uint32) for datatype in set(self.types.values())}
        self._bad: set[str] = set()
        self._last: tuple[list[str], Any, list[tuple[Any, str, int]]] | None = None

    def at_rest(self, control: str) -> bool | str:
        return False if self.types[control] == DataType.Boolean else ""

    def birth(self, now: int, stamps: Mapping[float | str, int]) -> Iterator[Any]:
        """Takes the values as they are now, and builds the payload in steps: None for each but the last.

        `stamps` are the times of the tags for which it stands in for a journalled message.
        """
        state = self.state and replace(
            self.state,
            values=self.state.values.copy(),
            errors=self.state.errors.copy(),
            read_at={**self.state.read_at, **stamps},
        )
        return self._build_birth(state, now)

    def _build_birth(self, state: DeviceState | None, now: int) -> Iterator[Any]:
        payload = Payload()
        for count, (name, datatype) in enumerate(self.types.items(), 1):
            if not count % _METRICS_AT_ONCE:
                yield None
            metric = payload.metrics.add(name=name, datatype=datatype, timestamp=now)
            if self._all_aliases:
                metric.alias = self._aliases[name] = self._all_aliases.of(self._name, name)
            value: object = None
            if state and (tag := state.device.tags.get(name)):
                value, metric.timestamp = state.values.get(name), state.time_of(name) or now
                low, high = (None if limit is None else float(limit) for limit in (tag.min, tag.max))
                read_only = not (self._changes and tag.writable)
                add_properties(metric, {"engUnit": tag.unit, "engLow": low, "engHigh": high})
                add_properties(metric, {"documentation": tag.description, "readOnly": read_only})
                if extras := tag.extras:
                    add_properties(
                        metric,
                        {key: str(each) if isinstance(each, list) else each for key, each in extras.items()},
                    )
                if value is None:
                    self._bad.add(name)
                    add_properties(metric, {"Quality": BAD, "Reason": state.errors.get(name)})
            elif state and name in self.actions:
                value = self.at_rest(name)
                add_properties(metric, {"documentation": state.device.allowed[self.actions[name]].summary})
            else:
                value = state.mode if state and name == names.MODE else None
                stale = not name.startswith(names.RESERVED_FOLDERS)
                add_properties(metric, {"readOnly": True, "Quality": STALE if stale else None})
            put(metric, datatype, value, self._long_uint32)
        yield payload

    def data(self, ts: int, values: Values, errors: Mapping[str, str], historical: bool = False) -> Any:
        """The payload is good until the next call."""
        plain = not (historical or errors) and self._bad.isdisjoint(values if self._bad else ())
        if plain and self._last and self._last[0] == list(values):
            return self._refill(ts, values)
        payload = Payload()
        add, slots = payload.metrics.add, []
        for name, value in values.items():
            datatype = self.types[name]
            # The datatype goes with each value, though it SHOULD not: common decoders fail without it.
            if self._aliases:
                metric = add(alias=self._aliases[name], timestamp=ts, datatype=datatype)
            else:
                metric = add(name=name, timestamp=ts, datatype=datatype)
            field, wrap = self._slots[datatype]
            slots.append((metric, field, wrap))
            if value is None:
                metric.is_null = True
            else:
                setattr(metric, field, value + wrap if wrap and value < 0 else value)  # type: ignore[operator]
            if not plain:
                self._qualify(metric, name, errors.get(name), historical)
        # Text is left out, since each new string would add to the message's arena.
        if plain and all(field != "string_value" for _, field, _ in slots):
            self._last = (list(values), payload, slots)
        return payload

    def _refill(self, ts: int, values: Mapping[str, Any]) -> Any:
        """The same tags as last time, which is the rule for a busy device, cost a third of a new message."""
        assert self._last is not None
        _, payload, slots = self._last
        for (metric, field, wrap), value in zip(slots, values.values(), strict=True):
            metric.timestamp = ts
            setattr(metric, field, value + wrap if wrap and value < 0 else value)
        return payload

    def _qualify(self, metric: Any, name: str, error: str | None, historical: bool) -> None:
        if error:
            add_properties(metric, {"Quality": BAD, "Reason": error})
        if historical:
            metric.is_historical = True
        elif error:
            self._bad.add(name)
        elif name in self._bad:  # said outright, for hosts that keep a property until it is replaced
            self._bad.remove(name)
            add_properties(metric, {"Quality": GOOD})
