"""Checks that no record is lost, doubled or mixed."""

from collections import Counter, defaultdict
from itertools import pairwise

from tests.deterministic.links import scenario as s
from tests.deterministic.links.turns import is_calm
from tests.deterministic.timeline import Failure

_WORDS = {"serial": s.SERIAL, "torque": s.TORQUE, "lot": s.LOT, "weight": s.WEIGHT}
_TO_READ = 2.0


def failures(world):
    stored = defaultdict(Counter)
    for name, (first, device) in world.history.names().items():
        unit = world.units[device.unit]
        for _, source, record in world.client.events[name]:
            trigger, values = record["trigger"], record["values"]
            stored[first, source][trigger] += 1
            if any(values[tag] != unit.value_for(_WORDS[tag], trigger) for tag in values.keys() & _WORDS):
                yield Failure("mixed record", f"{source} of {name}: {record}")
    for (first, source), counts in stored.items():
        for trigger in (trigger for trigger, count in counts.items() if count > 1):
            yield Failure(f"doubled {source} record", f"{trigger} of {first}")
    for first, device in world.devices.items():
        unit = world.units[device.unit]
        for _, trigger in unit.history[s.ACK] if "part" in device.records else ():
            if trigger and trigger not in stored[first, "part"]:
                yield Failure("lost part record", f"{trigger} of {first} was acknowledged")
    for name, (first, device) in world.history.names().items():
        for trigger in _lots_to_be_seen(world, device) if "lot" in device.records else ():
            if trigger not in stored[first, "lot"]:
                yield Failure("lost lot record", f"{trigger} of {name}")


def _lots_to_be_seen(world, device):
    """Those that lasted for two scans on a calm line, after the device had shown the one before."""
    history, seen = world.history, world.client.values(device.name, "tally")
    for (made, trigger), (replaced, _) in pairwise(
        [*world.units[device.unit].history[s.TALLY], (world.now, 0)]
    ):
        by = made + 2 * device.scan + _TO_READ
        shown = [at for at, value in seen if value == trigger - 1 and at < made]
        if not shown or by > replaced or history.kept_until(device, shown[-1]) < by + 1:
            continue
        if is_calm(world, device.link, shown[-1], by) and not history.troubled("disk", made, by + 1):
            yield trigger
