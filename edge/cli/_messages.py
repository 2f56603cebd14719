"""MQTT messages of either format as lines for people."""

import re
from datetime import datetime
from typing import Any

import orjson

from edge.logs import printable
from edge.outputs.mqtt.connection import Incoming
from edge.protocols.values import shortest_float32
from topics.sparkplug.names import NAMESPACE
from topics.sparkplug.values import decode, value_of

_PART = re.compile(r'"part":(\d+),"parts":(\d+)}$')


class Printer:
    """Remembers the births that it has seen, since data may give an alias and no type."""

    def __init__(self, width: int | None = None) -> None:
        self._width = width
        self._aliases: dict[tuple[str, int], str] = {}
        self._types: dict[tuple[str, str], int] = {}

    def line(self, message: Incoming) -> str:
        levels = message.topic.split("/")
        if levels[0] == NAMESPACE and len(levels) > 3:
            text = self._sparkplug("/".join([levels[1], *levels[3:]]), message.payload)
        else:
            text = message.payload.decode(errors="backslashreplace") or "(cleared)"
            if part := _PART.search(text[-40:]):
                text = f"(part {part[1]} of {part[2]}) {text}"
        line = printable(f"{datetime.now().astimezone():%H:%M:%S} {message.topic}  {text}")
        return line if self._width is None or len(line) <= self._width else line[: self._width - 3] + "..."

    def _sparkplug(self, owner: str, data: bytes) -> str:
        try:
            payload = decode(data)
        except ValueError as error:
            return f"({error})"
        seq = [f"seq={payload.seq}"] if payload.HasField("seq") else []
        late = ["(historical)"] if any(metric.is_historical for metric in payload.metrics) else []
        return " ".join([*seq, *late, *(self._metric(owner, metric) for metric in payload.metrics)])

    def _metric(self, owner: str, metric: Any) -> str:
        if metric.name and metric.HasField("alias"):
            self._aliases[owner, metric.alias] = metric.name
        name = metric.name or self._aliases.get((owner, metric.alias), f"#{metric.alias}")
        if metric.datatype:
            self._types[owner, name] = metric.datatype
        try:
            value = value_of(metric, self._types.get((owner, name)))
            value = shortest_float32(metric.float_value) if metric.HasField("float_value") else value
        except ValueError as error:
            return f"{name}=({error})"
        properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
        reason = f"({properties['Reason'].string_value})" if "Reason" in properties else ""
        return f"{name}={orjson.dumps(value).decode()}{reason}"
