"""What a run is made of, as plain data."""

from dataclasses import dataclass, field
from functools import cache

from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.outputs.settings import MqttSettings, SparkplugSettings

NODE, HOST = "n", "scada"
LARGE = 20
"""A device with so many tags has messages above the size limits of `seeds.py`."""


def prefix_of(output):
    return f"plc/{NODE}" if output == "main" else f"site/{output}"


@dataclass(frozen=True)
class Options:
    """One output. Its `format` may also be `thingsboard`."""

    format: str = "json"
    version: str = "5"
    aws: bool = False
    devices: tuple | None = None
    live_first: bool = False
    replay_rate: float = 250
    max_rate: float | None = None
    max_message: int | None = None
    aliases: bool = False
    host_window: float = 0
    """Above 0 there is a primary host."""

    def takes(self, device):
        return self.devices is None or device in self.devices

    def group(self, name):
        """The consumer tells from it whether the primary host is meant."""
        return f"{'hosted' if self.host_window else 'open'}-{name}"


@cache
def output_of(name, options):
    """All outputs name one address, which is never dialled. The client id tells their brokers apart."""
    gateway = options.format == "thingsboard"
    keys = {
        "url": "mqtt://127.0.0.1",
        "client_id": name,
        "platform": "thingsboard" if gateway else "aws-iot" if options.aws else None,
        "format": "json" if gateway else options.format,
        "prefix": None if gateway else prefix_of(name),
        **{key: getattr(options, key) for key in ("version", "devices", "replay_rate", "max_rate")},
        "max_message": options.max_message and f"{options.max_message}B",
    }
    keys = {key: value for key, value in keys.items() if value is not None}
    mqtt, sparkplug = MqttSettings(**keys), None
    defaults = platform_named(mqtt.platform).defaults(mqtt, NODE)
    mqtt = mqtt.model_copy(update={key: value for key, value in defaults.items() if key not in keys})
    if options.format == "sparkplug":
        host = {"primary_host": HOST, "host_window": f"{options.host_window}s"} if options.host_window else {}
        sparkplug = SparkplugSettings(group=options.group(name), aliases=options.aliases, **host)
    return Output(name, NODE, mqtt, sparkplug, options.live_first)


@dataclass(frozen=True)
class Network:
    round_trip: float = 0.02
    receive_maximum: int = 20
    loses_answers: bool = False
    """Whether answers that are on their way are lost when the broker closes, as after a TCP reset."""


@dataclass
class Scenario:
    steps: list
    outputs: dict = field(default_factory=lambda: {"main": Options()})
    devices: dict = field(default_factory=lambda: {"a": 3, "b": 3})
    """The number of tags of each."""
    network: Network = field(default_factory=Network)
    scan: float = 2.0
    events: float = 0.1
    """The chance that a device's scan finds records."""
    max_size: str = "64MiB"
    checks_stalls: bool = True
    """Whether an output that delivers nothing has to say so."""
    seed: int = 0
    """For all that is left to chance while it runs."""

    def __str__(self):
        lines = [f"{key}: {value}" for key, value in vars(self).items() if key not in ("steps", "outputs")]
        lines += [f"output {name}: {options}" for name, options in self.outputs.items()]
        return "\n".join([*lines, *map(str, self.steps)])
