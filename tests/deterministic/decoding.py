"""What a packet says, in any format, and the rules that Sparkplug sets for one connection."""

from dataclasses import dataclass, field

import orjson

from tests.deterministic.scenario import NODE
from tests.deterministic.timeline import Failure
from topics.sparkplug.schema import Payload

_SPARKPLUG = {"NBIRTH": "session", "NDEATH": "session", "DBIRTH": "birth", "DDEATH": "state", "DDATA": "data"}
_GATEWAY = {"connect": "birth", "disconnect": "state", "attributes": "state", "telemetry": "data"}


@dataclass(slots=True)
class Content:
    kind: str
    """session, subscription, birth, meta, state, latest, data, event, result, or answer.

    An answer is a result on a response topic.
    """
    device: str | None = None
    samples: list = field(default_factory=list)
    """Each is a tag, a time and a value. A record has the tag `record`."""
    tag: str | None = None
    """If the topic is one tag's."""
    body: dict | None = None
    """If it is one of the JSON messages."""
    live: list = field(default_factory=list)
    """Sparkplug's samples that are not historical."""


class Decoder:
    """For one connection."""

    def __init__(self, prefix):
        self._prefix = prefix + "/"
        self._seq = None
        self._declared = {}
        """For each device that is born: its metrics' names, by name and by alias."""

    def decode(self, packet):
        topic = packet.topic
        if packet.payload is None:
            return Content("session" if "/NCMD/" in topic or "/STATE/" in topic else "subscription")
        if topic.startswith("spBv1.0/") and not packet.payload.startswith(b"{"):
            return self._sparkplug(topic, Payload.FromString(packet.payload))
        body = orjson.loads(packet.payload) if packet.payload else {}
        if topic.startswith("v1/gateway/"):
            return _gateway(topic.rpartition("/")[2], body)
        device, kind, tag, *_ = *topic.removeprefix(self._prefix).split("/"), None, None
        if "action" in body:
            is_result = topic == f"{self._prefix}{device}/result"
            return Content("result", device) if is_result else Content("answer")
        if device == "status":
            return Content("session")
        if not body:
            return Content("state", device)
        if kind == "tags":
            return Content("data", device, [(tag, body["ts"], body["value"])], tag)
        if kind == "event":
            return _event(device, body)
        samples = [(name, body["ts"], value) for name, value in body.get("values", {}).items()]
        return Content(kind, device, samples, body=body)

    def _sparkplug(self, topic, payload):
        _, _, kind, _, device, *_ = *topic.split("/"), None
        content = Content(_SPARKPLUG[kind], device)
        self._follow(kind, device, payload)
        for metric in payload.metrics if kind in ("DBIRTH", "DDATA") else ():
            name = self._declared[device].get(metric.name or metric.alias)
            if name is None:
                raise Failure("sparkplug: undeclared metric", f"{metric.name or metric.alias} on {topic}")
            if name.startswith("Device Events/") and not metric.is_null:
                return _event(device, orjson.loads(metric.string_value))
            if not name.startswith("Device "):
                number = metric.int_value or metric.long_value or metric.double_value
                sample = (name, metric.timestamp, None if metric.is_null else number)
                content.samples.append(sample)
                if not metric.is_historical:
                    content.live.append(sample)
        return content

    def _follow(self, kind, device, payload):
        if kind == "NDEATH":
            self._seq = None
            return
        if kind == "NBIRTH":
            self._seq, self._declared = -1, {}
        if self._seq is None or (kind in ("DDATA", "DDEATH") and device not in self._declared):
            raise Failure("sparkplug: no birth", f"{kind} of {device}")
        self._seq = (self._seq + 1) % 256
        if payload.seq != self._seq:
            raise Failure("sparkplug: gap in seq", f"{kind} of {device} has {payload.seq}, not {self._seq}")
        if kind == "DBIRTH":
            self._declared[device] = {
                key: each.name for each in payload.metrics for key in (each.name, each.alias) if key
            }
        elif kind == "DDEATH":
            del self._declared[device]


def _event(device, body):
    samples = [("record", None, record["values"]["serial"]) for record in body["records"]]
    return Content("event", device, samples, body=body)


def _gateway(kind, body):
    if kind not in _GATEWAY:
        return Content("result")
    name = body.get("device") or next(iter(body))
    content = Content(_GATEWAY[kind], name.removeprefix(f"{NODE}-"))
    for sample in body[name] if kind == "telemetry" else ():
        for key, value in sample["values"].items():
            if key.endswith(" (event)"):
                content.kind = "event"
                content.samples.append(("record", None, value["values"]["serial"]))
            elif not key.endswith(" (error)"):
                content.samples.append((key, sample["ts"], value))
    return content
