import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.config.load import load
from edge.config.problems import ConfigError
from edge.polling.plan import plan_device
from tests.protocols.modbus.wire import driver_on
from tests.support.virtual import device_of


@pytest.fixture
def loaded(tmp_path):
    def loaded(*devices):
        blocks = "".join(f"- {{name: d{n}, protocol: modbus, {keys}}}\n" for n, keys in enumerate(devices))
        (tmp_path / "c.yaml").write_text(f"node: n\nmqtt: {{url: mqtt://127.0.0.1}}\ndevices:\n{blocks}")
        return load(tmp_path / "c.yaml")

    return loaded


@pytest.mark.parametrize(
    ("wire", "others"),
    [
        ("HR100", ["40101", "400101", "hr 100", "ＨＲ１００", "HR0x64"]),
        ("IR100", ["30101", "300101"]),
        ("DI5", ["10006", "100006"]),
        ("CO5", ["00006", "000006"]),
        ("HR0", ["40001", "400001"]),
        ("HR65535", ["465536", "HR0xFFFF"]),
        ("HR40000", ["440001"]),
        ("HR100.3", ["40101.3", "400101.03"]),
        ("HR100.1", ["40101.01"]),
        ("IR0.10", ["30001.10"]),
    ],
)
def test_both_notations_name_the_same_place(wire, others):
    driver = driver_on()
    assert {driver.parse_address(text) for text in others} == {driver.parse_address(wire)}
    assert driver.parse_address(wire).text == wire


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100", "HR100 if the manual counts from 0, or HR99 if it counts from 1"),
        ("6", "dropped the zeros of the coil 00006, write CO5"),
        ("4001", "HR4001 if"),
        ("20001", "HR20001 if"),
        ("100.3", "HR100.3 if"),
        ("0", "such as HR0"),
        ("4000001", "such as HR0"),
        ("40000", "count from 1.*HR0 or HR40000"),
        ("00000", "count from 1"),
        ("465537", "the last address is HR65535"),
        ("HR65536", "the last address is HR65535"),
        ("40101.1", "bit 1 or bit 10.*HR100.1 or HR100.10"),
        ("HR1.16", "bits 0 to 15"),
        ("CO1.0", "single bit already"),
        *((text, "not a Modbus address") for text in ("", "HR", "HR-1", "0x64", "HR64H", "4x0001", "HR1.")),
    ],
)
def test_an_address_that_could_mean_two_things_or_none_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        driver_on().parse_address(text)


@given(st.sampled_from([("0", "CO"), ("1", "DI"), ("3", "IR"), ("4", "HR")]), st.integers(0, 65535))
def test_a_six_digit_number_is_always_one_above_the_wire(table, cell):
    place = driver_on().parse_address(f"{table[0]}{cell + 1:05}")
    assert (place.area.name, place.cell, place.text) == (table[1], cell, f"{table[1]}{cell}")


@pytest.mark.parametrize(
    ("tag", "addresses"),
    [
        ({"address": "40001", "type": "float32"}, ["HR0", "HR2", "HR4"]),
        ({"address": "49999"}, ["HR9998", "HR9999", "HR10000"]),
        ({"address": "IR7.14"}, ["IR7.14", "IR7.15", "IR8.0"]),
        ({"address": "00008"}, ["CO7", "CO8", "CO9"]),
    ],
)
def test_a_range_advances_by_the_size_of_its_type(tag, addresses):
    device = device_of([{"name": "t", "count": 3, **tag}], protocol="modbus")
    assert [each.address.text for each in device.tags.values()] == addresses


