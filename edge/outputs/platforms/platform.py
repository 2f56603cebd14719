"""What an IoT platform changes about an output. The base class is a plain broker, which changes nothing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from edge.links.network import is_loopback
from edge.outputs.formats.json_topics import JsonPublisher
from edge.outputs.formats.publisher import Publisher
from edge.outputs.mqtt.dialling import Login
from edge.outputs.output import Output
from edge.outputs.settings import Broker, MqttSettings
from edge.protocols.device import Device


@dataclass(frozen=True, slots=True)
class Objection:
    key: str
    """Within the output's settings."""
    message: str
    fatal: bool = True


class Platform:
    title: ClassVar[str] = "the broker"
    least_pause: ClassVar[float] = 0
    """Seconds from one attempt to connect to the next."""
    retained_gap: ClassVar[float] = 0
    """Seconds from one retained message on a topic to the next."""
    starter: ClassVar[str] = """\
url: mqtt://127.0.0.1:1883      # also mqtts://, ws:// and wss://; polling starts without it
# username: line-1
# password_file: mqtt-password
# format: sparkplug             # then also: sparkplug: {group: plant}
"""
    """The `mqtt` block that `plc-edge init` writes."""

    def defaults(self, mqtt: MqttSettings, node: str) -> Mapping[str, Any]:
        """For the keys that the configuration does not set."""
        return {}

    def objections(self, output: Output, devices: Sequence[Device]) -> Iterator[Objection]:
        mqtt = output.mqtt
        has_user = mqtt.username or mqtt.username_file or all(broker.username for broker in mqtt.url)
        if (mqtt.password or mqtt.password_file) and not has_user:
            yield Objection("password", "a password needs a username")
        if (mqtt.data_prefix or "").startswith("$"):
            yield Objection("data_prefix", "topics that begin with $ belong to the broker")

    def publisher(self, output: Output) -> type[Publisher]:
        if output.mqtt.format == "sparkplug":
            from edge.outputs.formats.sparkplug.publisher import SparkplugPublisher

            return SparkplugPublisher
        if output.mqtt.format == "tags":
            from edge.outputs.formats.tag_topics import TagsPublisher

            return TagsPublisher
        return JsonPublisher

    def command_topics(self, output: Output) -> object:
        """Equal for two outputs that would hear the same commands from one broker."""
        return output.node_topics if output.mqtt.format == "sparkplug" else output.topics.prefix

    def topics_to_watch(self, output: Output) -> list[str]:
        """Empty if a subscriber cannot see what we publish."""
        if output.sparkplug and output.mqtt.format == "sparkplug":
            return [f"spBv1.0/{output.sparkplug.group}/#", "spBv1.0/STATE/#"]
        prefixes = (output.topics.prefix, output.topics.data_prefix)
        return [f"{prefix}/#" for prefix in prefixes if prefix and not prefix.startswith("$")]

    def login(self, output: Output, broker: Broker) -> Login:
        """Called off the loop, for each connection. Raises OSError or ValueError."""
        return Login(output.client_id, *output.mqtt.credentials(broker))

    def _unencrypted(self, output: Output, *, fatal: bool = True) -> Iterator[Objection]:
        """Loopback is allowed, for tests and tunnels."""
        for broker in output.mqtt.url:
            if not broker.tls and not is_loopback(broker.host):
                need = "takes only TLS" if fatal else "gets the token unencrypted without TLS"
                yield Objection("url", f"{self.title} {need}, so use mqtts:// instead of {broker}", fatal)

    def _above(self, output: Output, key: str, most: float, limit: str) -> Iterator[Objection]:
        if (getattr(output.mqtt, key) or 0) > most:
            yield Objection(key, f"{key} is above what {self.title} allows: {limit}")
