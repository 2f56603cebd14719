"""AWS IoT Core: a broker with limits. It drops what is too fast, and closes on what is too large."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from edge.outputs.output import Output
from edge.outputs.platforms.platform import Objection, Platform
from edge.outputs.settings import MqttSettings
from edge.protocols.device import Device

_PAYLOAD, _RATE, _TOPIC_BYTES, _SLASHES, _CLIENT_ID_BYTES = 128 * 1024, 100, 256, 7, 128
_BASIC_INGEST = "$aws/rules/"


class AwsIot(Platform):
    title = "AWS IoT Core"
    least_pause = 1.1
    retained_gap = 1.1
    starter = """\
platform: aws-iot
url: mqtts://ENDPOINT-ats.iot.REGION.amazonaws.com   # aws iot describe-endpoint --endpoint-type iot:Data-ATS
tls:
  cert_file: certificate.pem.crt   # the thing's certificate, with the policy from docs/platforms.md
  key_file: private.pem.key
"""

    def defaults(self, mqtt: MqttSettings, node: str) -> Mapping[str, Any]:
        # Commands that come in count towards the same 100 a second.
        defaults: dict[str, Any] = {"max_message": _PAYLOAD, "max_rate": _RATE * 0.9, "keepalive": 30.0}
        if not mqtt.tls.alpn and all(broker.scheme == "mqtts" and broker.port == 443 for broker in mqtt.url):
            alpn = "x-amzn-mqtt-ca" if mqtt.tls.cert_file else "mqtt"
            defaults["tls"] = mqtt.tls.model_copy(update={"alpn": alpn})
        return defaults

    def objections(self, output: Output, devices: Sequence[Device]) -> Iterator[Objection]:
        mqtt, ingests = output.mqtt, (output.mqtt.data_prefix or "").startswith(_BASIC_INGEST)
        yield from (
            each
            for each in super().objections(output, devices)
            if not (ingests and each.key == "data_prefix")
        )
        yield from self._unencrypted(output)
        yield from self._above(output, "max_message", _PAYLOAD, "the message size is at most 128 KB")
        yield from self._above(output, "max_rate", _RATE, "100 publish requests per second per connection")
        yield from self._above(output, "keepalive", 1200, "the keep-alive interval is 30 to 1200 seconds")
        if mqtt.keepalive < 30:
            yield Objection(
                "keepalive", f"{self.title} treats a keep-alive interval below 30 seconds as 30", False
            )
        if len(output.client_id.encode()) > _CLIENT_ID_BYTES:
            yield Objection("client_id", f"the client ID size at {self.title} is at most 128 bytes")
        if not (mqtt.tls.cert_file or mqtt.username or mqtt.username_file) and any(
            each.tls for each in mqtt.url
        ):
            yield Objection(
                "tls",
                f"{self.title} needs a client certificate in tls.cert_file, or a custom authorizer",
                False,
            )
        if mqtt.format == "tags" and mqtt.retain and any(device.scan < 1 for device in devices):
            yield Objection(
                "format",
                f"{self.title} takes one retained message a second on a topic, and a scan is faster",
                False,
            )
        yield from self._topic_objections(output, devices)

    def _topic_objections(self, output: Output, devices: Sequence[Device]) -> Iterator[Objection]:
        """One of each kind, since one long prefix is the cause for thousands of tags."""
        found: dict[str, Objection] = {}
        for topic in _topics(output, devices):
            counted = topic.split("/", 3)[3] if topic.startswith(_BASIC_INGEST) else topic
            if counted.count("/") > _SLASHES:
                fault = (
                    f"has {counted.count('/')} forward slashes, and {self.title} allows at most {_SLASHES}"
                )
                found.setdefault("slashes", Objection("prefix", f"the topic {topic} {fault}"))
            if len(counted.encode()) > _TOPIC_BYTES:
                fault = (
                    f"has {len(counted.encode())} bytes of UTF-8, and {self.title} allows at most "
                    f"{_TOPIC_BYTES}"
                )
                found.setdefault("bytes", Objection("prefix", f"the topic {topic} {fault}"))
        yield from found.values()


def _topics(output: Output, devices: Sequence[Device]) -> Iterator[str]:
    """The longest that are published or listened to."""
    topics, mqtt = output.topics, output.mqtt
    for device in devices:
        if mqtt.format == "sparkplug":
            yield output.node_topics.of("DBIRTH", device.name)
            continue
        yield from (topics.of(device.name, kind) for kind in ("event", "latest/99"))
        if mqtt.commands:
            yield topics.of(device.name, "cmd/write")
        for tag in device.tags.values():
            if mqtt.format == "tags":
                yield topics.of_tag(device.name, tag.name)
            if mqtt.commands and tag.writable:
                yield topics.of(device.name, f"cmd/write/{tag.name}")


PLATFORM = AwsIot()
