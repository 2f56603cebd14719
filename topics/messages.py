"""The JSON messages that the connector publishes. asyncapi.yaml gives their schemas."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import orjson

Values = Mapping[str, bool | int | float | str | None]


_HEAD = re.compile(rb'\{"ts":(-?\d+),"epoch":"(\w*)","seq":(\d+)')


def status(online: bool, durable: bool = True) -> bytes:
    """`durable` is false while messages are published without having been journalled."""
    return _json({"online": online} | ({} if durable else {"durable": False}))


def meta(
    protocol: str,
    tags: Mapping[str, Mapping[str, Any]],
    actions: Mapping[str, Mapping[str, Any]],
    signals: Mapping[str, Any],
) -> bytes:
    return _json({"protocol": protocol, "tags": tags, "actions": actions, **signals})


def state(
    ts: int, online: bool, mode: str | None, status_topic: str, details: Mapping[str, Any], reason: str | None
) -> bytes:
    message = {"online": online, "mode": mode, "ts": ts, "status_topic": status_topic}
    return _dump(message, details=dict(details), reason=reason)


def data(ts: int, epoch: str, seq: int, values: Values, errors: Mapping[str, str]) -> bytes:
    return _dump({"ts": ts, "epoch": epoch, "seq": seq, "values": values}, errors=errors)


def latest(ts: int, epoch: str, seq: int, values: Values, errors: Mapping[str, str]) -> bytes:
    """Like a data message with every tag; `seq` is that of the last data message that it includes."""
    return data(ts, epoch, seq, values, errors)


def event(ts: int, epoch: str, seq: int, source: str, records: Sequence[Mapping[str, Any]]) -> bytes:
    return _json({"ts": ts, "epoch": epoch, "seq": seq, "source": source, "records": list(records)})


def tag(ts: int, value: object, error: str | None) -> bytes:
    return _dump({"ts": ts, "value": value}, error=error)


def time_of(payload: bytes) -> int | None:
    """Of a data message or an event, without reading the rest."""
    return int(head[1]) if (head := _HEAD.match(payload)) else None


def restamped(
    payload: bytes, *, ts: int | None = None, epoch: str | None = None, seq: int | None = None
) -> bytes:
    """A data message or an event with another time or number, and otherwise as it was."""
    if (head := _HEAD.match(payload)) is None:
        return payload
    stamps = {
        "ts": int(head[1]) if ts is None else ts,
        "epoch": epoch or head[2].decode(),
        "seq": seq or int(head[3]),
    }
    return _json(stamps)[:-1] + payload[head.end() :]


def _dump(message: dict[str, Any], **optional: object) -> bytes:
    return _json(message | {key: value for key, value in optional.items() if value})


def _json(content: object) -> bytes:
    """A copy, since orjson's own result keeps a buffer of up to twenty times its length."""
    return memoryview(orjson.dumps(content)).tobytes()
