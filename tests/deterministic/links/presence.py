"""Checks what becomes of a silent unit: when it is offline, what it costs, and when it is asked again."""

from itertools import groupby, pairwise

from tests.deterministic.links.scenario import ACK, ALIVE, WRONG_ACK
from tests.deterministic.timeline import Failure

_AT_ONCE = 0.25
_LONGEST_PAUSE = 5.0
_LINE_SHARE = 16
_ROUND = 2.0  # for the scans of other devices that are due too
_OVERLOADED = 20.0  # for a slow scan on a line that faster ones would fill by themselves
_REQUEST = 0.05


def one_try(link):
    """A scan of a silent unit, with its retries."""
    return (link.retries + 1) * (link.timeout + link.quiet + _REQUEST)


def longest_pause(wire):
    """A first scan gives up only after two frames, so it is twice as long."""
    return max(_LONGEST_PAUSE, _LINE_SHARE * 2 * one_try(wire.link) * (len(wire.units) > 1))


def failures(world):
    for unit in world.units.values():
        wire = world.wires[unit.link]
        for life in world.history.lives:
            frames = [each for each in unit.frames if life.began <= each.sent < life.ending]
            runs = [list(run) for _, run in groupby(frames, lambda each: each.answered)]
            for run, after in zip(runs, [*runs[1:], None], strict=False):
                if not run[0].answered:
                    back = after and after[0]
                    yield from _goes_offline(world, unit, run, back)
                    yield from _is_asked_again(world, wire, run, back, is_first=run is runs[0])
                    yield from _keeps_its_share(world, wire, run)
                    yield from _comes_online(world, wire, back) if back else ()
    yield from _offline_too_soon(world)
    yield from _commands_fail_at_once(world)


def _goes_offline(world, unit, run, back):
    """An unanswered write is one try. Reads are one once each device's scan can have given up.

    The first of each does not count if it can belong to a try of which another frame was answered.
    """
    devices = world.history.devices_of(unit, run[0].sent)
    in_a_scan, writes = 2 * (unit.link.retries + 1) * max(1, len(devices)), 0
    for count, frame in enumerate(run, 1):
        if frame.meaning.writes and frame.meaning.words in ((ACK,), (WRONG_ACK,)):
            run = run[count:]  # an ack belongs to a try whose reads were answered
            yield from _goes_offline(world, unit, run, back) if run else ()
            return
        writes += bool(frame.meaning.writes) or frame.meaning.kind == "stop"
        if max(0, writes - (not _begins_a_try(run[0]))) + max(0, (count - writes) // in_a_scan - 1) < 2:
            continue
        by = frame.free + _AT_ONCE
        for device in devices if not back or back.sent > by else ():
            if world.history.kept_until(device, run[0].sent) > by and world.client.is_online(device.name, by):
                yield Failure("still online", f"{device.name}, after two tries that ended with {frame}")
        return


def _begins_a_try(frame):
    is_one_frame = frame.unit.link.protocol in ("mewtocol", "micrex-sx", "cpl")
    return is_one_frame and frame.meaning.kind == "write" and frame.meaning.words == (ALIVE,)


def _offline_too_soon(world):
    """After a failed connection, the next try may fail without a trace on the wire."""
    for name, (_, device) in world.history.names().items():
        for (_, was_online), (at, online) in pairwise(world.client.states[name]):
            if was_online and online is False:
                last = [each for each in world.units[device.unit].frames if each.ended <= at][-2:]
                if any(each.answered for each in last) and last[-1].meaning.kind != "connect":
                    yield Failure("offline too soon", f"{name} at {at:.3f}")


def _is_asked_again(world, wire, run, back, is_first):
    unit = run[0].unit

    def is_there(setup):
        return any(each.unit == unit.key for each in setup.devices.values())

    for frame, after in zip(run, [*run[1:], back], strict=True):
        until = min(world.history.until(frame.sent, is_there), after.sent if after else world.now)
        is_one_miss = frame is run[0] and not is_first
        pause = _LONGEST_PAUSE if is_one_miss or len(wire.units) == 1 else _LINE_SHARE * _cost(run, frame)
        if until - frame.free - _hindered(wire, frame.free, until) > max(pause, _LONGEST_PAUSE) + _ROUND:
            kind = "not asked again after one miss" if is_one_miss else "back-off too long"
            yield Failure(kind, f"nothing followed {frame} until {until:.3f}")


def _cost(run, last):
    """At most what the try that ended with this frame has cost."""
    link = last.unit.link
    frames = run[: run.index(last) + 1][-2 * (link.retries + 1) :]
    return sum(each.free - each.sent + _REQUEST for each in frames)


def _hindered(wire, start, end):
    """The time that went to other work than healthy scans."""
    frames = (each for each in wire.frames if each.free > start and each.sent < end)
    lost = sum(each.free - each.sent for each in frames if each.fate or each.meaning.writes)
    return lost + sum(wire.link.quiet for at in wire.openings if start < at < end)


def _is_full(wire, start, end):
    return sum(each.free - each.sent for each in wire.frames if start <= each.sent < end) > 0.9 * (
        end - start
    )


def _comes_online(world, wire, back):
    for device in world.history.devices_of(back.unit, back.sent):
        times = (at for at, online in world.client.states[device.name] if online and at >= back.sent)
        until = min(next(times, world.now), world.history.kept_until(device, back.sent))
        if any(not each.answered and back.sent < each.sent < until for each in back.unit.frames):
            continue
        is_late = until - back.ended - _hindered(wire, back.ended, until) > (
            _OVERLOADED if _is_full(wire, back.ended, until) else 2 * _ROUND
        )
        if is_late and world.client.is_online(device.name, back.sent) is False:
            yield Failure("not online again", f"{device.name}, until {until:.3f}, though {back} was answered")


def _keeps_its_share(world, wire, run):
    """Once its pauses have had time to grow, and while a neighbour is online throughout."""
    unit, a_try = run[0].unit, one_try(wire.link)
    start, end = run[0].sent + 2 * _LINE_SHARE * a_try, run[-1].sent
    if end <= start:
        return
    for device in world.history.setups_in(start, start)[-1].devices.values():
        if device.link != wire.link or device.unit == unit.key:
            continue
        neighbour = world.units[device.unit]
        is_healthy = all(each.answered for each in neighbour.frames if run[0].sent < each.sent < end)
        is_there = world.history.kept_until(device, run[0].sent) >= end
        if is_healthy and is_there and world.client.is_online(device.name, run[0].sent):
            used = sum(each.free - each.sent for each in run if start <= each.sent < end)
            if used > 1.2 * (end - start) / _LINE_SHARE + a_try:
                yield Failure(
                    "dead unit takes the line", f"{unit.name}: {used:.1f} s of {start:.1f} to {end:.1f}"
                )
            return


def _commands_fail_at_once(world):
    for command in world.client.commands.values():
        name, by = command.device.name, command.sent + _AT_ONCE
        began = world.history.life_at(command.sent).began
        states = [(at, online) for at, online in world.client.states[name] if began < at <= by]
        if not states or states[-1][1] is not False or states[-1][0] > command.sent or command.answered <= by:
            continue
        frames = world.units[command.device.unit].frames
        if any(each.answered and states[-1][0] < each.ended < by for each in frames):
            continue
        is_kept = world.history.kept_until(command.device, states[-1][0]) > by
        if is_kept and not world.history.troubled("disk", command.sent, by):
            yield Failure("command for an offline device waited", str(command))