@pytest.mark.parametrize(
    ("tag", "keys", "sizes"),
    [
        ({"address": "HR0", "count": 1000}, {}, [125] * 8),
        ({"address": "CO0", "count": 4000}, {}, [2000] * 2),
        ({"address": "IR1", "type": "float32", "count": 124}, {}, [124] * 2),
        ({"address": "HR0", "type": "float64", "count": 4}, {"max_read": 11}, [8] * 2),
        ({"address": "HR0", "count": 246}, {"read_pairs": "even"}, [123] * 2),
    ],
)
def test_frames_keep_to_the_limits_and_divide_no_value(tag, keys, sizes):
    (planned,) = plan_device(device_of([{"name": "t", **tag}], protocol="modbus", **keys)).values()
    assert [len(frame.block.cells) for frame in planned] == sizes


@pytest.mark.parametrize(("read_unused", "frames"), [(True, 1), (False, 2)])
def test_addresses_between_tags_are_read_only_if_allowed(read_unused, frames):
    tags = [{"name": "a", "address": "HR0"}, {"name": "b", "address": "HR2"}]
    (planned,) = plan_device(device_of(tags, protocol="modbus", read_unused=read_unused)).values()
    assert len(planned) == frames


@pytest.mark.parametrize(
    ("keys", "tag", "cause"),
    [
        ("link: tcp://127.0.0.1", "address: CO0, type: uint16", "its type is bool"),
        ("link: tcp://127.0.0.1", "address: IR0, writable: true", "cannot be written"),
        ("link: tcp://127.0.0.1", "address: DI0, writable: true", "cannot be written"),
        ("link: tcp://127.0.0.1", "address: HR0, type: bool, writable: true", "overwrite all of HR0"),
        ("link: tcp://127.0.0.1", "address: HR65535, type: int32", "past the end"),
        ("link: tcp://127.0.0.1", "address: HR0, type: string, length: 248, writable: true", "holds 123"),
        (
            "link: tcp://127.0.0.1, write_functions: single",
            "address: HR0, type: float32, writable: true",
            "a part of this float32",
        ),
        ("link: serial:///dev/x, unit: 0", "address: HR0", "broadcast"),
        ("link: tcp://127.0.0.1, framing: rtu, unit: 0", "address: HR0", "broadcast"),
        ("link: serial:///dev/x, framing: tcp", "address: HR0", "carries RTU"),
        ("link: 'serial:///dev/x?bytesize=7'", "address: HR0", "8 data bits"),
        ("link: tcp://127.0.0.1, unit: 256", "address: HR0", "unit"),
    ],
)
def test_what_cannot_work_is_refused_at_load(loaded, keys, tag, cause):
    with pytest.raises(ConfigError, match=cause):
        loaded(f"{keys}, tags: [{{name: t, {tag}}}]")


def test_a_tag_list_keeps_its_zeros_and_one_that_lost_them_is_refused(loaded, tmp_path):
    keys = "link: tcp://127.0.0.1, tags_file: t.csv"
    (tmp_path / "t.csv").write_text("name,address\npump,00006\n")
    assert loaded(keys).devices[0].tags["pump"].address.text == "CO5"
    (tmp_path / "t.csv").write_text("name,address\npump,6\n")
    with pytest.raises(ConfigError, match=r"t\.csv:2.*write CO5"):
        loaded(keys)


@pytest.mark.parametrize(
    ("devices", "warning"),
    [
        (["link: tcp://127.0.0.1, unit: 0"], None),
        (["link: udp://127.0.0.1"], None),
        (["link: tcp://127.0.0.1, unit: 0", "link: tcp://127.0.0.1, unit: 2"], "to every device"),
        (["link: udp://127.0.0.1, check_transaction_id: false"], "arrives twice"),
        (["link: udp://127.0.0.1, framing: rtu"], "arrives twice"),
        (
            ["link: 'tcp://127.0.0.1?baud=9600'", "link: 'tcp://127.0.0.1?baud=9600', framing: tcp"],
            "only one",
        ),
    ],
)
def test_a_risky_link_gets_a_warning(loaded, devices, warning):
    config = loaded(*(f"{keys}, tags: [{{name: t, address: HR0, writable: true}}]" for keys in devices))
    assert {warning in each.message for each in config.warnings} == ({True} if warning else set())
