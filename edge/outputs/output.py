"""An output: all that is settled about one at load."""

from dataclasses import dataclass

from edge.outputs.settings import MqttSettings, SparkplugSettings
from edge.state import MAIN
from topics.names import Topics
from topics.sparkplug.names import NodeTopics


@dataclass(frozen=True, slots=True)
class Output:
    name: str
    node: str
    mqtt: MqttSettings
    """With its platform's defaults filled in."""
    sparkplug: SparkplugSettings | None = None
    live_first: bool = False
    shard: int | None = None
    """None if there is only one."""

    @property
    def key(self) -> str:
        """Where its settings are in the configuration, for messages."""
        return "mqtt" if self.name == MAIN else f"outputs.{self.name}"

    @property
    def label(self) -> str:
        """Begins a log line about it."""
        return "" if self.name == MAIN else f"output {self.name}: "

    @property
    def client_id(self) -> str:
        usual = f"plc-edge-{self.node}" + ("" if self.name == MAIN else f"-{self.name}")
        return self._numbered(self.mqtt.client_id or usual)

    @property
    def topics(self) -> Topics:
        return Topics(self.mqtt.prefix or f"plc/{self.node}", self.shard, self.mqtt.data_prefix)

    @property
    def node_topics(self) -> NodeTopics:
        assert self.sparkplug is not None
        return NodeTopics(self.sparkplug.group, self._numbered(self.node))

    def takes(self, device: str) -> bool:
        return self.mqtt.devices is None or device in self.mqtt.devices

    def _numbered(self, name: str) -> str:
        return name if self.shard is None else f"{name}-{self.shard}"
