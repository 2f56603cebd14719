"""Azure IoT Hub: one device identity, whose events are our messages and whose direct methods are commands."""

import base64
import hmac
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

import orjson

from edge import clock
from edge.outputs.formats.json_topics import JsonPublisher
from edge.outputs.formats.publisher import Publisher
from edge.outputs.formats.results import in_one_piece
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.dialling import Login
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.outputs.platforms.platform import Objection, Platform
from edge.outputs.settings import Broker, MqttSettings
from edge.protocols.device import Device
from edge.units import now_ms
from topics.commands import Rejection, parse_command

_MESSAGE, _PROPERTIES, _METHOD_ANSWER = 256 * 1024, 4096, 128 * 1024
_TOKEN_LASTS, _RENEW_BEFORE = 3600, 300
_REQUEST = re.compile(r"\$iothub/methods/POST/([^/]{1,200})/\?\$rid=([^&+#]{1,200}).*", re.DOTALL)
_ID = re.compile(r"[A-Za-z0-9\-.%_*?!(),:=@$']{1,128}")
_STATUS = {"ok": 200, "rejected": 400, "failed": 502, "partial": 502, "unknown": 504}


@dataclass(frozen=True, slots=True)
class Secret:
    """A device's key, alone or with what its connection string says."""

    key: bytes = field(repr=False)
    hub: str | None = None
    client_id: str | None = None
    policy: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Secret":
        """Raises ValueError, which quotes nothing."""
        fields = dict(part.strip().partition("=")[::2] for part in text.split(";")) if ";" in text else {}
        with suppress(ValueError):
            if key := base64.b64decode(
                fields.get("SharedAccessKey", "") if fields else text.strip(), validate=True
            ):
                client_id = "/".join(fields[name] for name in ("DeviceId", "ModuleId") if name in fields)
                return cls(key, fields.get("HostName"), client_id or None, fields.get("SharedAccessKeyName"))
        raise ValueError(
            "the password is neither a device's key in base64 nor a connection string with a SharedAccessKey"
        )


def identity_path(client_id: str) -> str:
    device, _, module = client_id.partition("/")
    return f"devices/{device}" + (f"/modules/{module}" if module else "")


def token(secret: Secret, hub: str, client_id: str, expiry: int) -> str:
    resource = quote(f"{hub}/{identity_path(client_id)}", safe="")
    signature = base64.b64encode(hmac.digest(secret.key, f"{resource}\n{expiry}".encode(), "sha256"))
    policy = f"&skn={secret.policy}" if secret.policy else ""
    return f"SharedAccessSignature sr={resource}&sig={quote(signature, safe='')}&se={expiry}{policy}"


class AzurePublisher(JsonPublisher):
    broker_keeps_retained = False

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        self._context.results.clear()  # their ids may mean other requests by now
        super().begin(connection, resumed=resumed)

    @property
    def _status_topic(self) -> str:
        return self._topic("", "status")

    def _topic(self, device: str, kind: str) -> str:
        properties = {
            "$.ct": "application/json",
            "$.ce": "utf-8",
            **({"device": device} if device else {}),
            "kind": kind,
        }
        query = urlencode(properties, quote_via=quote)
        return f"{identity_path(self._output.client_id)}/messages/events/{query}"

    def _topics_to_hear(self, connection: Connection) -> Iterator[Packet]:
        if self._output.mqtt.commands:
            yield Packet("$iothub/methods/POST/#")

    def _receive(self, message: Incoming) -> None:
        """A request's own id is not the command's: nothing says that it is unique across connections."""
        if (request := _REQUEST.fullmatch(message.topic)) is None:
            return
        command = parse_command("", request[1], None, message.payload or b"{}")
        body = dict(command.body)
        if isinstance(device := body.pop("device", None), str):
            command = replace(command, device=device, body=body)
        elif not command.rejection:
            missing = Rejection("invalid", 'the payload must name the device, as in {"device": "press"}')
            command = replace(command, rejection=missing)
        self._submit(command, partial(self._answer, self._connection, request[2]))

    def _answer(self, asked_on: Connection | None, request_id: str, result: Mapping[str, Any]) -> None:
        if asked_on is not self._connection:
            return

        def pack(message: Mapping[str, Any]) -> Packet:
            return Packet(
                f"$iothub/methods/res/{_STATUS[message['status']]}/?$rid={request_id}", orjson.dumps(message)
            )

        self._context.results.add(
            pack(result).topic, None, partial(in_one_piece, result, pack, most=_METHOD_ANSWER)
        )


