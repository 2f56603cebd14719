"""Dividing a JSON message that is too large into several, each a whole message of its kind."""

from collections.abc import Mapping
from typing import Any

import orjson


class TooLarge(Exception):
    """Even the smallest part would not fit."""

    def __init__(self, size: int) -> None:
        super().__init__(f"it needs {size:,} bytes")
        self.size = size


def divided(message: Mapping[str, Any], room: int) -> list[bytes]:
    """Between its tags, or an event's records. Raises TooLarge."""
    items = _items(message)
    widest = {"part": len(items), "parts": len(items)}
    frame = len(orjson.dumps(_part(message, [], len(items)) | widest))
    groups: list[list[_Item]] = []
    free = 0
    for item in items:
        # An item pays for the brackets around it, which is more than a comma needs.
        size = sum(
            len(orjson.dumps({key: value} if isinstance(key, str) else [value])) for _, key, value in item
        )
        size += len(',"errors":') * any(field == "errors" for field, _, _ in item)
        if frame + size > room:
            raise TooLarge(frame + size)
        if size > free:
            groups.append([])
            free = room - frame
        groups[-1].append(item)
        free -= size
    if not groups:
        raise TooLarge(len(orjson.dumps(message)))
    parts, first = [], 0
    for number, group in enumerate(groups, 1):
        parts.append(orjson.dumps(_part(message, group, first) | {"part": number, "parts": len(groups)}))
        first += len(group)
    return parts


_Item = list[tuple[str, str | int, Any]]
"""What must stay together, such as a value and its error: for each, the field, the key and the value."""

_DIVISIBLE = ("values", "tags", "actions", "records")


def _items(message: Mapping[str, Any]) -> list[_Item]:
    if "source" in message:
        return [[("records", index, record)] for index, record in enumerate(message["records"])]
    errors = message.get("errors", {})
    return [
        [(field, key, value), *([("errors", key, errors[key])] if key in errors else [])]
        for field in _DIVISIBLE
        for key, value in message.get(field, {}).items()
    ]


def _part(message: Mapping[str, Any], items: list[_Item], first: int) -> dict[str, Any]:
    if "source" in message:
        return {**message, "records": [item[0][2] for item in items], "first": first}
    part = {key: {} if key in _DIVISIBLE else value for key, value in message.items() if key != "errors"}
    for item in items:
        for field, key, value in item:
            part.setdefault(field, {})[key] = value
    return part
