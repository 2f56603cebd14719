"""Checks published values against what the units held."""

import math
from itertools import pairwise

from tests.deterministic.links import scenario as s
from tests.deterministic.links.turns import is_calm
from tests.deterministic.timeline import Failure

READ_AGAIN = 2.0
_ROUNDING = 0.002


def failures(world):
    for name, (_, device) in world.history.names().items():
        unit, words = world.units[device.unit], device.words | {"added": s.ADDED}
        written = {}
        for frame in unit.frames:
            for word, _, _ in frame.meaning.writes if frame.confirmed else ():
                written.setdefault(word, []).append(frame.ended)
        for at, values in world.client.data[name]:
            for tag, value in values.items():
                if value is None or any(each["name"] == tag for each in device.more_tags):
                    continue
                places = (s.ACK, s.WRONG_ACK) if tag == "ack" else (words.get(tag, s.BITS),)
                ends = [end for word in places for end in _held_until(unit, word, tag, value, at)]
                if not ends:
                    yield Failure("false value", f"{tag} of {name} is {value} at {at:.3f}")
                elif places[0] in s.SETPOINTS and any(
                    max(ends) <= each < at - _ROUNDING for each in written.get(places[0], ())
                ):
                    yield Failure("value from before a write", f"{tag} of {name} is {value} at {at:.3f}")


def _held_until(unit, word, tag, value, before):
    for (since, held), (until, _) in pairwise([*unit.history[word], (math.inf, 0)]):
        if since <= before and value == (bool(held >> int(tag[1:]) & 1) if word == s.BITS else held):
            yield until


def delays(world):
    """What a command wrote is published soon, unless it was written again."""
    for command in world.client.commands.values():
        device, done = command.device, command.answered
        if command.status != "ok" or not command.values:
            continue
        wire = world.wires[device.link]
        by = done + READ_AGAIN
        if world.history.kept_until(device, command.sent) < by + 0.5:
            continue
        if not is_calm(world, wire.link, done, by) or world.history.troubled("disk", done, by + 0.5):
            continue
        for tag, value in command.values.items():
            if tag[0] == "s" and world.units[device.unit].memory[int(tag[1:])] == value:
                published = world.client.values(device.name, tag)
                if not any(each == value and at <= by for at, each in published):
                    yield Failure("written value not published", f"{tag} of {command}")