class AzureIotHub(Platform):
    title = "Azure IoT Hub"
    starter = """\
platform: azure-iot-hub
url: mqtts://HUB.azure-devices.net   # the device id is `node`, or the one in the connection string
password_file: azure-key             # the device's primary key, or its whole connection string
"""

    def defaults(self, mqtt: MqttSettings, node: str) -> Mapping[str, Any]:
        secret = None
        with suppress(OSError, ValueError):
            secret = _secret(mqtt, mqtt.url[0])
        defaults = {
            "version": "3.1.1",
            "max_message": _MESSAGE - _PROPERTIES,
            "max_rate": 100.0,
            "keepalive": 60.0,
        }
        urls = tuple(
            replace(each, path=each.path or "/$iothub/websocket") if each.websocket else each
            for each in mqtt.url
        )
        return defaults | {"client_id": (secret and secret.client_id) or node, "url": urls}

    def objections(self, output: Output, devices: Sequence[Device]) -> Iterator[Objection]:
        mqtt = output.mqtt
        yield from self._unencrypted(output)
        yield from self._above(output, "max_message", _MESSAGE, "the maximum message size is 256 KB")
        yield from self._above(output, "keepalive", 1177, "the maximum client keep-alive is 1177 seconds")
        if mqtt.format != "json":
            yield Objection(
                "format", f"{self.title} is not a general-purpose MQTT broker, so the format must be json"
            )
        if mqtt.version == "5":
            yield Objection("version", f"{self.title} speaks only MQTT v3.1.1")
        for key in ("prefix", "data_prefix"):
            if getattr(mqtt, key):
                yield Objection(key, f"{self.title} has its own topics, so {key} cannot be set")
        if len(ids := output.client_id.split("/")) > 2 or not all(map(_ID.fullmatch, ids)):
            rule = "up to 128 ASCII letters, digits and - . % _ * ? ! ( ) , : = @ $ '"
            yield Objection(
                "client_id", f"{output.client_id!r} is no device ID of {self.title}, which has {rule}"
            )
        if not (mqtt.password or mqtt.password_file or mqtt.tls.cert_file or mqtt.url[0].password):
            need = (
                "the device's key or connection string as the password, or its X.509 certificate in "
                "tls.cert_file"
            )
            yield Objection("password", f"{self.title} needs {need}", fatal=False)
        try:
            secret = _secret(mqtt, mqtt.url[0])
        except OSError:
            return
        except ValueError as error:
            yield Objection("password", str(error))
            return
        if secret and secret.client_id not in (None, output.client_id):
            yield Objection(
                "client_id",
                f"the connection string is that of {secret.client_id!r}, not of {output.client_id!r}",
            )

    def publisher(self, output: Output) -> type[Publisher]:
        return AzurePublisher

    def command_topics(self, output: Output) -> object:
        return output.client_id

    def topics_to_watch(self, output: Output) -> list[str]:
        return []

    def login(self, output: Output, broker: Broker) -> Login:
        secret, client_id = _secret(output.mqtt, broker), output.client_id
        hub = (secret and secret.hub) or broker.host
        username = f"{hub}/{client_id}/?api-version=2021-04-12"
        if secret is None:
            return Login(client_id, username)
        if not clock.is_plausible(now := now_ms()):
            raise ValueError("our clock is not set yet, so no valid token can be made")
        expiry = now // 1000 + _TOKEN_LASTS
        return Login(
            client_id, username, token(secret, hub, client_id, expiry), (expiry - _RENEW_BEFORE) * 1000
        )


def _secret(mqtt: MqttSettings, broker: Broker) -> Secret | None:
    return Secret.parse(password) if (password := mqtt.credentials(broker)[1]) else None


PLATFORM = AzureIotHub()
