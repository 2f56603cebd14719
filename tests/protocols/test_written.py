"""One place has one key, whatever notation names it and whatever the device's other keys are."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.protocols.registry import PROTOCOLS
from edge.protocols.written import key_of
from tests.support.bench import make_driver, make_tag

BIT = r"(\.[0-7])?"
# For each protocol: its notations, and keys that change its areas or its names.
NOTATIONS = {
    "mewtocol": (
        rf"(DT|LD|FL|W[XYRL]|SV|EV)[0-9]{{1,3}}{BIT}|DDT[0-9]|[XYRL][0-9]?[0-9A-F]|[TC][0-9]|I[XYD]",
        [{}, {"frames": "long"}, {"monitor": True}],
    ),
    "micrex-sx": (
        rf"(z|gr?|ri|rr)[0-7][0-9a-f]{{0,2}}{BIT}|%M[WD](1|3|10)\.[0-9]{{1,4}}|%MX1\.[0-9]{{4}}\.[0-9]"
        rf"|raw0[0-8]\.[0-9]{{1,4}}{BIT}",
        [{}, {"g_base": 0}, {"g_base": "0x800"}],
    ),
    "savenet": (
        rf"(DI|DO|CHG)[1-9]{BIT}|(AI|AO|CNT)[1-9]\.[1-6]|[0-7][0-9A-F][1-79A-F]h{BIT}",
        [{}, {"coding": "hex"}, {"multi_ad_sign": "complement"}],
    ),
    "sharp-jw": (
        rf"[0-7]{{4}}|([0-9]9|[AbE#]|F[0-7]:[0-7]{{1,2}}?0|BUF0[0-9]:)[0-7]{{3}}{BIT}|[TC][0-7]{{3}}"
        r"|(TMR|CNT)[0-7]{3}(\.RAW|\.TYPE)?",
        [{}, {"source_port": 3001}],
    ),
    "cpl": (
        rf"([1-9][0-9]{{0,3}}W|0[0-9A-F]{{6}}[1-9]){BIT}",
        [{}, {"word_commands": "RD"}, {"items": 10}],
    ),
    "modbus": (
        rf"(HR|IR)(0x)?[0-9]{{1,4}}{BIT}|(CO|DI)[0-9]{{1,4}}|[0134][0-9]{{3}}[1-9]",
        [{}, {"framing": "rtu"}, {"read_pairs": "odd"}, {"write_functions": "single"}],
    ),
}


def place(driver, address):
    return *driver.first_bit(address), address.bit


@pytest.mark.parametrize("protocol", PROTOCOLS)
@settings(max_examples=200, deadline=None)
@given(data=st.data())
def test_an_absolute_address_is_the_same_place_under_any_keys(protocol, data):
    pattern, variants = NOTATIONS[protocol]
    text = data.draw(st.from_regex(pattern, fullmatch=True))
    drivers = [make_driver(protocol, **keys) for keys in variants]
    for driver in drivers:
        try:
            address = driver.parse_address(text)
        except ValueError:
            continue
        absolute = driver.absolute_address(address)
        for other in drivers:
            again = other.parse_address(absolute)
            assert place(other, again) == place(driver, address)
            assert other.absolute_address(again) == absolute
        stored = driver.format_address(address.area, address.cell, address.bit)
        assert address.bit is None or stored.startswith("g") or absolute == stored


@pytest.mark.parametrize(
    ("protocol", "keys", "names"),
    [
        ("mewtocol", {}, ["R10", "WR1.0"]),
        ("mewtocol", {}, ["DT4", "DDT4"]),
        ("micrex-sx", {"g_base": "0x800"}, ["%MX1.2049.5", "g00001.5", "raw02.0x801.5"]),
        ("micrex-sx", {"station": 3}, ["fi1E00", "rawFF.0x1E00"]),
        ("savenet", {}, ["70Ch", "AO6.0"]),
        ("savenet", {}, ["DO7.0", "04Fh.0"]),
        ("sharp-jw", {}, ["04033", "A0403.3", "コ0403.3", "F0:000403.3"]),
        ("modbus", {}, ["HR100", "40101", "HR0x64"]),
    ],
)
def test_every_name_of_a_place_has_one_key(protocol, keys, names):
    driver = make_driver(protocol, **keys)
    assert {key_of(driver, make_tag(driver, name)) for name in names} == {names[0]}


def test_a_word_of_a_message_keeps_its_name():
    driver = make_driver("micrex-sx", "listen")
    assert key_of(driver, make_tag(driver, "w3.5")) == "W3.5"
