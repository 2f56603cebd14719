import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from topics.parts import TooLarge, divided

HEAD = {"ts": 1, "epoch": "e", "seq": 2}
values = st.dictionaries(
    st.text(max_size=8), st.none() | st.integers(-9, 2**63) | st.text(max_size=8), min_size=1
)


@given(values, st.integers(260, 600))
def test_parts_fit_are_whole_messages_and_hold_each_tag_once_with_its_error(values, room):
    errors = {tag: "timeout" for tag, value in values.items() if value is None}
    payloads = divided({**HEAD, "values": values, "errors": errors}, room)
    parts = list(map(json.loads, payloads))
    assert max(map(len, payloads)) <= room
    assert [(each["part"], each["parts"]) for each in parts] == [
        (n + 1, len(parts)) for n in range(len(parts))
    ]
    assert [item for each in parts for item in each["values"].items()] == list(values.items())
    for each in parts:
        assert each.items() >= HEAD.items() and each.get("errors") != {}
        assert each.get("errors", {}).keys() == {
            tag for tag, value in each["values"].items() if value is None
        }


def test_an_events_parts_give_the_index_of_their_first_record():
    records = [{"n": n} for n in range(30)]
    parts = list(map(json.loads, divided({**HEAD, "source": "s", "records": records}, 150)))
    assert len(parts) > 2 and [record for each in parts for record in each["records"]] == records
    assert all(each["records"][0] == {"n": each["first"]} for each in parts)


@pytest.mark.parametrize("message", [{**HEAD, "values": {"a": 1, "lot": "x" * 300}}, {"reason": "x" * 300}])
def test_what_cannot_be_divided_says_so(message):
    with pytest.raises(TooLarge):
        divided(message, 200)
