"""Checks what a clear, a watchdog and a stop had to wait for, and what a flood left to the scans.

Between the moment when one is due and its own turn, no other turn may begin than those that the rule names,
and the link may not stand idle.
"""

import math
from bisect import bisect_right
from collections import Counter
from itertools import pairwise

from tests.deterministic.links import scenario as s
from tests.deterministic.links.turns import turns_of
from tests.deterministic.timeline import Failure

_LEAD = 0.015  # from getting the link to the first byte: a protocol's gap, and connecting
_FIRST_CLOSE = 0.05  # on a new TCP connection, a write waits to see whether the device closes it
_THREADS = 0.05  # for the broker, and for a healthy disk to note a command's id or a write permit
_DISK_HOLDS_LINK = 0.2
_PROOF = 0.35  # SAVENET pauses within a turn, to see the bus counter move
_LEAST_FLOOD = 3.0
_OF_THEIR_SHARE = 0.6


def failures(world):
    for wire in world.wires.values():
        waits = Waits(world, wire)
        yield from waits.stops()
        yield from waits.clears()
        yield from waits.watchdogs()


class Waits:
    def __init__(self, world, wire):
        self._world, self._history, self._wire = world, world.history, wire
        self._turns = turns_of(wire)
        self._starts = [turn.began for turn in self._turns]
        self._turn_of = {frame: turn for turn in self._turns for frame in turn.frames}
        self._lead = _LEAD + _FIRST_CLOSE * (wire.link.kind != "serial")
        self._commands = [each for each in world.client.commands.values() if each.device.link == wire.link]

    def clears(self):
        for command in self._commands:
            for frame in (each for each in command.frames if each.bits[0] and each.confirmed):
                turn, pulse = self._turn_of[frame], command.device.pulse
                own = self._next(turn, "clear", frame.bits[0])
                kept = self._history.kept_until(command.device, frame.sent, writing=True)
                if own and own.ended < min(kept, frame.sent + pulse) and _has_cleared(own, frame.bits[0]):
                    yield Failure("short pulse", f"{frame} was ended by {own}")
                yield from self._check("clear", turn, turn.ended + pulse, own, kept)

    def watchdogs(self):
        """A beat is due one period after the last, at the latest."""
        for turn in self._turns:
            if turn.purpose != "watchdog" or not any(each.meaning.writes for each in turn.frames):
                continue
            last = turn.frames[-1]
            if last.refused and not last.fate and self._history.troubled("disk", last.sent, last.ended + 2):
                continue  # it waits for the disk to note a Sharp's permit
            for device in self._history.devices_of(turn.unit, turn.began):
                if device.watchdog:
                    due = turn.ended + device.watchdog
                    since = self._between(turn.began, due)
                    is_owed = not any(each.purpose == "other" for each in since)
                    kept = self._history.kept_until(device, turn.began, writing=True)
                    yield from self._check("watchdog", turn, due, self._next(turn, "watchdog"), kept, is_owed)

    def stops(self):
        head = -math.inf
        for command in self._commands:
            life = self._history.life_at(command.sent)
            if command.action == "stop" and not self._history.troubled(
                "disk", command.sent, command.answered
            ):
                unit, due = self._world.units[command.device.unit], max(head, command.sent + _THREADS)
                before = next((each for each in reversed(unit.frames) if each.sent < due), None)
                own = self._turn_of[command.frames[0]] if command.frames else None
                kept = self._history.kept_until(command.device, command.sent, writing=True)
                if before and before.sent > life.began:
                    yield from self._check(
                        "stop", self._turn_of[before], due, own, min(kept, command.answered)
                    )
            # The result of a pulse waits for its clear, and the next command does not.
            is_pulse = len(command.values) == 1 and command.frames and command.frames[-1].bits[0]
            done = self._turn_of[command.frames[-1]].ended if is_pulse else command.answered
            head = max(head, min(done, life.ended))

    def _next(self, after, purpose, bit=0):
        for index in range(bisect_right(self._starts, after.began), len(self._turns)):
            turn = self._turns[index]
            if turn.unit is after.unit and turn.purpose == purpose:
                masks = [each.bits[1] for each in turn.frames if each.meaning.writes]
                if not (bit and masks) or masks[0] & bit:
                    return turn
        return None

    def _between(self, start, end):
        return self._turns[bisect_right(self._starts, start) : bisect_right(self._starts, end - 1e-9)]

    def _check(self, what, since, due, own, kept, may_yield=False):
        """The wait is judged for as long as the unit has answered everything from the turn `since` on."""
        until = min(kept, own.began if own else math.inf)
        for turn in (since, *self._between(since.began, until)):
            if turn.unit is since.unit and not all(each.answered for each in turn.frames):
                until = min(until, turn.began)
        if until <= due:
            return
        detail = f"for {since.unit.name}, due at {due:.3f}, waited {until - due:.3f} s"
        counts = Counter()
        for turn in self._between(due + self._lead, until):
            if turn.ended >= kept:  # a kill may have cut off the write that shows what it was for
                break
            purpose = "check" if turn.is_resumed else turn.purpose
            if what == "watchdog" and self._is_a_stop_after_a_timeout(turn):
                continue
            key = (purpose, None if purpose == "other" else turn.unit)
            counts[key] += 1
            most = {
                "check": math.inf,
                "clear": self._pressed(turn.unit, turn.began),
                "watchdog": what != "clear",
                "other": may_yield,
            }[purpose]
            if counts[key] > most:
                yield Failure(f"{what} waited for other work", f"{detail}, behind {turn}")
                return
        if idle := self._idle(due, until):
            yield Failure(f"{what} waited on an idle link", f"{detail}, with nothing sent from {idle:.3f}")

    def _is_a_stop_after_a_timeout(self, turn):
        for before in (
            reversed(self._between(-1, turn.began)) if turn.frames[0].meaning.kind == "stop" else ()
        ):
            if not before.frames[-1].answered:
                return True
            if before.purpose != "clear":
                break
        return False

    def _pressed(self, unit, at):
        """How many of its bits may be owed a clear."""
        commands = (each for each in self._commands if each.device.unit == unit.key and each.sent < at)
        return len({tag for each in commands for tag in each.values if tag[0] == "b"})

    def _idle(self, due, until):
        link, first = self._wire.link, max(0, bisect_right(self._starts, due) - 1)
        frames = [each for turn in self._turns[first:] if turn.began <= until for each in turn.frames]
        for before, after in pairwise([*frames, None]):
            start, end = max(due, before.free), min(until, after.sent if after else math.inf)
            # A link that was closed, as TCP is after a timeout, waits for its quiet once it is open again.
            start = max([start, *(at + link.quiet for at in self._wire.openings if before.sent < at < end)])
            allowed = self._lead + _PROOF * (link.protocol == "savenet")
            if before.fate == "late":  # on an idle link, the quiet starts again when the reply is found
                allowed += link.quiet
            if link.protocol == "sharp-jw" and before.refused:
                allowed += 2 if self._history.troubled("disk", before.sent, end) else _THREADS
            if self._may_be_noting_a_pulse(start):
                allowed += _DISK_HOLDS_LINK if self._history.troubled("disk", start, end) else _THREADS
            if end - start > allowed:
                return start
        return None

    def _may_be_noting_a_pulse(self, at):
        presses = (each for each in self._commands if any(tag[0] == "b" for tag in each.values))
        return any(
            each.sent <= at <= (each.frames[0].sent if each.frames else each.answered) for each in presses
        )


