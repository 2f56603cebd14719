"""The `mqtt`, `sparkplug` and `outputs` sections of the configuration."""

import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, WithJsonSchema, model_validator

from edge.links.link import format_endpoint
from edge.units import Duration, Section, Size, one_or_several, written
from topics.names import check_level

PLATFORMS = ("aws-iot", "azure-iot-hub", "thingsboard")
"""Each has a file of that name in `platforms/`."""

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True, slots=True)
class Broker:
    scheme: str
    host: str
    port: int
    path: str = ""
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Without what may be secret: the credentials, and a WebSocket's query."""
        return f"{self.scheme}://{format_endpoint(self.host, self.port)}{self.path.partition('?')[0]}"

    @property
    def tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")


def parse_broker(url: str) -> Broker:
    """Its errors never quote the URL, which may hold a password."""
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError("the broker's host or port is malformed") from None
    if parts.scheme not in _PORTS or not parts.hostname:
        raise ValueError("a broker is mqtt://host:port, or begins with mqtts://, ws:// or wss://")
    path = parts.path + (f"?{parts.query}" if parts.query else "")
    if parts.fragment or "@" in parts.path or (parts.scheme.startswith("mqtt") and path.strip("/")):
        raise ValueError("this URL has more than a host and port; give a password as mqtt.password")
    username, password = (unquote(part) if part else None for part in (parts.username, parts.password))
    path = path if parts.scheme.startswith("ws") else ""
    return Broker(parts.scheme, parts.hostname, port or _PORTS[parts.scheme], path, username, password)


def _brokers(urls: object) -> tuple[Broker, ...]:
    listed = urls.split() if isinstance(urls, str) else urls
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError("give a broker's URL, or a list of them")
    return tuple(parse_broker(str(url)) for url in listed)


def _proxy(url: object) -> Broker:
    """Its errors never quote the URL either."""
    scheme, _, rest = str(url).strip().partition("://")
    try:
        proxy = parse_broker(f"ws://{rest}")
    except ValueError:
        proxy = None
    if scheme.lower() != "http" or proxy is None or proxy.path.strip("/"):
        raise ValueError("a proxy is http://host:port, or http://user:password@host:port with % escapes")
    return replace(proxy, scheme="http", path="")


def _levels(text: str) -> str:
    return "/".join(map(check_level, text.removesuffix("/").split("/")))


def _prefix(prefix: str) -> str:
    if prefix.startswith("$"):
        raise ValueError("topics that begin with $ belong to the broker")
    return _levels(prefix)


def _platform(name: str) -> str:
    if name not in PLATFORMS:
        raise ValueError(f"unknown platform {name!r}; the platforms are {', '.join(PLATFORMS)}")
    return name


Name = Annotated[str, AfterValidator(check_level)]
_URLS_SCHEMA = WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}})


class TlsSettings(Section):
    ca_file: Path | None = None
    """Certificates to trust, instead of the system's."""
    cert_file: Path | None = None
    """Our client certificate."""
    key_file: Path | None = None
    """Its unencrypted key, unless `cert_file` holds that too."""
    verify: bool = True
    """Check the broker's certificate and name."""
    alpn: Annotated[str, Field(pattern=r"^[!-~]{1,255}$")] | None = None
    """One protocol name to ask for, which some brokers need on port 443."""

    def context(self) -> ssl.SSLContext:
        """Read anew for each connection, so that renewed certificates need no restart. Raises OSError."""
        for file in filter(None, (self.ca_file, self.cert_file, self.key_file)):
            file.open().close()  # ssl would not say which one is missing
        context = ssl.create_default_context(cafile=self.ca_file)
        # Python 3.13 turns both on. The strict check refuses an authority from a plain `openssl req -x509`.
        context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        if not self.verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if self.alpn:
            context.set_alpn_protocols([self.alpn])
        if self.cert_file:
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context


