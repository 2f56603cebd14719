"""The names of the JSON topics."""

import re
from dataclasses import dataclass
from urllib.parse import quote

# Beyond the three that MQTT gives a meaning: what a broker drops the connection for.
_FORBIDDEN = re.compile("[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")
_NOT_IN_A_TAG_TOPIC = re.compile(_FORBIDDEN.pattern.replace("/", "%"))
MAX_NAME = 200


def check_level(name: str) -> str:
    """A name that is to be one level of a topic, unchanged. Raises ValueError if it cannot be."""
    if not name.strip():
        raise ValueError("a name cannot be empty")
    if found := _FORBIDDEN.search(name):
        raise ValueError(f"{name!r} becomes part of MQTT topics, so it cannot hold {found[0]!r}")
    if len(name) > MAX_NAME:
        raise ValueError(f"a name has at most {MAX_NAME} characters")
    return name


@dataclass(frozen=True, slots=True)
class CommandTopic:
    device: str
    action: str
    tag: str | None


@dataclass(frozen=True, slots=True)
class Topics:
    prefix: str
    shard: int | None = None
    data_prefix: str | None = None
    """For `data` and `event`, if not `prefix`."""

    @property
    def status(self) -> str:
        return f"{self.prefix}/status" if self.shard is None else f"{self.prefix}/status/{self.shard}"

    @property
    def commands(self) -> str:
        return f"{self.prefix}/+/cmd/#"

    def of(self, device: str, kind: str) -> str:
        prefix = self.data_prefix if self.data_prefix and kind in ("data", "event") else self.prefix
        return f"{prefix}/{device}/{kind}"

    def of_tag(self, device: str, tag: str) -> str:
        """A / in the name makes levels. What a topic cannot hold is percent-encoded, and so is % itself."""
        levels = _NOT_IN_A_TAG_TOPIC.sub(lambda found: quote(found[0], safe=""), tag)
        return f"{self.prefix}/{device}/tags/{levels}"

    def command(self, topic: str) -> CommandTopic | None:
        if not topic.startswith(self.prefix + "/"):
            return None
        match topic[len(self.prefix) + 1 :].split("/", 3):
            case [device, "cmd", "write", tag]:
                return CommandTopic(device, "write", tag)
            case [device, "cmd", *action]:
                return CommandTopic(device, "/".join(action), None)
        return None
