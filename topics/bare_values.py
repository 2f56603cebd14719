"""What dashboards send to `cmd/write/<tag>`, taken where the tag's type leaves it one meaning."""

import re

from topics.commands import Rejection, parse_json

_BOOLS = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
# No leading zeros and no commas: 010 is 8 to some, and 1,500 is 1.5 to others.
_NUMBER = re.compile(
    r"[+-]?(?:(0|[1-9][0-9]{0,19})|(?:0|[1-9][0-9]*)?\.[0-9]+|(?:0|[1-9][0-9]*)(?:\.[0-9]+)?[eE][+-]?[0-9]+)"
)
_WANTED = {
    "bool": "send true or false, ON or OFF, or 1 or 0",
    "string": 'send the text itself, or a JSON string such as "LOT-1"',
}
_A_NUMBER = "send a number such as 12.5, with a point and no unit"


def as_bool(text: str) -> bool | None:
    return _BOOLS.get(text.strip().lower())


def bare_value(tag: str, payload: str, type: str) -> object:
    """Raises Rejection, which says what to send instead."""
    try:
        value, is_json = parse_json(payload.encode()), True
    except Rejection:
        value, is_json = payload, False
    text = value if isinstance(value, str) else payload
    if value is not None and not isinstance(value, dict | list):
        if type == "string":
            return text
        if type == "bool" and (switch := as_bool(text)) is not None:
            return switch
        if type != "bool" and (number := _NUMBER.fullmatch(text.strip())):
            return int(text) if number[1] else float(text)
    shown = payload if len(payload) <= 40 else payload[:37] + "..."
    message = f"{tag} is a {type} and cannot take {shown!r}; {_WANTED.get(type, _A_NUMBER)}"
    raise Rejection("bad_value" if is_json else "invalid", message)
