"""The vectors, and helpers for writing frames by hand."""

import json
from dataclasses import dataclass
from pathlib import Path


def request(text, header=bytes(40)):
    return header + bytes.fromhex("47 00" + text)


def reply(text):
    return bytes(40) + bytes.fromhex("45 00" + text)


def texts(frames):
    """Each request from its command byte on."""
    return [frame[42:].hex(" ") for frame in frames]


def commands(frames):
    return " ".join(f"{frame[42]:02x}" for frame in frames)


@dataclass(frozen=True)
class Vector:
    request: bytes
    reply: bytes | None


VECTORS = {
    name: Vector(
        bytes.fromhex(entry.get("header", "00" * 40) + entry["request"]),
        entry["reply"] and bytes(40) + bytes.fromhex(entry["reply"]),
    )
    for name, entry in json.loads(Path(__file__).with_name("vectors.json").read_text())["vectors"].items()
}


def refuse_acknowledgements(simulator):
    """Until `del simulator.answer`."""
    answer = simulator.answer
    simulator.answer = lambda frame: [reply("29 0f")] if frame[42:45:2] == b"\x29\x83" else answer(frame)
