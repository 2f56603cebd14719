"""Which frames the driver sends, and which replies it believes."""

import pytest

from edge.links.errors import BadReply, DeviceError, NoReply, NotForMe, ReadOnly, Refused
from edge.links.line import Timing
from edge.protocols.modbus import frames
from edge.protocols.modbus.framing import RtuFraming, TcpFraming
from tests.protocols.modbus.wire import driver_on, h, outcome_of, replying, rtu, tcp
from tests.support.bench import bench
from tests.support.virtual import device_of, polling, virtual_time

TAGS = [
    {"name": "a", "address": "HR0", "writable": True},
    {"name": "b", "address": "HR1", "writable": True},
    {"name": "wide", "address": "HR2", "type": "uint32", "writable": True},
    {"name": "bit", "address": "HR4.9", "writable": True},
    {"name": "text", "address": "HR5", "type": "string", "length": 3, "writable": True},
    {"name": "x", "address": "CO0", "writable": True},
    {"name": "y", "address": "CO1", "writable": True},
]


def device(tags=TAGS, **keys):
    return device_of(tags, protocol="modbus", **keys)


@pytest.mark.parametrize(
    ("keys", "values", "requests"),
    [
        ({}, {"a": 1, "x": False}, ["06 0000 0001", "05 0000 0000"]),
        ({}, {"a": 1, "b": 2, "x": False, "y": True}, ["10 0000 0002 04 0001 0002", "0F 0000 0002 01 02"]),
        ({}, {"b": 2, "a": 1}, ["06 0001 0002", "06 0000 0001"]),
        ({}, {"wide": 0x11223344}, ["10 0002 0002 04 1122 3344"]),
        ({}, {"bit": True}, ["03 0004 0001", "06 0004 8201"]),
        ({"mask_write": True}, {"bit": True}, ["16 0004 FDFF 0200"]),
        ({"mask_write": True}, {"bit": False}, ["16 0004 FDFF 0000"]),
        ({"mask_write": True}, {"text": "ABC"}, ["03 0005 0002", "10 0005 0002 04 4142 4355"]),
        (
            {"write_functions": "multiple"},
            {"a": 1, "x": True},
            ["10 0000 0001 02 0001", "0F 0000 0001 01 01"],
        ),
        ({"write_functions": "multiple"}, {"bit": True}, ["03 0004 0001", "10 0004 0001 02 8201"]),
        ({"write_functions": "single"}, {"a": 1, "b": 2}, ["06 0000 0001", "06 0001 0002"]),
    ],
)
async def test_a_write_uses_the_functions_that_the_device_has(keys, values, requests):
    async with bench("modbus", **keys) as b:
        b.simulator.poke(b.driver.parse_address("HR4").area, 4, h("0180 0000 5555"))
        tags = [tag for tag in TAGS if tag["name"] in values]
        assert (await outcome_of(device(tags, **keys), b.line, **values)).status == "ok"
        assert [sent[7:] for sent in b.sent] == list(map(h, requests))


@pytest.mark.parametrize(("address", "value", "counts"), [("HR0", 1, [123, 7]), ("CO0", True, [130])])
async def test_a_long_write_keeps_to_the_limit_of_its_function(address, value, counts):
    many = device([{"name": "t", "address": address, "count": 130, "writable": True}])
    async with bench("modbus") as b:
        assert (await outcome_of(many, b.line, **dict.fromkeys(many.tags, value))).status == "ok"
        assert [int.from_bytes(sent[10:12]) for sent in b.sent] == counts


