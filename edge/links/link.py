"""A link as the configuration names it: a URL, and the settings in its query."""

import ipaddress
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast, get_args
from urllib.parse import parse_qsl, unquote, urlsplit

Kind = Literal["tcp", "udp", "serial", "rfc2217", "listen", "listen+udp"]

_NETWORK_BYTE_TIME = 8 / 10e6  # these modules have 10BASE-T


@dataclass(frozen=True, slots=True)
class Link:
    kind: Kind
    host: str = ""
    """For `serial`, the port's path."""
    port: int = 0
    source_host: str = ""
    source_port: int | None = None
    keeps_source_port: bool = field(default=False, compare=False)
    """Set by a driver whose device holds on to a dead connection, and takes a new one only from its port."""
    spare_port: int | None = None
    """Taken in turn with `port` after each failure."""
    keepalive: int = 10
    """Idle seconds before TCP probes the peer; 0 for never."""
    keep_open: bool = True
    """Whether a TCP connection stays open while there is nothing to send."""
    baud: int | None = None
    """On `tcp` and `udp`, says that a serial line lies behind a device server."""
    bytesize: int = 8
    parity: str = "N"
    stopbits: int = 1
    rs485: str = "off"
    echo: bool = False
    """The adapter hands back all that we send."""
    turnaround: float = 0.01
    """Seconds that the device takes to begin a reply. Only the read plan uses it."""

    def __str__(self) -> str:
        """The link's identity: devices for which this is equal share a worker."""
        if self.kind == "serial":
            return f"serial://{self.host}"
        return f"{self.kind}://{format_endpoint(self.host, self.port)}"

    @property
    def serial(self) -> bool:
        """Whether frames end up on a serial line, where a late reply outlives any reconnect."""
        return self.baud is not None

    @property
    def listens(self) -> bool:
        return self.kind in ("listen", "listen+udp")

    @property
    def datagrams(self) -> bool:
        return self.kind in ("udp", "listen+udp")

    @property
    def byte_time(self) -> float:
        if self.baud is None:
            return _NETWORK_BYTE_TIME
        return (1 + self.bytesize + (self.parity != "N") + self.stopbits) / self.baud


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise ValueError(f"a whole number from {low} to {high}")
        return int(text)

    return parse


def _choice(choices: Mapping[str, object]) -> Callable[[str], object]:
    def parse(text: str) -> object:
        if text.lower() not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return choices[text.lower()]

    return parse


def _milliseconds(text: str) -> float:
    try:
        seconds = float(text.removesuffix("ms")) / 1000 if text.endswith("ms") else math.nan
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= 60:
        raise ValueError("milliseconds, such as 40ms")
    return seconds


_BOOL = _choice({"true": True, "false": False})
_SETTINGS: dict[str, Callable[[str], Any]] = {
    "source_port": _whole(1, 65535),
    "keepalive": _whole(0, 7200),
    "baud": _whole(50, 4_000_000),
    "bytesize": _whole(7, 8),
    "parity": _choice({"n": "N", "e": "E", "o": "O", "none": "N", "even": "E", "odd": "O"}),
    "stopbits": _whole(1, 2),
    "rs485": _choice({"off": "off", "false": "off", "kernel": "kernel", "true": "kernel", "rts": "rts"}),
    "echo": _BOOL,
    "keep_open": _BOOL,
    "turnaround": _milliseconds,
}
_LINE = ("baud", "bytesize", "parity", "stopbits", "echo", "turnaround")
_ACCEPTED: dict[str, tuple[str, ...]] = {
    "tcp": ("source_port", "keepalive", "keep_open", *_LINE),
    "udp": ("source_port", *_LINE),
    "serial": (*_LINE, "rs485"),
    "rfc2217": _LINE,
    "listen": ("keepalive",),
    "listen+udp": (),
}


def parse_link(url: str, *, default_port: int | None = None, default_parity: str = "N") -> Link:
    """Raise ValueError, naming the cause, for anything but a whole and valid link."""
    scheme, separator, rest = url.strip().partition("://")
    if not separator or scheme.lower() not in get_args(Kind):
        kinds = ", ".join(f"{kind}://" for kind in get_args(Kind))
        raise ValueError(f"link {url!r} must begin with one of {kinds}")
    kind = cast(Kind, scheme.lower())
    place, _, query = rest.partition("?")
    if kind == "serial":
        if not place:
            raise ValueError(f"link {url!r} needs a port, as in serial:///dev/ttyUSB0")
        link = Link(kind, unquote(place), baud=9600, parity=default_parity)
    else:
        host, port = parse_endpoint(place, default_port if kind in ("tcp", "udp") else None)
        link = Link(kind, host, port, baud=9600 if kind == "rfc2217" else None, parity=default_parity)
    for key, text in parse_qsl(query, keep_blank_values=True):
        if key not in _ACCEPTED[kind]:
            known = ", ".join(_ACCEPTED[kind]) or "none"
            raise ValueError(f"a {kind} link has no setting {key!r}; it has {known}")
        try:
            link = replace(link, **{key: _SETTINGS[key](text)})
        except ValueError as error:
            raise ValueError(f"link setting {key}={text} must be {error}") from None
    return link


def format_endpoint(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_endpoint(text: str, default_port: int | None = None) -> tuple[str, int]:
    """Split `host:port`, where an IPv6 host is in brackets."""
    try:
        parts = urlsplit("//" + text)
        port = default_port if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(f"{text!r} is not a host with a port from 1 to 65535") from None
    if not parts.hostname or not port or parts.path.strip("/") or parts.username or " " in text:
        raise ValueError(f"{text!r} must be host:port")
    # The resolver would read 192.0.2.010 as octal and 192.0.2 as 192.0.0.2, and so reach another device.
    if parts.hostname.replace(".", "").isdecimal():
        try:
            ipaddress.IPv4Address(parts.hostname)
        except ValueError:
            raise ValueError(
                f"{parts.hostname} is not an IP address of four numbers without leading zeros"
            ) from None
    return parts.hostname, port
