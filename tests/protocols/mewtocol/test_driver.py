import pytest

from edge.links.channel import Channel
from edge.links.errors import BadReply, DeviceError, NoReply, ReadOnly, Refused
from edge.links.line import Line, Timing
from edge.protocols.memory import Block, Write
from tests.protocols.mewtocol.wire import PLAIN, VECTORS, frame, lan, peek, poke, texts
from tests.support.bench import bench, make_driver, make_tag


def block(b, address, count):
    place = b.driver.parse_address(address)
    return Block(place.area, range(place.cell, place.cell + count))


@pytest.mark.parametrize(("frames", "limit"), [("short", 118), ("long", 2048)])
@pytest.mark.parametrize("address", ["DT0", "WR0", "SV0"])
async def test_the_largest_read_and_write_take_one_frame_each(frames, limit, address):
    async with bench("mewtocol", frames=frames) as b:
        area = b.driver.parse_address(address).area
        data = bytes(n % 251 for n in range(2 * area.max_write))
        await b.driver.write(b.line, [Write(area, 0, data)])
        assert await b.driver.read(b.line, block(b, address, area.max_read)) == b.simulator.peek(
            area, 0, area.max_read
        )
    assert b.simulator.peek(area, 0, area.max_write) == data
    assert len(b.sent) == 2
    assert len(b.sent[0]) - 12 <= limit


async def test_scattered_timer_contacts_come_in_one_frame():
    async with bench("mewtocol", **PLAIN) as b:
        b.simulator.apply(make_tag(b.driver, "T199").encode(True)[0])
        data = await b.driver.read(b.line, Block(b.driver.parse_address("T0").area, (5, 199, 200)))
    assert texts(b.sent) == ["RCP3T0005T0199T0200"]
    assert data == b"\0\0\xff\xff\0\0"


async def test_a_contact_or_a_byte_of_contacts_is_written_without_its_word():
    async with bench("mewtocol", **PLAIN) as b:
        poke(b, "WR3", 0x00F0)
        await b.write("WR3.0", True)
        await b.write("WR3", 0x81, "uint8", byte_order="big")
    assert texts(b.sent) == ["WCSR00301", "WCP8R00381R00390R003A0R003B0R003C0R003D0R003E0R003F1"]
    assert peek(b, "WR3") == [0x81F1]


async def test_a_register_bit_is_read_and_written_back_with_its_neighbours():
    async with bench("mewtocol", **PLAIN) as b:
        poke(b, "DT100", 0x8001)
        await b.write("DT100.5", True)
    assert texts(b.sent) == ["RDD0010000100", "WDD00100001002180"]
    assert b.line.confirmed == 1


def test_a_frame_takes_eight_contacts_or_neighbouring_words_but_no_mixture():
    driver = make_driver("mewtocol")

    def fits(*addresses):
        tags = [make_tag(driver, address) for address in addresses]
        writes = [tag.encode(True if tag.codec.type == "bool" else 1)[0] for tag in tags]
        return driver.fits(writes[:-1], writes[-1])

    assert fits(*(f"R{n}0" for n in range(7)), "Y0")
    assert not fits(*(f"R{n}0" for n in range(8)), "Y0")
    assert fits("DT0", "DT1")
    assert fits("IX", "IY")
    for pair in (("DT0", "DT2"), ("R0", "WR1"), ("WR0", "R10"), ("R0", "DT0.1"), ("DT0.1", "R0")):
        assert not fits(*pair)


