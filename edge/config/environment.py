"""Settings from environment variables, and variables that only look like ours."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel

from edge.config.settings import Settings
from edge.outputs.settings import OutputSettings

PREFIX = "PLC_EDGE_"

# Kubernetes sets these for each Service whose name begins with plc-edge.
_OF_A_SERVICE = re.compile(r".*_(SERVICE_(HOST|PORT)\w*=.*|PORT_\d+_[A-Z]+\w*=.*|PORT=(tcp|udp|sctp)://.*)")


def with_the_environment(keys: Mapping[str, Any]) -> dict[str, Any]:
    """PLC_EDGE_MQTT__TLS__VERIFY overrides mqtt.tls.verify. An empty variable counts as not set."""
    merged = dict(keys)
    for name, value in sorted(os.environ.items(), key=lambda item: item[0].upper()):
        path = name.lower().removeprefix(PREFIX.lower()).split("__")
        if value and name.upper().startswith(PREFIX) and path[0] in Settings.model_fields:
            merged = _overlaid(merged, path, value)
    return merged


def _overlaid(section: object, path: Sequence[str], value: str) -> dict[str, Any]:
    """A variable's name has neither case nor dashes, so MY_CLOUD reaches the output `My-Cloud`."""
    keys = dict(section) if isinstance(section, dict) else {}
    key = (
        path[0]
        if path[0] in keys
        else next((each for each in keys if each.lower().replace("-", "_") == path[0]), path[0])
    )
    return keys | {key: _overlaid(keys.get(key), path[1:], value) if path[1:] else value}


def stray_variables() -> Iterator[str]:
    """A sentence on each. None quotes a value, which may be a password."""
    names = (
        *_variables(Settings, PREFIX),
        *_variables(OutputSettings, f"{PREFIX}OUTPUTS__NAME__"),
        f"{PREFIX}SHARD",
    )
    known = {_letters(name): name for name in names}
    for name, value in sorted(os.environ.items()):
        upper = name.upper()
        if not upper.replace("_", "").startswith("PLCEDGE") or _OF_A_SERVICE.fullmatch(f"{name}={value}"):
            continue
        section = upper.removeprefix(PREFIX).partition("__")[0].lower()
        if upper in known.values() or (upper.startswith(PREFIX) and section in Settings.model_fields):
            continue  # a wrong key within a section is an error of that section
        close = get_close_matches(_letters(upper), known, 1, 0.7)
        hint = f"; did you mean {known[close[0]]}?" if close else ""
        yield f"the environment variable {name} is not a setting, so it has no effect{hint}"


def _letters(name: str) -> str:
    return name.replace("_", "").removeprefix("PLCEDGE")


def _variables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    for key, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        if key == "outputs":
            continue
        if section := next(
            (each for each in kinds if isinstance(each, type) and issubclass(each, BaseModel)), None
        ):
            yield from _variables(section, f"{prefix}{key.upper()}__")
        else:
            yield prefix + key.upper()
