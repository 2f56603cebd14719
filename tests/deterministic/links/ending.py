"""The calm period that ends each run, and the verdict."""

import asyncio

from tests.deterministic.links import commands, presence, records, values, waits
from tests.deterministic.links.scenario import ACK, BITS, COUNT
from tests.deterministic.timeline import Failure

CALM = 3.0
"""The end of every run, in which the links carry only their usual work."""
_QUICK_SCAN = 5


async def calm_down(world):
    """Every fault has ended. Mend the configuration too, and wait for as long as a back-off can last."""
    world.timeline.add("world", "all is mended")
    for unit in world.units.values():
        unit.is_producing = False
    if not world.process:
        await world.start()
    for name, device in list(world.devices.items()):
        if name in world.removed or device.ack != ACK:
            await world.reload(name, {"removed": False, "ack": ACK}, read_only=False)
    if world.read_only:
        await world.reload(read_only=False)
    longest = max(presence.longest_pause(wire) for wire in world.wires.values())
    units = [world.units[device.unit] for device in world.devices.values()]
    await world.until(lambda: all(map(_has_answered, units)) and not any(_unsettled(world)), longest + 30)
    await asyncio.sleep(CALM)


def _has_answered(unit):
    """A frame that was lost before the fault ended can still make it offline."""
    return bool(unit.frames) and not unit.frames[-1].fate


def failures(world):
    """Safety first, since a seed is counted under its first failure."""
    yield from commands.failures(world)
    yield from records.failures(world)
    yield from values.failures(world)
    yield from _unsettled(world)
    yield from waits.failures(world)
    yield from presence.failures(world)
    yield from values.delays(world)
    yield from waits.starved_scans(world, CALM)


def _unsettled(world):
    client, began = world.client, world.history.lives[-1].began
    for unit in world.units.values():
        if bits := unit.memory[BITS] & ~unit.own_bits:
            yield Failure("bit left set", f"{bits:04b} of {unit.name}, after the calm period")
        if unit.link.protocol == "sharp-jw" and unit.simulator.permit != unit.link.variant:
            has_time = any(each.scan <= _QUICK_SCAN for each in world.history.devices_of(unit, world.now))
            is_writing = unit.frames[-1].ended > world.now - 0.05
            yield from [Failure("write permit left raised", unit.name)] * (has_time and not is_writing)
    for command in client.commands.values():
        if command.sent > began and not command.result:
            yield Failure("no result", str(command))
    for device in world.devices.values():
        unit, states = world.units[device.unit], client.states[device.name]
        if not (states and states[-1][0] > began and states[-1][1]):
            yield Failure("not online after the calm period", device.name)
        if device.scan > _QUICK_SCAN:
            continue
        if "part" in device.records and unit.memory[COUNT] != unit.memory[ACK]:
            yield Failure("part not acknowledged", f"{unit.memory[COUNT]} of {device.name}")
        for tag, word in device.words.items():
            if tag != "alive" and (value := client.latest(device.name, tag)) != unit.memory[word]:
                yield Failure("old value after the calm period", f"{tag} of {device.name} is {value}")
