"""One scan: reading the frames of one rate, so that no bad address or frame takes the others down."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from edge.links.errors import DeviceError, LinkDown, Refused, is_silence
from edge.links.line import Line
from edge.polling.changes import Changes, Reader
from edge.polling.plan import Frame, Placed, plan, split
from edge.protocols.device import Device
from edge.protocols.driver import Status
from edge.protocols.memory import Write
from edge.protocols.tag import Tag
from edge.state import DeviceState

_FIRST_HEALING, _RAREST_HEALING = 4, 1024  # scans


def reason_for(error: Exception) -> str:
    """What `errors` says of a tag."""
    if isinstance(error, Refused):
        return f"refused: {error}"
    return error.kind if isinstance(error, DeviceError) else "internal"


@dataclass(slots=True)
class Reading:
    """What a scan got, before any of it is published."""

    results: list[tuple[Reader, bytes | str]] = field(default_factory=list)
    """For each frame, its cells or the reason why there are none."""
    errors: list[tuple[str, Exception]] = field(default_factory=list)
    """What was asked, and how it failed."""
    answered: bool = False
    gave_up: str | None = None
    status: Status | None = None
    faults: dict[str, str] = field(default_factory=dict)
    outdated: dict[Reader, set[str]] = field(default_factory=dict)
    """The tags that a command has changed since their frame was read."""

    def note(self, what: str, error: Exception) -> None:
        # A traceback would hold this reading in a cycle. That of an unexpected error is for the log.
        self.errors.append((what, error.with_traceback(None) if isinstance(error, DeviceError) else error))
        self.answered |= not is_silence(error)

    def cells_by_tag(self) -> dict[str, bytes | str]:
        """Each tag's own cells, or the reason why there are none."""
        found: dict[str, bytes | str] = {}
        for reader, result in self.results:
            block = reader.frame.block
            for placed in reader.frame.tags:
                start = block.cells.index(placed.address.cell) * block.area.width
                stop = start + placed.tag.codec.cells * block.area.width
                found[placed.tag.name] = result if isinstance(result, str) else result[start:stop]
        return found

    def withholds(self, name: str) -> bool:
        return any(name in names for names in self.outdated.values())

    @property
    def is_whole(self) -> bool:
        """Whether every frame was answered."""
        return all(isinstance(result, bytes) for _, result in self.results)


_NOTHING = Reading()


