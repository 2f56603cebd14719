import math
from itertools import combinations, product
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.links.link import Link
from edge.polling.changes import Changes, Reader
from edge.polling.plan import Placed, plan, plan_device, seconds
from edge.protocols.memory import Address, Area, Block
from edge.protocols.tag import Tag
from edge.protocols.values import BadValue, Shape, codec_for
from edge.state import DeviceState
from tests.support.virtual import device_of

areas = st.builds(
    Area,
    name=st.just("x"),
    width=st.just(2),
    size=st.just(100),
    max_read=st.integers(4, 20),
    frame_cost=st.integers(1, 40),
    cell_cost=st.integers(1, 8),
    max_scatter=st.integers(0, 4),
    scatter_cost=st.integers(1, 16),
    bridge_gaps=st.booleans(),
)
links = st.builds(
    Link, st.just("tcp"), baud=st.sampled_from([None, 9600]), turnaround=st.sampled_from([0, 0.04])
)
places = st.lists(
    st.tuples(st.integers(0, 40), st.sampled_from(["int16"] * 3 + ["int32", "int64"])), min_size=1, max_size=6
)


def placed(area, cell, type, bit=None, **shape):
    address = Address(str(cell), area, cell, bit)
    return Placed(
        Tag(f"{cell} {type} {bit} {shape}", address, codec_for(Shape(type, 2, bit, **shape))), address
    )


def partitions(items):
    if not items:
        yield []
        return
    for size in range(len(items)):
        for others in combinations(items[1:], size):
            for rest in partitions([item for item in items[1:] if item not in others]):
                yield [[items[0], *others], *rest]


def ways_to_read(area, group, used):
    cells = range(min(each.start for each in group), max(each.stop for each in group))
    if len(cells) <= area.max_read and (area.bridge_gaps or used.issuperset(cells)):
        yield Block(area, cells)
    if len(group) <= area.max_scatter and all(len(each) == 1 for each in group):
        yield Block(area, tuple(each.start for each in group))


@settings(max_examples=300)
@given(areas, links, places)
def test_no_other_way_to_group_the_tags_is_quicker(area, link, wanted):
    tags = [placed(area, *each) for each in set(wanted)]
    used = {cell for tag in tags for cell in tag.cells}
    frames = plan(tags, link)
    best = min(
        sum(seconds(block, link) for block in blocks)
        for groups in partitions([tag.cells for tag in tags])
        for blocks in product(*(ways_to_read(area, group, used) for group in groups))
    )
    assert sum(seconds(frame.block, link) for frame in frames) == pytest.approx(best)
    assert sorted(each.tag.name for frame in frames for each in frame.tags) == sorted(
        each.tag.name for each in tags
    )
    for frame in frames:
        cells = frame.block.cells
        assert len(cells) <= (area.max_read if isinstance(cells, range) else area.max_scatter)
        assert all(set(each.cells) <= set(cells) for each in frame.tags)
        assert area.bridge_gaps or used.issuperset(cells)


@pytest.mark.parametrize(("link", "frames"), [("tcp://127.0.0.1:1", 1), ("serial:///dev/null?baud=9600", 2)])
def test_a_gap_is_read_across_only_where_that_is_quicker(link, frames):
    device = device_of([{"name": "a", "address": "DT0"}, {"name": "b", "address": "DT200"}], link=link)
    assert len(plan_device(device)[1]) == frames


def test_a_long_range_takes_the_fewest_frames():
    device = device_of([{"name": "a", "address": "%MD1.0", "count": 5000}], protocol="micrex-sx")
    assert len(plan_device(device)[1]) == math.ceil(5000 / 121)


shapes = st.one_of(
    st.fixed_dictionaries({"type": st.just("bool"), "bit": st.integers(0, 15)}),
    st.fixed_dictionaries(
        {"type": st.just("string"), "length": st.integers(1, 5), "encoding": st.just("latin-1")}
    ),
    st.fixed_dictionaries(
        {"type": st.sampled_from(["int8", "int16", "uint16", "uint32", "int64", "float32", "bcd16"])},
        optional={"word_order": st.just("big"), "byte_order": st.just("big"), "scale": st.just(0.1)},
    ),
)
images = st.lists(st.sampled_from([0, 0, 1, 0x12, 0x80, 0xFF]), min_size=24, max_size=24).map(bytes)


@given(
    st.lists(st.tuples(st.integers(0, 8), shapes), min_size=1, max_size=12),
    st.lists(images, min_size=1, max_size=4),
)
def test_reading_a_frame_at_once_agrees_with_decoding_each_tag_alone(wanted, memories):
    area = Area("x", 2, 100, 100, frame_cost=1000)
    tags = {each.tag.name: each for each in (placed(area, cell, **shape) for cell, shape in wanted)}
    (frame,) = plan(tags.values(), Link("tcp"))
    reader, state = Reader(frame), DeviceState(SimpleNamespace(tags=tags))
    for memory in memories:
        before, changes = (dict(state.values), dict(state.errors)), Changes(state, full=False)
        reader.take(memory[frame.block.cells.start * 2 : frame.block.cells.stop * 2], changes)
        changes.gather()
        changes.commit()
        for name, each in tags.items():
            try:
                expected = each.tag.codec.decode(memory[each.cells.start * 2 :]), None
            except BadValue as error:
                expected = None, str(error)
            assert (state.values[name], state.errors.get(name)) == expected
            assert (name in changes.values) == ((before[0].get(name, ...), before[1].get(name)) != expected)
