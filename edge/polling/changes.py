"""From a frame's bytes to the values that changed. This is the hot path."""

import struct
from collections.abc import Callable, Iterable, Sequence
from itertools import compress, groupby
from operator import itemgetter, ne
from typing import Any

from edge.links.errors import BadReply
from edge.polling.plan import Frame, Placed
from edge.protocols.memory import Write
from edge.protocols.tag import Tag
from edge.protocols.values import BadValue, Value
from edge.state import DeviceState

Unpack = Callable[[bytes], tuple[Any, ...]]
Cooked = tuple[str, Callable[[Any], Value], float]
"""A tag whose raw value is not its value, or that has a deadband: its name, its conversion and its margin."""


class Changes:
    """One data message in the making. If `full`, it takes values whether they changed or not."""

    __slots__ = ("errors", "full", "runs", "state", "values")

    def __init__(self, state: DeviceState, full: bool) -> None:
        self.state = state
        self.full = full
        self.values: dict[str, Value | None] = {}
        self.errors: dict[str, str] = {}
        self.runs: list[tuple[Sequence[str], Sequence[Value]]] = []
        """Names and values that are all to be published, until `gather` moves them into `values`."""

    def gather(self) -> None:
        """If they are all the tags, a copy of the last values has its keys already, and need not grow."""
        if (
            self.runs
            and not self.values
            and sum(len(names) for names, _ in self.runs) == len(self.state.device.tags)
        ):
            self.values = self.state.values.copy()
        for names, values in self.runs:
            self.values.update(zip(names, values, strict=False))
        self.runs = []

    def offer(self, tag: Tag, cells: bytes) -> None:
        self.offer_all([((tag.name, tag.codec.decode, _margin(tag)), cells)])

    def offer_all(self, raws: Iterable[tuple[Cooked, Any]]) -> None:
        values, published = self.values, ({} if self.full else self.state.values).get
        for (name, convert, margin), raw in raws:
            try:
                value = convert(raw)
            except BadValue as error:
                self.bad(name, str(error))
                continue
            old: Any = published(name)
            if value != old and (not margin or old is None or abs(value - old) > margin):
                values[name] = value

    def bad(self, name: str, reason: str) -> None:
        if self.full or self.state.errors.get(name) != reason:
            self.values[name], self.errors[name] = None, reason
        else:
            self.withhold(name)

    def withhold(self, name: str) -> None:
        self.values.pop(name, None)
        self.errors.pop(name, None)

    def commit(self) -> None:
        """Make these the device's values as last published."""
        state = self.state
        if len(self.values) == len(state.device.tags):
            state.values = self.values.copy()
        else:
            state.values.update(self.values)
        if state.errors:
            for name in state.errors.keys() & self.values.keys():
                del state.errors[name]
        state.errors.update(self.errors)


