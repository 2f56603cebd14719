"""Where a simulator stands in for a real device.

A link that is already on this machine stays as it is. Any other gets a place on loopback that follows from
its name alone, so that `simulate` and `run --simulated` agree without speaking.
"""

import copy
import ipaddress
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path

from edge.config.load import Config
from edge.links.link import Link
from edge.links.network import is_loopback
from edge.outputs.settings import MqttSettings
from edge.protocols.device import Device

_FIRST_PORT, _PORTS = 20000, 10000


def simulated(config: Config) -> Config:
    """Under another name and with the journal in memory, so that it can never pass for the plant."""
    places: dict[Link, Link] = {}
    taken: set[int] = set()
    for link in sorted({device.link for device in config.devices}, key=repr):
        port = zlib.crc32(str(link).encode()) % _PORTS
        while port in taken:
            port = (port + 1) % _PORTS
        taken.add(port)
        places[link] = _place(link, _FIRST_PORT + port)
    settings = config.settings
    changes = {
        "node": f"{settings.node}-simulated",
        "mqtt": _renamed(settings.mqtt),
        "outputs": {name: _renamed(output) for name, output in settings.outputs.items()},
        "journal": settings.journal.model_copy(update={"storage": "memory"}),
    }
    return replace(
        config,
        settings=settings.model_copy(update=changes),
        devices=[_moved(device, places[device.link]) for device in config.devices],
    )


def _renamed(mqtt: MqttSettings) -> MqttSettings:
    names = {key: getattr(mqtt, key) for key in ("prefix", "data_prefix", "client_id")}
    return mqtt.model_copy(update={key: f"{name}-simulated" for key, name in names.items() if name})


def _place(link: Link, port: int) -> Link:
    if link.kind == "serial" and not link.host.startswith(("/dev/", "COM")):
        return link
    if link.kind in ("serial", "rfc2217"):
        path = Path(tempfile.gettempdir()) / f"plc-edge-tty-{port}"
        return replace(link, kind="serial", host=str(path), port=0, rs485="off", echo=False)
    if is_loopback(link.host):
        return replace(link, source_port=None)
    port = link.port if link.listens else port
    return replace(link, host="127.0.0.1", port=port, source_port=None, spare_port=None, echo=False)


def _moved(device: Device, link: Link) -> Device:
    driver = copy.copy(device.driver)
    driver.link = link
    return replace(device, driver=driver, peers=frozenset(map(_local_peer, device.peers)))


def _local_peer(peer: str) -> str:
    """Peers are told apart by address, so each keeps its own on loopback."""
    address = ipaddress.ip_address(peer)
    return peer if address.is_loopback else str(ipaddress.IPv4Address(b"\x7f" + address.packed[-3:]))