async def test_the_index_registers_are_told_apart():
    async with bench("mewtocol", **PLAIN) as b:
        await b.write("ID", 0x00020001)
        await b.write("IY", 7)
        assert (await b.read("IX"), await b.read("IY")) == (1, 7)
    assert texts(b.sent)[:2] == ["WDID00000000001000200", "WDIY0000000000700"]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lan(b"<01$RD341200\r"), "check code"),
        (lan(b"<01$RD3412**\r"), "check code"),
        (lan(frame("<02$RD3412")), "station 02 answered"),
        (lan(frame("<02!61")), "station 02 answered"),
        (lan(frame("%01$RD3412")), "frames: short"),
        (lan(frame("<01$RK3412")), r"not '\$RD'"),
        (lan(frame("<01#RD3412")), "echo=true"),
        (lan(frame("<01$RD34123412")), "more than the 4"),
        (lan(frame("<01$RD34 2")), "not hex"),
        (lan(frame("<01$RD", "&\r")), "has no data"),
        (lan(frame("<01$RD3412"), source=3), "from station 3 to 2"),
        (lan(frame("<01$RD3412"), destination=5), "`host_station` is 2"),
        (frame("<01$RD3412"), "framing: bare"),
        (b"\x10\x00\xff\xff", "announces 65535"),
    ],
)
async def test_a_reply_that_is_not_ours_gives_no_value(reply, cause):
    async with bench("mewtocol") as b:
        b.reply_with(reply)
        with pytest.raises(BadReply, match=cause):
            await b.read("DT0")


async def test_the_disputed_header_bytes_are_not_checked():
    async with bench("mewtocol") as b:
        b.reply_with(lan(frame("<01$RD3412"), route="020002000000"))
        assert await b.read("DT0") == 0x1234


async def test_a_short_reply_is_a_refusal_and_the_true_one_cannot_pass_for_the_next():
    async with bench("mewtocol", "udp", **PLAIN) as b:
        poke(b, "DT5", 5, 0)
        b.reply_with([frame("%01$RD3412"), frame("%01$RD11112222")])
        with pytest.raises(Refused, match="4 of the 8") as caught:
            await b.read("DDT0")
        assert caught.value.address
        assert await b.read("DDT5") == 5


async def test_line_noise_before_a_reply_and_a_numbered_answer_to_ee_are_accepted():
    async with bench("mewtocol", "serial", station="EE") as b:
        b.reply_with(b"\xff" + frame("<07$RD3412"))
        assert await b.read("DT0") == 0x1234


@pytest.mark.parametrize("reply", [None, frame("%01!41"), frame("%01!42"), frame("<01!42")])
async def test_a_unit_without_long_frames_gets_an_error_that_names_the_setting(reply):
    async with bench("mewtocol", framing="bare", timeout=5 if reply else 0.05) as b:
        b.reply_with(reply)
        with pytest.raises(DeviceError, match="set `frames: short`"):
            await b.read("DT0")


async def test_a_unit_that_has_taken_a_long_frame_is_not_blamed_for_it():
    async with bench("mewtocol", framing="bare") as b:
        await b.read("DT0")
        b.reply_with(frame("<01!42"))
        with pytest.raises(Refused, match=r"support this command$"):
            await b.read("SV0")


@pytest.mark.parametrize(("kind", "options"), [("tcp", {}), ("udp", {}), ("serial", {"frames": "short"})])
async def test_a_reply_of_many_frames_is_joined(kind, options):
    async with bench("mewtocol", kind, **options) as b:
        b.simulator.reply_words = {b"<": 4, b"%": 4}
        poke(b, "DT0", *range(1, 11))
        assert (await b.driver.read(b.line, block(b, "DT0", 10)))[::2] == bytes(range(1, 11))
    assert len(b.sent) == 3


async def test_a_reply_that_we_gave_up_on_is_aborted_before_the_next_request():
    async with bench("mewtocol", "serial", **PLAIN) as b:
        b.simulator.reply_words[b"%"] = 1
        b.reply_with(frame("%01$RD0000", "&\r"), b"%01000000&\r")
        with pytest.raises(BadReply, match="check code"):
            await b.driver.read(b.line, block(b, "DT0", 3))
        await b.write("DT9", 9)
    assert texts(b.sent[2:]) == ["AB", "WDD00009000090900"]
    assert b.sent[2][:-3] == VECTORS["abort"][0][:-3]
    assert peek(b, "DT9") == [9]


async def test_a_unit_left_in_the_middle_of_a_reply_is_freed():
    async with bench("mewtocol", "serial", **PLAIN) as b:
        b.simulator.answer(frame("%01#RDD0000000099"))
        await b.write("DT9", 9)
    assert [text[:2] for text in texts(b.sent)] == ["WD", "AB", "WD"]
    assert (b.line.confirmed, b.line.unsure, peek(b, "DT9")) == (1, 0, [9])