class MqttSettings(Section):
    url: Annotated[tuple[Broker, ...], BeforeValidator(_brokers), _URLS_SCHEMA]
    """The broker: `mqtt://`, `mqtts://`, `ws://` or `wss://`. A list is tried in order."""
    platform: Annotated[str, AfterValidator(_platform), WithJsonSchema({"enum": list(PLATFORMS)})] | None = (
        None
    )
    """`aws-iot`, `azure-iot-hub` or `thingsboard`. It brings its own topics, limits and defaults."""
    format: Literal["json", "tags", "sparkplug"] = "json"
    """`json`, `tags` for JSON with one topic for each tag, or `sparkplug`."""
    prefix: Annotated[str, AfterValidator(_prefix)] | None = None
    """Replaces `plc/<node>` in the JSON topics."""
    data_prefix: Annotated[str, AfterValidator(_levels)] | None = None
    """Replaces the prefix for `data` and `event` alone."""
    devices: Annotated[tuple[str, ...], BeforeValidator(one_or_several), Field(min_length=1)] | None = None
    """The devices that this output sees and may command. By default it has all of them."""
    commands: bool = True
    """Whether this output takes commands."""
    version: Literal["auto", "5", "3.1.1"] = "auto"
    """`5`, `3.1.1`, or `auto` to try them in that order."""
    client_id: Annotated[str, AfterValidator(_levels)] | None = None
    """By default `plc-edge-<node>`. A shard adds its number."""
    keepalive: Annotated[Duration, Field(ge=1, le=65535)] = written("15s")
    """A dead path to the broker is noticed within about twice this time."""
    retain: bool = True
    """`false` sets the retain flag on no message, for a broker that refuses it."""
    max_message: Annotated[Size, Field(ge=256)] | None = None
    """The largest payload to send. By default it is the platform's, or what the broker announces or shows."""
    max_rate: Annotated[float, Field(gt=0)] | None = None
    """The most publishes a second, of all kinds together. By default it is the platform's, or no limit."""
    replay_rate: Annotated[float, Field(ge=0)] = 250
    """A backlog goes at this many messages a second, plus twice the live rate. 0 means no limit."""
    proxy: Annotated[Broker, BeforeValidator(_proxy), WithJsonSchema({"type": "string"})] | None = None
    """An HTTP proxy through which to reach the broker, as `http://user:password@host:port`."""
    username: str | None = Field(None, repr=False)
    """The user name for the broker."""
    username_file: Path | None = None
    """A file that holds the user name. It is read for each connection, and goes before `username`."""
    password: SecretStr | None = None
    """Better given by `password_file` or `PLC_EDGE_MQTT__PASSWORD`."""
    password_file: Path | None = None
    """A file that holds the password, read for each connection."""
    tls: TlsSettings = TlsSettings()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tls.key_file and not self.tls.cert_file:
            raise ValueError("tls.key_file needs tls.cert_file")
        if (self.tls.ca_file or self.tls.cert_file or self.tls.alpn) and not any(
            broker.tls for broker in self.url
        ):
            raise ValueError(
                "tls is set, but the URL is not mqtts:// or wss://, so nothing would be encrypted"
            )
        return self

    def credentials(self, broker: Broker) -> tuple[str | None, str | None]:
        """Raises OSError if a file cannot be read."""
        files = (self.username_file, None if self.password else self.password_file)
        read = [_first_line(file) for file in files]
        # Kubernetes renews a Secret by swapping one link, and that may have happened between the two files.
        if all(files) and _first_line(files[0]) != read[0]:
            read = [_first_line(file) for file in files]
        password = self.password.get_secret_value() if self.password else read[1]
        return broker.username or read[0] or self.username, broker.password or password


def _first_line(file: Path | None) -> str | None:
    return file.read_text(encoding="utf-8-sig", errors="replace").rstrip("\r\n") if file else None


class SparkplugSettings(Section):
    group: Name
    """The group id, needed for the `sparkplug` format alone."""
    primary_host: Name | None = None
    """Publish only while this host's STATE is online."""
    aliases: bool = False
    """Send numbers instead of names in data messages."""
    uint32_field: Literal["int", "long"] = "int"
    """`int` sends a UInt32 in `int_value`, as the specification says, and `long` in `long_value`."""
    host_window: Duration = written("60s")
    """With a primary host: how much to replay from before its death was noticed."""


class OutputSettings(MqttSettings):
    commands: bool = False
    """Whether this output takes commands."""
    sparkplug: SparkplugSettings | None = None
    live_first: bool = False
    """After an outage, send new data ahead of the backlog."""
