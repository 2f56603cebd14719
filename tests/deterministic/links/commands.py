"""Checks that each changing frame was asked for, once and in order, and that results tell the truth."""

from tests.deterministic.links import scenario as s
from tests.deterministic.timeline import Failure

_ROUNDING = 0.0015  # of a time in a message


def failures(world):
    for wire in world.wires.values():
        commands = [each for each in world.client.commands.values() if each.device.link == wire.link]
        yield from _attribute(world.history, wire, commands)
        for command in commands:
            yield from _judge(world.history, command)
    for unit in world.units.values():
        yield from _clears(world, unit)
        yield from _after_sigterm(world.history, unit)


def tags_in(frame):
    """Each tag that a command may have asked it to write, with the value. A stop has the tag `stop`."""
    if frame.meaning.kind == "stop":
        return [("stop", True)]
    setpoints = [(f"s{word}", value) for word, _, value in frame.meaning.writes if word in s.SETPOINTS]
    return setpoints + [(f"b{bit}", True) for bit in s.PULSED if frame.bits[0] >> bit & 1]


def _attribute(history, wire, commands):
    """Give each command its frames."""
    asking, spent, last = {}, set(), (-1, -1)
    for number, command in enumerate(commands):
        for place, pair in enumerate((command.values or {"stop": True}).items()):
            asking.setdefault((command.device.unit, *pair), []).append(((number, place), command))
    for frame in wire.frames:
        if not (frame.meaning.writes or frame.meaning.kind == "stop"):
            continue
        setups, began = history.setups_in(frame.sent, frame.sent), history.life_at(frame.sent).began
        if all(each.read_only for each in setups) and not frame.bits[1]:
            yield Failure("write under read_only", str(frame))
        yield from _signals(frame, setups)
        for tag, value in tags_in(frame):
            found = [
                (place, command)
                for place, command in asking.get((frame.unit.key, tag, value), ())
                if began < command.sent < frame.sent < command.answered - _ROUNDING
            ]
            if not (unspent := [each for each in found if each[0] not in spent]):
                yield Failure("doubled write" if found else "unasked write", str(frame))
                continue
            place, command = min(unspent, key=lambda each: _misfit(each[1], frame, tag))
            command.frames.append(frame)
            if not (frame.refused and frame.answered):
                spent.add(place)
            if place < last and not frame.refused and frame not in commands[last[0]].frames:
                yield Failure("commands out of order", f"{frame} came after {commands[last[0]]}")
            last = last if frame.refused else max(last, place)


def _misfit(command, frame, tag):
    """All presses of a button look the same, so the frame goes to the first command that can have sent it."""
    if not command.result:
        return False, any(not each.answered for each in command.frames), False
    is_told = tag == "stop" or tag in (command.result.get("values") or ())
    is_denied = not is_told if frame.confirmed else not frame.answered and command.status != "unknown"
    return command.status == "rejected", any(not each.answered for each in command.frames), is_denied


def _signals(frame, setups):
    devices = [each for setup in setups for each in setup.devices.values() if each.unit == frame.unit.key]
    for word, _, value in frame.meaning.writes:
        if word == s.ALIVE:
            is_asked = any(each.watchdog for each in devices)
        elif word in (s.ACK, s.WRONG_ACK):
            has_been = any(held == value and at < frame.sent for at, held in frame.unit.history[s.COUNT])
            is_asked = has_been and any("part" in each.records and each.ack == word for each in devices)
        else:
            is_asked = word == s.BITS or word in s.SETPOINTS
        if not is_asked:
            yield Failure("unasked write", str(frame))


def _judge(history, command):
    status, frames, life = command.status, command.frames, history.life_at(command.sent)
    if not status:
        if life.how == "SIGTERM" and command.sent < life.ending - 0.1 and not _disk(history, command, life):
            yield Failure("no result", f"{command}, before SIGTERM")
        return
    asked, told = set(command.values or ["stop"]), set(command.result.get("values") or ())
    done = {tag for frame in frames if frame.acted for tag, _ in tags_in(frame)}
    confirmed = {tag for frame in frames if frame.confirmed for tag, _ in tags_in(frame)}
    is_true = {
        "ok": confirmed == asked and told == set(command.values),
        "rejected": not done and all(frame.refused for frame in frames),
        "failed": not done,
        "partial": told == done == confirmed != asked and told,
        "unknown": told <= confirmed and (frames or command.code == "interrupted"),
    }[status]
    if not is_true or command.code == "internal":
        yield Failure("false result", f"{command} is {status} {told or ''}, and wrote {sorted(done)}")
    for frame in frames if status == "ok" else ():
        since = (bits for at, bits in frame.unit.history[s.BITS] if frame.sent < at <= command.answered)
        if frame.acted and frame.bits[0] and all(bits & frame.bits[0] for bits in since):
            yield Failure("false result", f"{command} is ok, and its bit is still set")
    is_valid = history.kept_until(command.device, command.sent, writing=True) > command.answered
    if is_valid and command.code in ("unavailable", "interrupted") and not _disk(history, command, life):
        yield Failure("valid command rejected", f"{command}: {command.result['error']['message']}")


def _disk(history, command, life):
    return history.troubled("disk", command.sent, min(command.answered, life.ended))


def _clears(world, unit):
    """A bit may be cleared from the frame that may have set it until a clear is confirmed.

    A new process may also clear whatever an earlier one was asked to press, since it has only the notes.
    """
    commands = [each for each in world.client.commands.values() if each.device.unit == unit.key]
    owed, life = 0, world.history.lives[0]
    for frame in unit.frames:
        sets, clears = frame.bits
        if not (sets or clears):
            continue
        if frame.sent > life.ended:
            life = world.history.life_at(frame.sent)
            for tag in (tag for each in commands if each.sent < life.began for tag in each.values):
                owed |= 1 << int(tag[1:]) if tag[0] == "b" else 0
        # SAVENET's manual does not promise that a refused write was left undone.
        if not (frame.refused and frame.answered) or unit.link.protocol == "savenet":
            owed |= sets
        is_one = clears.bit_count() == 1
        if clears and (not clears & owed or (not is_one and clears & frame.bits_before & ~owed)):
            yield Failure("clear of a bit that we did not set", str(frame))
        if is_one and frame.confirmed:
            owed &= ~clears


def _after_sigterm(history, unit):
    for life in history.lives:
        if life.how != "SIGTERM" or history.troubled("fault", life.ending, life.ended, [unit.key]):
            continue
        frames = [each for each in unit.frames if life.began < each.sent <= life.ended]
        left = next(bits for at, bits in reversed(unit.history[s.BITS]) if at <= life.ended)
        is_ours = any(each.acted and each.bits[0] & left for each in frames)
        answers = all(each.answered for each in frames if each.free > life.ending and each.sent > life.ending)
        if is_ours and answers and history.devices_of(unit, life.ending):
            yield Failure("bit left set by SIGTERM", f"{left:04b} of {unit.name} at {life.ended:.3f}")