class Scan:
    """The frames of one rate of one device, with what has been learnt about them."""

    def __init__(self, device: Device, frames: Sequence[Frame]) -> None:
        self._device = device
        self._planned = frames
        self._readers = [Reader(frame) for frame in frames]
        self._refused: deque[tuple[Reader, str]] = deque()
        self._heal_after, self._scans_split = _FIRST_HEALING, 0
        self._latest = _NOTHING
        self._written: set[Reader] = set()
        self._scans = 0
        self._guarded: dict[str, list[str]] = {}
        self._faults: dict[str, str] = {}
        for frame in frames:
            for placed in frame.tags:
                if guard := placed.tag.address.guard:
                    self._guarded.setdefault(guard, []).append(placed.tag.name)

    async def read(
        self, line: Line, patience: int = 2, *, only_written: bool = False, gave_up: str | None = None
    ) -> Reading:
        """Gives up on the remaining frames after `patience` in a row have had no answer."""
        self._latest = reading = Reading(gave_up=gave_up)
        written, self._written = self._written, set()
        self._scans += 1
        if written and self._refused:  # what the device lets us write, it may well let us read again
            self._readers += [reader for reader, _ in self._refused if reader in written]
            self._refused = deque(each for each in self._refused if each[0] not in written)
        if not only_written:
            self._heal()
        if self._guarded:
            await self._consult_guards(line, reading)
        if self._refused and not only_written:
            await self._retry_refused_frames(line, reading)
            reading.results += self._refused
        waiting, streak, read = deque(self._readers), 0, self._device.driver.read
        answering: list[Reader] = []
        if only_written:
            answering = [reader for reader in waiting if reader not in written]
            waiting = deque(filter(written.__contains__, waiting))
        silent: list[Reader] = []
        while waiting and not reading.gave_up:
            reader = waiting.popleft()
            try:
                reading.results.append((reader, reader.whole(await read(line, reader.frame.block))))
            except Exception as error:  # a driver's own fault costs one frame, like any other
                streak = streak + 1 if is_silence(error) else 0
                if isinstance(error, Refused) and error.address:
                    waiting.extendleft(reversed(self._narrow(reader, error, reading)))
                else:
                    self._fail(reader, error, reading)
                    (silent if streak else answering).append(reader)
                    if streak >= patience or isinstance(error, LinkDown):
                        reading.gave_up = reason_for(error)
            else:
                reading.answered, reader.answered_in, streak = True, self._scans, 0
                answering.append(reader)
        reading.results += ((reader, reading.gave_up or "") for reader in waiting)
        # Silent frames go last next time, so that they cannot keep the others from being read.
        self._readers = [*answering, *waiting, *silent]
        if self._guarded:
            await self._consult_guards(line, reading)
        return reading

    def apply(self, reading: Reading, changes: Changes) -> None:
        if reading.faults != self._faults:
            self._faults = reading.faults
            for reader in self._all_readers():
                reader.forget()
        for reader, result in reading.results:
            if isinstance(result, bytes):
                reader.take(result, changes)
            else:
                reader.fail(result, changes)
        changes.gather()
        for guard, reason in reading.faults.items():
            for name in self._guarded.get(guard, ()):
                changes.bad(name, reason)
        for reader, names in reading.outdated.items():
            reader.forget()
            for name in names:
                changes.withhold(name)
        if reading.outdated:  # they go last next time, so that a stream of writes cannot hide them for good
            self._readers.sort(key=reading.outdated.__contains__)
        self._latest = _NOTHING

    def outdate(self, writes: Sequence[Write] | None) -> None:
        """A command has cut into the scan, and changed these cells or, with None, who knows which."""
        for reader, _ in self._latest.results:
            if names := reader.changed_by(writes):
                self._latest.outdated.setdefault(reader, set()).update(names)

    def note_written(self, writes: Sequence[Write]) -> bool:
        """For a read of `only_written`. Return whether any of our tags is among them."""
        readers = [reader for reader in self._all_readers() if reader.changed_by(writes)]
        self._written.update(readers)
        return bool(readers)

    def lose(self, reason: str, changes: Changes) -> None:
        """Null every tag."""
        for reader in self._all_readers():
            reader.fail(reason, changes)

    def _all_readers(self) -> list[Reader]:
        return [*self._readers, *(reader for reader, _ in self._refused)]

    def _fail(self, reader: Reader, error: Exception, reading: Reading) -> None:
        first, *others = (placed.tag for placed in reader.frame.tags)
        more = f" and {len(others)} more" if others else ""
        reading.note(f"reading {first.name} ({first.address.text}){more}", error)
        reading.results.append((reader, reason_for(error)))

    def _narrow(self, reader: Reader, error: Refused, reading: Reading) -> list[Reader]:
        """Smaller frames to try instead, until the tag at fault stands alone."""
        reading.answered = True
        parts = split(reader.frame, self._device)
        if not parts:
            self._fail(reader, error, reading)
            self._refused.append((reader, reason_for(error)))
        return [Reader(part, reader.answered_in) for part in parts]

    def _heal(self) -> None:
        """Try frames whole again whose parts are all answered: what split them may have passed.

        If it has not, they are split again within this scan, and the next try comes later.
        """
        if len(self._readers) + len(self._refused) == len(self._planned):
            self._heal_after, self._scans_split = _FIRST_HEALING, 0
            return
        self._scans_split += 1
        if self._scans_split < self._heal_after:
            return
        self._heal_after, self._scans_split = min(2 * self._heal_after, _RAREST_HEALING), 0
        planned = {placed.tag.name: n for n, frame in enumerate(self._planned) for placed in frame.tags}
        refused = {planned[reader.frame.tags[0].tag.name] for reader, _ in self._refused}
        parts: dict[int, list[Reader]] = {}
        for reader in self._readers:
            parts.setdefault(planned[reader.frame.tags[0].tag.name], []).append(reader)
        self._readers = [
            reader
            for n, readers in parts.items()
            for reader in (
                readers
                if n in refused or len(readers) == 1
                else [Reader(self._planned[n], max(each.answered_in for each in readers))]
            )
        ]

    async def _retry_refused_frames(self, line: Line, reading: Reading) -> None:
        """One in each scan, so that many bad addresses cost no more than one.

        One of those that were answered last goes before it, since a device may refuse all while it starts.
        """
        self._refused.rotate(-1)
        next_in_turn = self._refused[-1][0]
        last_good = max((reader for reader, _ in self._refused), key=lambda reader: reader.answered_in)
        for reader in [last_good] * (last_good.answered_in > next_in_turn.answered_in) + [next_in_turn]:
            if reading.gave_up:
                return
            try:
                reader.whole(await self._device.driver.read(line, reader.frame.block))
            except Exception as error:
                if is_silence(error):
                    reading.note("reading a refused address again", error)
                    return
                reading.answered = True
            else:
                # The device has changed (a new program, or back in RUN), so the splits may be needless now.
                self._readers = [Reader(frame) for frame in self._planned]
                self._refused.clear()
                return

    async def _consult_guards(self, line: Line, reading: Reading) -> None:
        """Before and after the frames: a value is good only if the status is good on both sides of it."""
        faults = dict.fromkeys(self._guarded, reading.gave_up or "")
        if not reading.gave_up:
            try:
                reading.status = await self._device.driver.status(line)
                reading.answered, faults = True, dict(reading.status.faults)
            except Exception as error:
                reading.note("reading the status", error)
                reading.gave_up = reason_for(error) if is_silence(error) else None
                faults = dict.fromkeys(self._guarded, reason_for(error))
        reading.faults = faults | reading.faults


def scan_of(device: Device, tags: Sequence[Tag]) -> Scan:
    """For some tags, apart from any polling."""
    return Scan(device, plan((Placed(tag, tag.address) for tag in tags), device.link, device.max_read))


async def read_once(device: Device, tags: Sequence[Tag], line: Line) -> tuple[Changes, Reading]:
    scan = scan_of(device, tags)
    reading = await scan.read(line)
    changes = Changes(DeviceState(device), full=True)
    scan.apply(reading, changes)
    changes.values = {tag.name: changes.values[tag.name] for tag in tags}
    return changes, reading
