import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.config.tags import DeviceRules, tag_from
from edge.links.link import parse_link
from edge.protocols.micrex_sx.driver import MicrexDriver
from edge.protocols.micrex_sx.options import MicrexOptions
from tests.support.bench import make_driver, make_tag


@pytest.mark.parametrize(
    ("text", "shown", "area", "word", "bit", "type"),
    [
        ("%MW1.1000", "%MW1.1000", "standard", 1000, None, "uint16"),
        (" ％ｍｄ3. 020", "%MD3.20", "retain", 20, None, "uint32"),
        ("mx10.0.15", "%MX10.0.15", "system", 0, 15, "uint16"),
        ("z7ff", "z007FF", "standard", 0x7FF, None, "uint16"),
        ("g003e8", "g003E8", "standard", 0xBE8, None, "uint16"),
        ("G003E8.A", "g003E8.10", "standard", 0xBE8, 10, "uint16"),
        ("gr0010", "gr0010", "standard", 0x810, None, "float32"),
        ("ri0010.10", "ri0010.10", "retain", 16, 10, "uint16"),
        ("RR0002", "rr0002", "retain", 2, None, "float32"),
        ("raw00.16.3", "raw00.16.3", "I/O", 16, 3, "uint16"),
        ("RAW02.0x3e8", "raw02.1000", "standard", 1000, None, "uint16"),
        ("raw1a.5", "raw1A.5", "type 1A", 5, None, "uint16"),
    ],
)
def test_each_notation_names_its_word(text, shown, area, word, bit, type):
    place = make_driver("micrex-sx", g_base="0x800").parse_address(text)
    assert (place.text, place.area.name, place.cell, place.bit) == (shown, area, word, bit)
    assert place.default_type == type


@pytest.mark.parametrize(("base", "word"), [("0", 1000), ("0x800", 3048), ("2048", 3048), (0x800, 3048)])
def test_g_names_count_from_the_configured_base(base, word):
    assert make_driver("micrex-sx", g_base=base).parse_address("g003E8").cell == word


def test_notations_for_one_memory_share_an_area_so_that_their_reads_merge():
    driver = make_driver("micrex-sx", g_base=0)
    assert len({driver.parse_address(text).area for text in ("%MW1.5", "z5", "g5", "raw02.5")}) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("g003E8", "needs the device key g_base"),
        ("gr0000", "needs the device key g_base"),
        ("z00800", "beyond z007FF"),
        ("fi1E00", "device key station"),
        ("%MW2.0", "1 is standard"),
        ("%MW1.1.100", "%MX1.1.5|not a MICREX-SX"),
        ("%MW1.1.5", "%MX1.1.5"),
        ("%MX1.100", "%MX1.100.5"),
        ("%MX1.100.16", "bits 0 to 15"),
        ("%MW1.16777216", "beyond word 16777215"),
        ("%IX3.0.1", "depends on the rack"),
        ("o00010", "depends on the rack"),
        ("W0", "such as %MW1.1000"),
        ("", "such as %MW1.1000"),
    ],
)
def test_a_doubtful_address_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        make_driver("micrex-sx").parse_address(text)


def test_a_link_module_has_only_link_memory():
    driver = make_driver("micrex-sx", station="246")
    assert driver.parse_address("fi1E00").cell == driver.parse_address("rawFF.7680").cell == 0x1E00
    with pytest.raises(ValueError, match="is in a CPU"):
        driver.parse_address("%MW1.0")


@pytest.mark.parametrize("text", ["%MW10.4", "%MX10.0.0", "raw08.4", "raw10.0"])
def test_system_and_unknown_memory_are_never_writable(text):
    with pytest.raises(ValueError, match="never writable"):
        make_tag(make_driver("micrex-sx"), text, writable=True)


def test_a_double_word_address_refuses_a_type_of_another_size():
    with pytest.raises(ValueError, match=r"write %MW1\.4"):
        make_tag(make_driver("micrex-sx"), "%MD1.4", "int16")


def test_a_listening_device_has_only_the_words_of_its_message():
    driver = make_driver("micrex-sx", "listen", framing="record", record_bytes=7)
    place = driver.parse_address("w3.5")
    assert (place.text, place.cell, place.bit) == ("W3.5", 3, 5)
    for text, cause in (("W4", "last word is W3"), ("%MW1.0", "word of the message")):
        with pytest.raises(ValueError, match=cause):
            driver.parse_address(text)
    with pytest.raises(ValueError, match="cannot be writable"):
        make_tag(driver, "W0", writable=True)


@given(
    st.integers(0, 255),
    st.integers(0, 2**24 - 1),
    st.none() | st.integers(0, 15),
    st.sampled_from([None, 0, 0x800]),
)
def test_a_formatted_address_parses_to_the_same_place(memory, word, bit, base):
    driver = make_driver("micrex-sx", g_base=base, station=246 if memory == 0xFF else None)
    area = driver.parse_address(f"raw{memory:02X}.0").area
    place = driver.parse_address(driver.format_address(area, word, bit))
    assert (place.area, place.cell, place.bit) == (area, word, bit)


@pytest.mark.parametrize(
    ("url", "keys", "cause"),
    [
        ("tcp://127.0.0.1:1", {"cpu": "8"}, "less than or equal to 7"),
        ("tcp://127.0.0.1:1", {"cpu": "1", "station": "246"}, "either cpu or station"),
        ("tcp://127.0.0.1:1", {"g_base": "0800"}, "write 0x800"),
        ("tcp://127.0.0.1:1", {"g_base": "0xZ"}, "not a word number"),
        ("tcp://127.0.0.1:1", {"framing": "fixed-buffer"}, "is ethernet or 5a"),
        ("tcp://127.0.0.1:1", {"swap": "true"}, "swap has no meaning"),
        ("tcp://127.0.0.1:1?baud=9600", {"framing": "ethernet"}, "serial link is 5a"),
        ("rfc2217://127.0.0.1:1", {"framing": "ethernet"}, "serial link is 5a"),
        ("listen://127.0.0.1:1", {"framing": "5A"}, "is fixed-buffer or record"),
        ("listen://127.0.0.1:1", {"cpu": "1"}, "cpu has no meaning"),
        ("listen://127.0.0.1:1", {"framing": "record"}, "needs record_bytes"),
        ("listen://127.0.0.1:1", {"record_bytes": "4"}, "needs record_bytes"),
        ("listen://127.0.0.1:1", {"code": "ASCII", "swap": "true"}, "ignores data swap"),
        (
            "listen+udp://127.0.0.1:1",
            {"framing": "record", "record_bytes": "1018", "code": "ascii"},
            "splits",
        ),
    ],
)
def test_keys_that_do_not_go_together_are_refused(url, keys, cause):
    with pytest.raises(ValueError, match=cause):
        MicrexDriver(MicrexOptions.model_validate(keys), parse_link(url))


@pytest.mark.parametrize("text", ["RI0012", "Z00012"])
def test_a_name_in_capitals_is_a_word_only_if_its_type_says_so(text):
    driver = make_driver("micrex-sx")
    assert tag_from({"name": "t", "address": text, "type": "int16"}, DeviceRules(driver)).address.cell == 0x12
    for keys in ({}, {"type": "bool"}):
        with pytest.raises(ValueError, match="relay"):
            tag_from({"name": "t", "address": text, **keys}, DeviceRules(driver))
