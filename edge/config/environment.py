"""Settings from environment variables, and variables that only look like ours."""

import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import Any, get_args

from pydantic import BaseModel, create_model
from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from edge.config.settings import Settings
from edge.outputs.settings import OutputSettings

PREFIX = "PLC_EDGE_"

# Kubernetes sets these for each Service whose name begins with plc-edge.
_OF_A_SERVICE = re.compile(r".*_(SERVICE_(HOST|PORT)\w*=.*|PORT_\d+_[A-Z]+\w*=.*|PORT=(tcp|udp|sctp)://.*)")


class _Variables(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_nested_delimiter="__", env_ignore_empty=True, defer_build=True
    )


# Any key may have keys below it here, so that `Settings` gets to refuse PLC_EDGE_READ_ONLY__X by name.
_ANY_KEYS: dict[str, Any] = dict.fromkeys(Settings.model_fields, (dict[str, Any], None))
_Sections = create_model("_Sections", __base__=_Variables, **_ANY_KEYS)


class _TextSource(EnvSettingsSource):
    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        """`enable_decoding=False` does not reach into a dict, where a password may look like JSON."""
        return value

    def layers(self) -> Iterator[dict[str, Any]]:
        """Sections before their keys. In one call, a variable for a section would hide those for its keys."""
        variables = sorted(self.env_vars.items(), key=lambda item: item[0].upper())
        for depth in sorted({name.count("__") for name, _ in variables}):
            self.env_vars = {name: value for name, value in variables if name.count("__") == depth}
            yield self()


def with_the_environment(keys: Mapping[str, Any]) -> dict[str, Any]:
    """PLC_EDGE_MQTT__TLS__VERIFY overrides mqtt.tls.verify. An empty variable counts as not set."""
    return reduce(_overlaid, _TextSource(_Sections).layers(), dict(keys))


def _overlaid(section: object, variables: Mapping[str, Any]) -> dict[str, Any]:
    """A variable's name has neither case nor dashes, so MY_CLOUD reaches the output `My-Cloud`."""
    keys = dict(section) if isinstance(section, dict) else {}
    for name, value in variables.items():
        alike = (each for each in keys if each.lower().replace("-", "_") == name)
        key = name if name in keys else next(alike, name)
        keys[key] = _overlaid(keys.get(key), value) if isinstance(value, dict) else value
    return keys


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
