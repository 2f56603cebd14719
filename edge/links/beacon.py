"""How a simulator makes itself known on this machine, since its frames look like a real device's.

A beacon is a bound Unix socket, so it ends with its process. On Linux its name is abstract: it is seen from
wherever the same loopback is, in another container too.
"""

import hashlib
import socket
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path

from edge.links.link import Link
from edge.links.network import is_loopback


def name_of(link: Link, peers: Collection[str]) -> str | None:
    """None for a place where no simulator can be."""
    if link.kind == "serial":
        place = None if link.host.startswith("/dev/") else str(Path(link.host).absolute())
    elif link.listens:
        place = f"{link.port}" if any(map(is_loopback, peers)) else None
    else:
        host = "127.0.0.1" if link.host == "localhost" else link.host
        place = f"{host} {link.port}" if is_loopback(host) else None
    if place is None:
        return None
    name = "plc-edge-simulator-" + hashlib.sha256(f"{link.kind} {place}".encode()).hexdigest()[:16]
    return f"\0{name}" if sys.platform == "linux" else str(Path(tempfile.gettempdir()) / name)


def light(name: str) -> socket.socket:
    """It shines until the socket is closed. Raises OSError."""
    if not name.startswith("\0"):
        Path(name).unlink(missing_ok=True)
    beacon = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        beacon.bind(name)
    except OSError:
        beacon.close()
        raise
    return beacon


class Watcher(socket.socket):
    def __init__(self) -> None:
        super().__init__(socket.AF_UNIX, socket.SOCK_DGRAM)

    def sees(self, name: str) -> bool:
        return self.connect_ex(name) == 0
