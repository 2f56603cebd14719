from hypothesis import given
from hypothesis import strategies as st

from edge.storage.journal.ranges import Ranges

spans = st.tuples(st.integers(0, 12), st.integers(0, 12))


def members(ranges):
    assert ranges.ends == sorted(set(ranges.ends))
    return {number for number in range(14) if number in ranges}


@given(st.lists(st.tuples(st.booleans(), spans), max_size=8), spans)
def test_ranges_behave_as_a_set_of_numbers(steps, span):
    ranges, plain = Ranges(), set()
    for adding, (after, upto) in steps:
        (ranges.add if adding else ranges.remove)(after, upto)
        (plain.update if adding else plain.difference_update)(range(after + 1, upto + 1))
    asked = set(range(span[0] + 1, span[1] + 1))
    assert members(ranges) == plain
    assert (members(ranges.within(*span)), members(ranges.gaps(*span))) == (asked & plain, asked - plain)
    assert (ranges.covers(*span), ranges.touches(*span)) == (asked <= plain, bool(asked & plain))
