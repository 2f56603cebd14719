import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.links.errors import BadReply
from tests.protocols.modbus.wire import driver_on, h, rtu, tcp


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ("07", 1),
        ("2B 0E 01 00", 1),
        ("03 0000", 3),
        ("03 0000 0001 00", 3),
        ("03 0000 0000", 3),
        ("03 0000 007E", 3),
        ("04 FFFF 007E", 3),
        ("01 0000 07D1", 3),
        ("02 0000 07D1", 3),
        ("03 FFFF 0002", 2),
        ("03 0008 0002", 2),
        ("05 0000 0001", 3),
        ("06 0009 0001", 2),
        ("06 0000 0001 00", 3),
        ("0F 0000 0009 01 FF", 3),
        ("0F 0000 07B1 F7" + "FF" * 247, 3),
        ("10 0000 0001", 3),
        ("10 0000 0000 00", 3),
        ("10 0000 0001 04 0001", 3),
        ("10 0000 0002 04 0001", 3),
        ("10 0008 0002 04 0001 0001", 2),
        ("16 0000 0000", 3),
        ("16 0009 0000 FFFF", 2),
    ],
    ids=lambda value: str(value)[:26],
)
def test_it_refuses_what_the_specification_refuses_and_changes_nothing(request_, code):
    driver = driver_on()
    simulator = driver.simulator()
    simulator.missing["HR"] = {9}
    assert simulator.execute(h(request_)) == bytes([h(request_)[0] | 0x80, code])
    assert not any(any(simulator.peek(driver.parse_address(each).area, 0, 16)) for each in ("HR0", "CO0"))


@pytest.mark.parametrize(
    ("keys", "request_", "reply"),
    [
        ({"write_functions": "multiple"}, "06 0000 0001", "86 01"),
        ({"write_functions": "single"}, "10 0000 0001 02 0001", "90 01"),
        ({"read_pairs": "even"}, "03 0001 0002", "83 02"),
        ({"read_pairs": "odd"}, "03 0001 0002", "03 04 0000 0000"),
    ],
)
def test_it_lacks_what_its_keys_say_that_the_device_lacks(keys, request_, reply):
    assert driver_on(**keys).simulator().execute(h(request_)) == h(reply)


def test_on_tcp_a_gateway_answers_for_another_unit():
    simulator, request = driver_on().simulator(), tcp("02 03 0000 0001", 9)
    assert not simulator.accepts(request) and simulator.answer_stray(request) == [tcp("02 83 0B", 9)]


def test_on_rtu_it_drops_damage_ignores_other_units_and_obeys_a_broadcast():
    simulator = driver_on(framing="rtu").simulator()
    with pytest.raises(BadReply):
        simulator.request_length(h("01 06 0000 0001 0000"))
    for request in (rtu("00 06 0000 0007"), rtu("02 06 0000 0008")):
        assert not simulator.accepts(request) and not simulator.answer_stray(request)
        simulator.overhear(request)
    assert simulator.answer(rtu("01 03 0000 0001")) == [rtu("01 03 02 0007")]
    assert simulator.request_length(rtu("01 11")) == 4 and simulator.answer(rtu("01 11")) == [rtu("01 91 01")]


@given(st.sampled_from([1, 2, 3, 4, 5, 6, 15, 16, 22]) | st.integers(0, 127), st.binary(max_size=12))
def test_any_request_gets_a_reply_to_its_own_function(function, data):
    reply = driver_on().simulator().execute(bytes([function]) + data)
    assert reply[0] & 0x7F == function and 2 <= len(reply) <= 253