@pytest.mark.parametrize(
    ("code", "one_tag", "two_tags", "words"),
    [
        (0x01, "failed", "failed", "does not accept this function"),
        (0x02, "failed", "unknown", "does not accept this address"),
        (0x03, "failed", "unknown", "does not accept this value"),
        (0x04, "unknown", "unknown", "failed while"),
        (0x05, "unknown", "unknown", "has not finished"),
        (0x06, "failed", "failed", "is busy"),
        (0x0A, "failed", "failed", "no path"),
        (0x0B, "unknown", "unknown", "did not answer the gateway"),
        (0x55, "unknown", "unknown", "does not define"),
    ],
)
@virtual_time
async def test_a_refused_write_has_failed_only_if_nothing_can_have_changed(code, one_tag, two_tags, words):
    async with polling(device()) as rig:
        rig.tamper = lambda sent, _: sent[7] > 4 and [(0, tcp(f"01 {sent[7] | 0x80:02X} {code:02X}", sent))]
        outcomes = [await rig.command("write", {"values": each}) for each in ({"a": 1}, {"a": 1, "b": 2})]
        assert [outcome.status for outcome in outcomes] == [one_tag, two_tags]
        assert f"exception {code:02X}: " in outcomes[0].message and words in outcomes[0].message
        assert sum(sent[7] == 6 for sent in rig.requests) == (4 if code == 0x06 else 1)


@pytest.mark.parametrize(
    "reply", ["01 06 0001 0005", "01 06 0000 0004", "01 06 0000", "01 86", "01 86 02 00"]
)
async def test_a_confirmation_of_anything_else_leaves_the_write_unknown(reply):
    async with bench("modbus") as b:
        replying(b, lambda sent, _: [tcp(reply, sent)])
        outcome = await outcome_of(device(), b.line, a=5)
        assert (outcome.status, outcome.code, len(b.sent)) == ("unknown", "bad_reply", 1)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda sent: tcp("01 03 04 0001 0002", sent), "4 bytes of data instead of 2"),
        (lambda sent: tcp("01 03 02 00", sent), "1 bytes of data instead of 2"),
        (lambda sent: tcp("01 03 01 0001", sent), "byte count of 1 instead of 2"),
        (lambda sent: tcp("01 03", sent), "0 bytes of data"),
        (lambda sent: tcp("01", sent), "not a Modbus TCP header"),
        (lambda sent: sent[:2] + h("0001 0005 01 03 02 0001"), "not a Modbus TCP header"),
        (lambda sent: sent[:2] + h("0000 00FF 01 03 02 0001"), "not a Modbus TCP header"),
        (lambda sent: rtu("01 03 02 0001"), "check `framing`"),
    ],
)
async def test_a_malformed_reply_gives_no_value(reply, cause):
    async with bench("modbus") as b:
        replying(b, lambda sent, _: [reply(sent)])
        with pytest.raises(BadReply, match=cause):
            await b.read("HR0")


@pytest.mark.parametrize("kind", ["tcp", "rtu"])
def test_no_flipped_bit_passes_but_in_the_data_of_tcp_which_has_its_own_checksum(kind):
    framing = RtuFraming(1) if kind == "rtu" else TcpFraming(1, iter([6]))
    request = frames.read(frames.READ_HOLDING_REGISTERS, range(2))
    sent = framing.wrap(request.pdu)
    good = rtu("01 03 04 1234 5678") if kind == "rtu" else tcp("01 03 04 1234 5678", sent)

    def believed(frame):
        try:
            size = framing.reply_length(frame)
            return size <= len(frame) and bool(request.data_of(framing.unwrap(sent, frame[:size])))
        except (BadReply, NotForMe):
            return False

    bits = range(8 * 4 if kind == "tcp" else 0, 8 * len(good))
    assert believed(good)
    assert [bit for bit in bits if believed((int.from_bytes(good) ^ 1 << bit).to_bytes(len(good)))] == []


async def test_a_read_only_line_sends_no_write():
    async with bench("modbus", mask_write=True) as b:
        b.line.read_only = True
        for arguments in (("HR0", 1), ("HR0", 1, "int32"), ("HR0.1", True), ("CO0", True)):
            with pytest.raises(ReadOnly):
                await b.write(*arguments)
        assert b.sent == []


