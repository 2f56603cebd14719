"""Stand-ins for the platforms, written from their documents. Each refuses what the real one is said to."""

import base64
import hashlib
import hmac
import json
import time
from collections import defaultdict
from decimal import Decimal
from urllib.parse import parse_qsl, unquote

from tests.support.mqtt_server import CLOSE, IGNORE, MqttServer, PerSecond

KEY = base64.b64encode(bytes(range(32))).decode()


class Aws(MqttServer):
    """In front of a real broker. Basic Ingest goes to `rules`, and to no subscriber."""

    def __init__(self, target, **options):
        super().__init__(target, **options)
        self.announces = b"\x27" + (146 * 1024).to_bytes(4) + b"\x21\x00\x64"
        self.rules, self.alpn = [], []
        self._rate, self._connects, self._retained = (
            PerSecond(100),
            PerSecond(1),
            defaultdict(lambda: PerSecond(1)),
        )

    def on_connect(self, client):
        tls = client.writer.get_extra_info("ssl_object")
        self.alpn.append(tls and tls.selected_alpn_protocol())
        return CLOSE if self._connects.exceeded() or len(client.id.encode()) > 128 else None

    def on_publish(self, client, message):
        ingested = message.topic.startswith("$aws/rules/")
        counted = message.topic.split("/", 3)[3] if ingested else message.topic
        if len(message.payload) > 128 * 1024 or counted.count("/") > 7 or len(counted.encode()) > 256:
            return CLOSE
        if message.topic.startswith("$") and (message.retain or not ingested):
            return CLOSE
        if self._rate.exceeded() or (message.retain and self._retained[message.topic].exceeded()):
            return IGNORE
        if ingested:
            self.rules.append(message)
            return 0
        return None


class Azure(MqttServer):
    def __init__(self, device_id):
        super().__init__()
        self.device_id, self.ahead, self.events, self.answers = device_id, 0, [], {}
        self._rate, self._requests = PerSecond(110), 0

    def on_connect(self, client):
        if client.version5:
            return CLOSE
        if (client.id, client.username) != (
            self.device_id,
            f"hub.example/{self.device_id}/?api-version=2021-04-12",
        ):
            return 5
        fields = dict(
            pair.split("=") for pair in client.password.removeprefix("SharedAccessSignature ").split("&")
        )
        signed = hmac.new(base64.b64decode(KEY), f"{fields['sr']}\n{fields['se']}".encode(), hashlib.sha256)
        client.expires = int(fields["se"])
        genuine = base64.b64decode(unquote(fields["sig"])) == signed.digest()
        if (
            not genuine
            or unquote(fields["sr"]) != f"hub.example/devices/{client.id}"
            or self._expired(client)
        ):
            return 5
        return CLOSE if client.will and not client.will.topic.startswith(self._events) else None

    def on_subscribe(self, client, topic):
        return None if topic == "$iothub/methods/POST/#" else CLOSE

    def on_publish(self, client, message):
        known = message.topic.startswith((self._events, "$iothub/methods/res/"))
        too_large = len(message.payload) + len(message.topic) > 256 * 1024
        return CLOSE if not known or too_large or self._expired(client) or self._rate.exceeded() else None

    def on_taken(self, client, message):
        if message.topic.startswith(self._events):
            self.events.append((dict(parse_qsl(message.topic.removeprefix(self._events))), message.json))
        else:
            status, _, request = message.topic.removeprefix("$iothub/methods/res/").partition("/?$rid=")
            self.answers[request] = (int(status), message.json)

    def of_kind(self, kind):
        return [body for properties, body in self.events if properties["kind"] == kind]

    def invoke(self, method, body):
        self._requests += 1
        self.clients[-1].push(f"$iothub/methods/POST/{method}/?$rid={self._requests:x}", body)
        return f"{self._requests:x}"

    @property
    def _events(self):
        return f"devices/{self.device_id}/messages/events/"

    def _expired(self, client):
        return client.expires <= time.time() + self.ahead


class ThingsBoard(MqttServer):
    def __init__(self, token):
        super().__init__()
        self.token, self.rate = token, PerSecond(10_000)
        self.series, self.attributes, self.replies = defaultdict(dict), defaultdict(dict), []

    def on_connect(self, client):
        client.devices = set()
        return None if client.username == self.token else 0x87 if client.version5 else 5

    def on_subscribe(self, client, topic):
        return None if topic == "v1/gateway/rpc" else 0x80

    def on_publish(self, client, message):
        if message.size > 65_536:
            return CLOSE
        if message.topic.removeprefix("v1/gateway/") not in (
            "connect",
            "disconnect",
            "telemetry",
            "attributes",
            "rpc",
        ):
            return 0x90
        if self.rate.exceeded():
            client.closed = True
            return 0x97
        return None

    def on_taken(self, client, message):
        kind, body = (
            message.topic.removeprefix("v1/gateway/"),
            json.loads(message.payload, parse_float=_stored, parse_int=_stored),
        )
        if kind in ("connect", "disconnect"):
            (client.devices.add if kind == "connect" else client.devices.discard)(body["device"])
        elif kind == "rpc":
            self.replies.append(body)
        for device, content in body.items() if kind in ("telemetry", "attributes") else ():
            client.devices.add(device)
            if kind == "attributes":
                self.attributes[device] |= {key: value for key, value in content.items() if value is not None}
            for sample in content if kind == "telemetry" else ():
                for key, value in sample["values"].items():
                    if value is not None:
                        self.series[device, key][sample["ts"]] = value

    def latest(self, device, key):
        series = self.series[device, key]
        return series[max(series)] if series else None

    def has(self, device):
        return bool(self.clients) and not self.clients[-1].closed and device in self.clients[-1].devices

    def request(self, device, number, method, params):
        body = {"device": device, "data": {"id": number, "method": method, "params": params}}
        self.clients[-1].push("v1/gateway/rpc", json.dumps(body).encode())


def _stored(text):
    """A number becomes text with over 16 decimals, or if it is whole, over 64 bits and has no point."""
    number, plain = Decimal(text), "." in text and "e" not in text.lower()
    if number == number.to_integral_value() and not plain:
        return int(number) if -(2**63) <= number < 2**63 else text
    return float(text) if number.as_tuple().exponent >= -16 else text