def _has_cleared(turn, bit):
    return any(each.acted and each.bits[1] & each.bits_before & bit for each in turn.frames)


def starved_scans(world, calm):
    """While commands wait, scans get a quarter of the time, or as much as they take on a calm line."""
    history = world.history
    for link, wire in world.wires.items():
        commands = [each for each in world.client.commands.values() if each.device.link == link]
        slowest = max(each.scan for each in world.devices.values() if each.link == link)
        turns = turns_of(wire) if commands and slowest <= calm / 2 else ()
        for start, end in _floods(commands) if turns else ():
            setups = history.setups_in(start, end)
            if len(setups) > 1 or history.troubled("disk", start, end) or end > history.life_at(start).ending:
                continue
            during = [turn for turn in turns if start <= turn.began < end]
            names = [each.name for each in world.devices.values() if each.link == link]
            if not all(world.client.is_online(name, start) for name in names) or history.troubled(
                "fault", start, end, [unit.key for unit in wire.units]
            ):
                continue
            urgent = sum(each.ended - each.began for each in during if each.purpose in ("clear", "watchdog"))
            usual = _reading([each for each in turns if each.began > world.now - calm]) / calm
            wanted, got = min(0.25, usual * (1 - slowest / calm)) * (end - start - urgent), _reading(during)
            if got < _OF_THEIR_SHARE * wanted - 0.1:
                yield Failure("scans starved", f"{got:.2f} s of {start:.3f} to {end:.3f}, not {wanted:.2f} s")


def _reading(turns):
    reads = (turn for turn in turns if not any(each.meaning.writes for each in turn.frames))
    return sum(turn.ended - turn.began for turn in reads if turn.frames[0].meaning.words != (s.BITS,))


def _floods(commands):
    ends = {}
    for command in commands:
        if command.frames:
            ends[command.sent] = command.frames[-1].ended
    return [(start, end) for start, end in ends.items() if end - start >= _LEAST_FLOOD]
