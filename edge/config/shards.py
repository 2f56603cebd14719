"""Which shard owns each link, and whether the devices that share a link agree about it."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from edge.protocols.device import Device

Fault = Callable[[Device, str, str], None]
"""Takes a device, the key at fault and a message."""


def shard_of(link: str, shards: int) -> int:
    """Rendezvous hashing: a further shard takes links from the others, and no other link moves."""
    return max(range(shards), key=lambda shard: hashlib.sha256(f"{shard} {link}".encode()).digest())


def assign(devices: Sequence[Device], shards: int, error: Fault, warn: Fault) -> list[Device]:
    links: dict[str, list[Device]] = {}
    for device in devices:
        links.setdefault(str(device.link), []).append(device)
    owners: dict[Device, int] = {}
    for link, members in links.items():
        pins = {device.shard for device in members} - {None}
        # A serial port or a listening port belongs to a machine, so two shards may each have their own.
        local = members[0].link.kind == "serial" or members[0].link.listens
        if len(pins) > 1 and not (local and all(device.shard is not None for device in members)):
            error(members[-1], "shard", f"the devices on {link} are pinned to different shards")
        if local and shards > 1 and not pins:
            warn(members[0], "link", f"{link} exists on one machine only; pin it there with shard")
        for device in members:
            pin = next(iter(pins), None) if device.shard is None else device.shard
            owners[device] = shard_of(link, shards) if pin is None else pin
            if (device.shard or 0) >= shards:
                error(device, "shard", f"shard must be below shards, which is {shards}")
        for shard in {owners[device] for device in members}:
            _check_sharing([device for device in members if owners[device] == shard], error)
    ports: dict[tuple[str, int], str] = {}
    for device in (device for device in devices if device.link.kind == "serial"):
        name = device.link.host
        if (first := ports.setdefault((os.path.realpath(name), owners[device]), name)) != name:
            message = (
                f"{name} and {first} are one port, so their requests would collide. Use one name for both"
            )
            warn(device, "link", f"{message}, best the one under /dev/serial/by-id")
    return [replace(device, shard=owners[device]) for device in devices]


def _check_sharing(members: Sequence[Device], error: Fault) -> None:
    first = members[0]
    senders: dict[str, str] = {}
    for device in members:
        if device.link != first.link:
            error(
                device, "link", f"it shares {first.link} with {first.name}, so its settings must be the same"
            )
        for peer in sorted(device.peers):
            if senders.setdefault(peer, device.name) != device.name:
                error(device, "peers", f"{peer} already sends to this link as {senders[peer]}")