class Reader:
    """Decodes one frame of the plan, and remembers enough to skip what is as it was."""

    def __init__(self, frame: Frame, answered_in: int = 0) -> None:
        self.frame = frame
        self.answered_in = answered_in
        """The number of the last scan in which its cells came."""
        self.size = len(frame.block.cells) * frame.block.area.width
        plain = [placed for placed in frame.tags if not (placed.tag.codec.convert or placed.tag.deadband)]
        cooked = [placed for placed in frame.tags if placed.tag.codec.convert or placed.tag.deadband]
        self._names = [placed.tag.name for placed in plain]
        self._cooked = [(each.tag.name, each.tag.codec.convert or int, _margin(each.tag)) for each in cooked]
        self._unpack_plain = _unpacker(frame, plain)
        self._unpack_cooked = _unpacker(frame, cooked)
        self._last: bytes | str | None = None
        """The bytes last read, or the reason why there were none."""
        self._no_flips = bytes(
            min((struct.calcsize("<" + each.tag.codec.format) for each in plain), default=0)
        )
        self._raw: tuple[Any, ...] = ()
        self._bounds: tuple[int, int] | None = None

    def whole(self, data: bytes) -> bytes:
        if len(data) != self.size:
            raise BadReply(f"{len(data)} bytes came where {self.size} were asked for")
        return data

    def changed_by(self, writes: Sequence[Write] | None) -> set[str]:
        """The names of the tags that these writes change. None stands for writes to who knows where."""
        tags = (placed.tag for placed in self.frame.tags)
        if writes is None:
            return {tag.name for tag in tags}
        near = list(filter(self._may_hold, writes))
        return {tag.name for tag in tags if any(map(tag.is_changed_by, near))} if near else set()

    def _may_hold(self, write: Write) -> bool:
        """This spares most writes a walk through all the tags. The frame's own cells may lie elsewhere."""
        if self._bounds is None:
            tags = [placed.tag for placed in self.frame.tags]
            self._bounds = min(tag.cells.start for tag in tags), max(tag.cells.stop for tag in tags)
        return write.cell < self._bounds[1] and self._bounds[0] < write.cells.stop

    def forget(self) -> None:
        self._last = None

    def take(self, data: bytes, changes: Changes) -> None:
        last, self._last = self._last, data
        if data == last and not changes.full:
            return
        before = last if isinstance(last, bytes) and not changes.full else None
        if self._names:
            new, differs = self._unpack_plain(data), None
            if before is not None:
                # A value has changed if its bytes in `flips` are not all zero.
                flips = (int.from_bytes(data) ^ int.from_bytes(before)).to_bytes(self.size)
                differs = iter(self._unpack_plain(flips)) if self._no_flips in flips else None
            elif not changes.full:
                differs = map(ne, new, map(changes.state.values.get, self._names))
            if differs:
                changes.gather()
                changes.values.update(compress(zip(self._names, new, strict=False), differs))
            else:
                changes.runs.append((self._names, new))
        if self._cooked:
            changes.gather()
            old, self._raw = self._raw, self._unpack_cooked(data)
            raws: Iterable[Any] = zip(self._cooked, self._raw, strict=False)
            changes.offer_all(raws if before is None else compress(raws, map(ne, self._raw, old)))

    def fail(self, reason: str, changes: Changes) -> None:
        last, self._last = self._last, reason
        if changes.full or last != reason:
            changes.gather()
            for placed in self.frame.tags:
                changes.bad(placed.tag.name, reason)


def _margin(tag: Tag) -> float:
    """The deadband and a little more, which keeps 23.6 - 23.1 from counting as more than 0.5."""
    return tag.deadband * (1 + 1e-9)


def _unpacker(frame: Frame, tags: Sequence[Placed]) -> Unpack:
    """A function from the frame's bytes to one raw value for each tag.

    That is one `struct` call, unless tags overlap: then fields go into as many layers as it takes.
    """
    block = frame.block
    fields = [
        (
            block.cells.index(placed.address.cell) * block.area.width + placed.tag.codec.skip,
            placed.tag.codec.format,
        )
        for placed in tags
    ]
    layers: list[list[tuple[int, str]]] = []
    formats: list[list[str]] = []
    ends: list[int] = []
    for offset, code in sorted(set(fields)):
        layer = next((index for index, end in enumerate(ends) if end <= offset), len(ends))
        if layer == len(ends):
            layers.append([])
            formats.append(["<"])
            ends.append(0)
        layers[layer].append((offset, code))
        formats[layer].append(f"{offset - ends[layer]}x{code}" if offset > ends[layer] else code)
        ends[layer] = offset + struct.calcsize("<" + code)
    unpacks = [struct.Struct(_compact(codes)).unpack_from for codes in formats or [["<"]]]
    order = [field for layer in layers for field in layer]
    if len(unpacks) == 1 and order == fields:
        return unpacks[0]
    position = {field: index for index, field in enumerate(order)}
    pick = itemgetter(*(position[field] for field in fields))  # two or more here, so it gives a tuple
    return lambda data: pick([raw for unpack in unpacks for raw in unpack(data)])


def _compact(codes: list[str]) -> str:
    """`3H` for `HHH`: struct keeps 32 bytes for each code that it is given."""
    runs = ((code, len(list(run))) for code, run in groupby(codes))
    return "".join(f"{count}{code}" if len(code) == 1 and count > 1 else code * count for code, count in runs)
