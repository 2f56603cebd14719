"""The end of a run: with every fault mended and the devices still, all has to come right by itself."""

import asyncio

from tests.deterministic import present
from tests.deterministic.progress import RECOVERS_WITHIN, recovery
from tests.deterministic.scenario import LARGE
from tests.deterministic.timeline import Failure

_RESULTS_WAIT = 600.0  # then a result that the broker refuses is given up
_FINDING = 20.0  # a learnt limit lasts as long again as it has held, from when it was found
_PROBE, _PROBE_WAIT = 100, 150.0  # messages, and seconds for them


async def settle(world):
    watched = [world.progress[name] for name in world.outputs]
    recovered = max([world.now + RECOVERS_WITHIN, *(step.ended + recovery(step) for step in world.begun)])
    recovered += max(options.host_window for options in world.outputs.values())
    calm = 0
    while calm < 3:
        await asyncio.sleep(1)
        failure = next(_unsettled(world), None)
        calm = 0 if failure else calm + 1
        deadline = recovered + max(each.replay_time for each in watched)
        if failure and failure.kind == "still held" and any(each.extra_packets for each in watched):
            deadline += _RESULTS_WAIT
        if failure and world.now > deadline:
            raise failure


async def regain_limits(world):
    """With data flowing again, whole messages and the full rate come back."""
    within = max([RECOVERS_WITHIN, *(step.ended - step.began + _FINDING for step in world.begun)])
    for name in world.outputs:
        for probe, kind in ((_is_whole, "messages stay divided"), (_is_fast, "rate stays low")):
            deadline = world.now + within
            while world.consumers[name].was_refused and not await probe(world, name):
                if world.now > deadline:
                    raise Failure(kind, f"{name}: {world.process.live.outputs[name]}")
                await asyncio.sleep(3)


def _unsettled(world):
    live = world.process.live
    for name in world.outputs:
        missing, state = world.consumers[name].missing(), live.outputs.get(name)
        if len(missing) > world.dropped or any(each.at > world.dropped_at for each in missing):
            kind = "not delivered after a fault" if state and (state.waiting or state.held) else "lost"
            yield Failure(kind, f"{name}: {len(missing)} messages, such as {missing[-1]}")
        if state is None or state.waiting:
            yield Failure("still waiting", f"{name}: {state}")
    if live.journal.messages:
        yield Failure("journal not empty", str(live.journal))
    for name in world.outputs:
        for difference in present.differences(world.brokers[name], live.devices, world.plant):
            what, _, detail = difference.partition(": ")
            yield Failure(f"not the present: {what}", f"{name}: {detail}")
    for name, state in live.outputs.items():
        if state.held_count:
            yield Failure("still held", f"{name}: {state.held}")


def _largest_device(world, name):
    workers = world.process.workers.items()
    seen = [each for device, each in workers if each.state.online and world.outputs[name].takes(device)]
    return max(seen, key=lambda each: len(each.state.device.tags), default=None)


async def _delivery(world, name):
    """Return how long it takes for what has just been read to arrive."""
    began = world.now
    while any(each.at >= began for each in world.consumers[name].missing()):
        if world.now > began + _PROBE_WAIT:
            raise Failure("not delivered after a fault", f"{name}: what was read at {began:.3f}")
        await asyncio.sleep(0.25)
    return world.now - began


async def _is_whole(world, name):
    worker, options, began = _largest_device(world, name), world.outputs[name], world.now
    if not worker or len(worker.state.device.tags) < LARGE or options.max_message or options.format == "tags":
        return True
    world.process.call(worker.scan)
    await _delivery(world, name)
    return world.consumers[name].divided_at < began


async def _is_fast(world, name):
    worker, rate = _largest_device(world, name), world.progress[name].full_rate
    if not worker or (world.process.live.outputs[name].max_rate or rate) >= rate:
        return True
    for _ in range(_PROBE):
        world.process.call(worker.scan, list(worker.state.device.tags)[:1])
    return await _delivery(world, name) < 1 + 1.5 * _PROBE / rate + 4 * world.brokers[name].round_trip