async def test_a_request_damaged_on_its_way_is_sent_again():
    async with bench("mewtocol", **PLAIN) as b:
        b.reply_with(VECTORS["error_40"][1])
        assert await b.read("DT0") == 0
    assert len(b.sent) == 2


@pytest.mark.parametrize(
    ("code", "words", "absent", "unsure"),
    [
        ("28", "did not respond", True, 1),
        ("36", "no such station", True, 0),
        ("65", "write-protected", False, 0),
        ("9F", "not a documented code", False, 1),
    ],
)
async def test_an_error_code_says_whether_a_write_may_have_happened(code, words, absent, unsure):
    async with bench("mewtocol", **PLAIN) as b:
        b.reply_with(frame(f"%01!{code}"))
        with pytest.raises(Refused, match=f"{code}: .*{words}") as caught:
            await b.write("DT0", 1)
    assert (caught.value.absent, b.line.unsure, len(b.sent)) == (absent, unsure, 1)


async def test_an_unanswered_write_is_not_sent_again():
    async with bench("mewtocol", timeout=0.05) as b:
        b.reply_with(None)
        with pytest.raises(NoReply):
            await b.write("Y0", True)
    assert (b.line.unsure, len(b.sent)) == (1, 1)


async def test_a_read_only_line_sends_nothing_that_changes_the_plc():
    async with bench("mewtocol") as b:
        b.line.read_only = True
        fill = b.act("fill", address="DT0", count=1, value=1)
        for attempt in (b.write("DT0", 1), b.write("R0", True), b.act("stop"), b.act("start"), fill):
            with pytest.raises(ReadOnly):
                await attempt
    assert b.sent == []


async def test_start_and_stop_work_only_in_remote():
    async with bench("mewtocol", **PLAIN) as b:
        await b.act("stop")
        assert texts(b.sent) == ["RMP"]
        assert (await b.driver.status(b.line)).mode == "stop"
        b.simulator.cpu.remote = False
        with pytest.raises(Refused, match=r"63: .*need REMOTE"):
            await b.act("start")
    assert not b.simulator.running


async def test_a_model_that_the_manual_does_not_know_still_gives_its_mode():
    async with bench("mewtocol") as b:
        b.simulator.cpu.identity = "004AA0"
        status = await b.driver.status(b.line)
    assert (status.mode, status.details["model"], status.details["program_k_steps"]) == ("run", None, None)


async def test_a_fill_takes_a_signed_value_and_stops_at_its_last_word():
    async with bench("mewtocol") as b:
        await b.act("fill", address="FL1", count=2000, value=-2)
    assert peek(b, "FL0", 2002) == [0, *[0xFFFE] * 2000, 0]


@pytest.mark.parametrize(
    ("address", "count", "cause"),
    [
        *(
            (text, 1, "begins at a single word")
            for text in ("SYS0", "WX0", "SV0", "IX", "R0", "DT0.1", "DDT0")
        ),
        *((text, 2, "never filled") for text in ("DT8999", "DT9999", "DT89999", "WR899")),
        ("DT0", 20_000, "never filled"),
        ("LD99999", 2, "beyond LD99999"),
        ("DT0", 0, "greater than or equal to 1"),
    ],
)
def test_a_fill_that_could_harm_is_rejected_before_it_is_sent(address, count, cause):
    (fill,) = (action for action in make_driver("mewtocol").actions() if action.name == "fill")
    with pytest.raises(ValueError, match=cause):
        fill.prepare(fill.arguments(address=address, count=count, value=0))


@pytest.mark.parametrize(("kind", "station"), [("udp", "1"), ("serial", "7")])
async def test_some_variant_of_probe_finds_a_bare_unit_with_short_frames(kind, station):
    async with bench("mewtocol", kind, framing="bare", station=station) as b:
        del b.simulator.reply_words[b"<"]
        answering = []
        for options in b.driver.variants(b.driver.link):
            driver = make_driver("mewtocol", kind, **options)
            channel = Channel(b.driver.link)
            try:
                await channel.ready(30, 0, 0)
                await driver.identify(Line(channel, Timing(5 if "frames" in options else 0.02)))
                answering.append(options)
                break
            except NoReply:
                continue
            finally:
                await channel.close()
    assert [options["frames"] for options in answering] == ["short"]