@pytest.mark.parametrize(
    ("url", "keys", "gap", "baud"),
    [
        ("tcp://127.0.0.1", {}, 0, None),
        ("tcp://127.0.0.1?baud=1200", {"framing": "tcp"}, 0, 1200),
        ("tcp://127.0.0.1", {"framing": "rtu"}, 0.00401, 9600),
        ("tcp://127.0.0.1?baud=1200", {}, 0.03208, 1200),
        ("serial:///dev/x?parity=N", {}, 0.00401, 9600),
        ("serial:///dev/x?stopbits=2", {}, 0.00438, 9600),
        ("rfc2217://127.0.0.1:1?baud=115200", {}, 0.00175, 115200),
    ],
)
def test_rtu_is_treated_as_a_serial_line_and_rests_for_three_and_a_half_characters(url, keys, gap, baud):
    timing, driver = device(link=url, **keys).timing, driver_on(url, **keys)
    assert (timing.gap, driver.link.baud) == (pytest.approx(gap, abs=1e-5), baud)
    assert timing.quiet == (2 if baud else 0)


@pytest.mark.parametrize(
    ("keys", "values"), [({}, {"a": 5}), ({}, {"x": True}), ({"mask_write": True}, {"bit": True})]
)
async def test_an_adapters_echo_is_not_taken_for_a_confirmation(keys, values):
    async with bench("modbus", framing="rtu") as b:
        replying(b, lambda sent, _: [sent])
        outcome = await outcome_of(device(framing="rtu", **keys), b.line, **values)
        assert outcome.status == "failed" and "`echo=true`" in outcome.message
        assert [sent[1] <= 4 for sent in b.sent] == [True]


async def test_a_register_that_cannot_be_read_is_written_on_rtu_and_the_line_is_tested_once():
    async with bench("modbus", framing="rtu") as b:
        b.reply_with(rtu("01 83 02"))
        await b.write("HR0", 5)
        await b.write("HR0", 6)
        assert b.sent == [rtu("01 03 0000 0001"), rtu("01 06 0000 0005"), rtu("01 06 0000 0006")]


async def test_identify_finds_a_register_where_there_is_no_register_0():
    async with bench("modbus") as b:
        b.simulator.missing["HR"] = set(range(40000))
        b.simulator.functions = {3}
        b.simulator.poke(b.driver.parse_address("HR0").area, 40000, b"\x75\x53")
        b.line.read_only = True
        assert "HR40000 holds 21365" in await b.driver.identify(b.line)
        b.simulator.missing["HR"].add(40000)
        assert "refuses to read HR0, IR0" in await b.driver.identify(b.line)


@pytest.mark.parametrize(("reply", "error"), [("01 83 0B", Refused), ("01 83 04", Refused), (None, NoReply)])
async def test_identify_does_not_take_a_gateway_or_silence_for_the_unit(reply, error):
    async with bench("modbus", timeout=5 if reply else 0.02) as b:
        replying(b, lambda sent, _: [tcp(reply, sent)] if reply else [])
        with pytest.raises(DeviceError) as caught:
            await b.driver.identify(b.line)
        assert isinstance(caught.value, error) and len(b.sent) == 1


async def test_identify_accepts_a_device_that_refuses_one_function_and_ignores_the_next():
    def replies(sent, _):
        b.line._timing = Timing(0.02)  # from the next request on
        return [tcp("01 83 02", sent)] if sent[7] == 3 else []

    async with bench("modbus") as b:
        replying(b, replies)
        assert "refuses to read HR0;" in await b.driver.identify(b.line)


def test_transaction_ids_wrap_without_passing_through_0():
    framing = TcpFraming(1, iter(range(0xFFFD, 0x10001)))
    assert [framing.wrap(b"\3")[:2].hex() for _ in range(4)] == ["fffe", "ffff", "0001", "0002"]


async def test_silence_after_a_first_request_that_writes_names_both_possible_causes():
    async with bench("modbus", timeout=0.02) as b:
        await b.line.channel.ready(5, 0, 0)
        b.reply_with(None)
        with pytest.raises(NoReply, match=r"`gap: 1s`.*`write_functions: multiple`"):
            await b.write("HR0", 1)
