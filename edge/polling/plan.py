"""Which frames read a set of tags in the least time on a link.

A frame costs its fixed bytes and the device's turnaround, and each cell costs its bytes. So a network
link reads across wide gaps to save a frame, and a slow serial line does not.
"""

import math
import sys
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from edge.links.link import Link
from edge.protocols.device import Device
from edge.protocols.memory import Address, Area, Block
from edge.protocols.tag import Tag

_SCATTER_CHUNK = 2000  # weighing scattered reads takes a table of spans by frame size; this bounds it


@dataclass(frozen=True, slots=True)
class Placed:
    """A tag, and where scans read it."""

    tag: Tag
    address: Address

    @property
    def cells(self) -> range:
        return range(self.address.cell, self.address.cell + self.tag.codec.cells)


@dataclass(frozen=True, slots=True)
class Frame:
    block: Block
    tags: Sequence[Placed]


@dataclass(slots=True)
class _Span:
    """The cells of one tag, and all the tags that lie within them."""

    start: int
    stop: int
    tags: list[Placed]


def plan_device(device: Device) -> dict[float, list[Frame]]:
    """The frames of each scan rate, fastest first."""
    tags = list(device.tags.values())
    rates: dict[float, list[Placed]] = {}
    for tag, address in zip(tags, device.driver.locate(tags), strict=True):
        rates.setdefault(device.rate_of(tag), []).append(Placed(tag, address))
    return {rate: plan(rates[rate], device.link, device.max_read) for rate in sorted(rates)}


def plan(tags: Iterable[Placed], link: Link, max_read: int | None = None) -> list[Frame]:
    areas: dict[Area, list[Placed]] = {}
    for placed in tags:
        areas.setdefault(placed.address.area, []).append(placed)
    frames = []
    for area, members in areas.items():
        spans = _spans(members)
        step = _SCATTER_CHUNK if area.max_scatter else len(spans)
        for start in range(0, len(spans), step):
            frames += _cheapest(
                area, spans[start : start + step], _fixed_cost(area, link), max_read or sys.maxsize
            )
    return frames


def split(frame: Frame, device: Device) -> list[Frame]:
    """Smaller frames for one that was refused, or none if all its tags need the very same cells."""
    places = sorted({(placed.cells.start, placed.cells.stop) for placed in frame.tags})
    if len(places) == 1:
        return []
    middle = places[len(places) // 2]
    lower = [placed for placed in frame.tags if (placed.cells.start, placed.cells.stop) < middle]
    upper = [placed for placed in frame.tags if (placed.cells.start, placed.cells.stop) >= middle]
    return [part for half in (lower, upper) for part in plan(half, device.link, device.max_read)]


def seconds(block: Block, link: Link) -> float:
    """What the plan expects a frame to take."""
    each = block.area.cell_cost if isinstance(block.cells, range) else block.area.scatter_cost
    return (_fixed_cost(block.area, link) + len(block.cells) * each) * link.byte_time


def _fixed_cost(area: Area, link: Link) -> float:
    return area.frame_cost + link.turnaround / link.byte_time


def _spans(tags: list[Placed]) -> list[_Span]:
    """In order, none within another, so that both their starts and their stops rise."""
    spans: list[_Span] = []
    for placed in sorted(tags, key=lambda placed: (placed.address.cell, -placed.tag.codec.cells)):
        cells = placed.cells
        if spans and cells.stop <= spans[-1].stop:
            spans[-1].tags.append(placed)
        else:
            spans.append(_Span(cells.start, cells.stop, [placed]))
    return spans


def _cheapest(area: Area, spans: list[_Span], fixed: float, max_read: int) -> list[Frame]:
    """Exact, in time linear in the spans.

    `cost[fill][n]` is the least for the first n spans when the last scattered frame holds `fill` cells
    (0: full, or none). Span n either ends a consecutive frame that began at some span within reach, the
    best of which a sliding window keeps, or, if it is a single cell, joins the scattered frames.
    """
    fills, count = range(min(area.max_scatter, max_read) or 1), len(spans)
    reach = min(area.max_read, max_read)
    cost = [[math.inf] * (count + 1) for _ in fills]
    begins: list[list[int | None]] = [[None] * (count + 1) for _ in fills]
    windows: list[deque[tuple[float, int]]] = [deque() for _ in fills]
    cost[0][0] = 0
    for n, span in enumerate(spans):
        apart = not area.bridge_gaps and n > 0 and span.start > spans[n - 1].stop
        gathers = area.max_scatter and span.stop - span.start == 1
        for fill, window in enumerate(windows):
            opening = cost[fill][n] - span.start * area.cell_cost
            while window and (apart or window[-1][0] >= opening):
                window.pop()
            window.append((opening, n))
            while len(window) > 1 and span.stop - spans[window[0][1]].start > reach:
                window.popleft()
            best, begin = window[0][0] + fixed + span.stop * area.cell_cost, window[0][1]
            before = (fill - 1) % len(fills)
            gathered = cost[before][n] + area.scatter_cost + (0 if before else fixed) if gathers else math.inf
            cost[fill][n + 1], begins[fill][n + 1] = (best, begin) if best <= gathered else (gathered, None)

    fill, n = min(fills, key=lambda fill: cost[fill][count]), count
    frames, scattered = [], []
    while n:
        if (first := begins[fill][n]) is None:
            scattered.append(spans[n - 1])
            fill, n = (fill - 1) % len(fills), n - 1
        else:
            frames.append(_frame(area, range(spans[first].start, spans[n - 1].stop), spans[first:n]))
            n = first
    frames.reverse()
    scattered.reverse()
    for start in range(0, len(scattered), len(fills)):
        members = scattered[start : start + len(fills)]
        frames.append(_frame(area, tuple(span.start for span in members), members))
    return frames


def _frame(area: Area, cells: range | tuple[int, ...], spans: Sequence[_Span]) -> Frame:
    return Frame(Block(area, cells), [placed for span in spans for placed in span.tags])
