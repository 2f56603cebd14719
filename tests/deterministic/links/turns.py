"""The turns on a link, as far as its frames show them. Where they leave a doubt, two turns count as one."""

from dataclasses import dataclass

from tests.deterministic.links import scenario as s

_BUSY = 0.6


@dataclass(eq=False)
class Turn:
    frames: list

    @property
    def unit(self):
        return self.frames[0].unit

    @property
    def began(self):
        return self.frames[0].sent

    @property
    def ended(self):
        return self.frames[-1].ended

    @property
    def is_resumed(self):
        """A Sharp write may let go of the link while the disk notes its permit. That is still one turn."""
        return self.frames[0].meaning.kind == "permit"

    @property
    def purpose(self):
        """clear, watchdog, check for what a driver may add to any turn, or other."""
        frame = next((each for each in self.frames if each.meaning.writes), None)
        if frame:
            return "clear" if frame.bits[1] else "watchdog" if frame.meaning.words == (s.ALIVE,) else "other"
        if all(map(_is_check, self.frames)):
            return "check"
        last = self.frames[-1]  # if it failed, it may have been the read before a write
        words = () if last.confirmed else last.meaning.words
        return {(s.BITS,): "clear", (s.ALIVE,): "watchdog"}.get(words, "other")

    def __str__(self):
        return str(next((each for each in self.frames if each.meaning.writes), self.frames[0]))


def turns_of(wire):
    turns = []
    for frame in wire.frames:
        if turns and _continues(turns[-1].frames, frame):
            turns[-1].frames.append(frame)
        elif turns and _is_checked_by(turns[-1].frames[-1], frame):
            check = turns[-1].frames.pop()
            turns[-1:] = [*[turns[-1]] * bool(turns[-1].frames), Turn([check, frame])]
        else:
            turns.append(Turn([frame]))
    return turns


def _is_check(frame):
    """SAVENET looks at the gateway around a read and before a write, and a connection is for any work."""
    kind = frame.meaning.kind
    return kind == "connect" or (kind == "status" and frame.unit.link.protocol == "savenet")


def _is_checked_by(last, frame):
    begins_a_turn = frame.meaning.writes or frame.meaning.words == (s.BITS,) or _record_of(frame)
    return _is_check(last) and last.answered and begins_a_turn


def _record_of(frame):
    words = frame.meaning.words if frame.meaning.kind == "read" else ()
    ends = {*words[:1], *words[-1:]}
    return next((name for name, own in s.RECORDS.items() if ends and ends <= own | {s.ADDED}), None)


def _continues(frames, frame):
    last, meaning = frames[-1], frame.meaning
    if frame.unit is not last.unit:
        return False
    permits = sum(each.meaning.kind == "permit" for each in frames)
    is_raised = permits == 1 and (any(each.refused for each in frames) or Turn(frames).is_resumed)
    if meaning.kind == "permit":  # it is put back even after a frame that had no answer
        return is_raised or (not permits and (last.refused or last.meaning.kind == "status"))
    if not last.answered or frame.sent > last.ended + _pause_within_a_turn(frame):
        return False
    if meaning.writes:
        # Sharp and MEWTOCOL write a bit without reading it. Modbus RTU may read before any write.
        may_read = frame.unit.link.protocol not in ("sharp-jw", "mewtocol")
        return is_raised or (may_read and last.meaning.kind == "read" and last.meaning.words == meaning.words)
    record = _record_of(next((each for each in frames if not _is_check(each)), last))
    return bool(record) and (_record_of(frame) == record or _is_check(frame)) and not last.meaning.writes


def _pause_within_a_turn(frame):
    return 0.5 if frame.unit.link.protocol == "savenet" else 0.07


def is_calm(world, link, start, end):
    """No unit of the link has a fault or is silent, no commands wait, and the link has time to spare."""
    wire = world.wires[link]
    if world.history.troubled("fault", start, end, [unit.key for unit in wire.units]):
        return False
    frames = [each for each in wire.frames if each.free > start and each.sent < end]
    writing = sum(each.free - each.sent for each in frames if each.meaning.writes)
    is_online = all(
        world.client.is_online(each.name, start)
        for each in world.history.setups_in(start, start)[-1].devices.values()
        if each.link == link
    )
    is_whole = all(each.confirmed or (each.answered and not each.fate) for each in frames)
    opening = any(
        start - link.quiet <= at <= end and link.serial and not link.keep_open for at in wire.openings
    )
    busy = sum(each.free - each.sent for each in frames)
    return (
        is_online
        and is_whole
        and not opening
        and writing < (end - start) / 4
        and busy < _BUSY * (end - start)
    )
