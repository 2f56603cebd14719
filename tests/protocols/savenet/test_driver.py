import asyncio
from itertools import product
from types import SimpleNamespace

import pytest

from edge.links.errors import BadReply, Refused
from edge.protocols.memory import Write
from edge.protocols.savenet import health, layout
from edge.protocols.savenet.frames import CODINGS, frame
from edge.protocols.savenet.layout import to_cells, to_words
from tests.support.bench import bench, make_driver, make_tag

MEMORY = make_driver("savenet").parse_address("000h").area
TAGS = ("DI1.0", "CHG0", "CNT2.1", "AI4.0", "DO7", "009h", "000h")
ALL_GUARDED = set(TAGS) - {"000h"}


def put(b, word, value):
    b.simulator.poke(MEMORY, word, to_cells([value]))


def get(b, word):
    return to_words(b.simulator.peek(MEMORY, word))[0]


def changes(b):
    return [request[1:3].decode() for request in b.sent if request[1:3] not in (b"10", b"12")]


async def faults(b):
    guards = {text: b.driver.parse_address(text).guard for text in TAGS}
    found = (await b.driver.status(b.line)).faults
    return {text: found[guard] for text, guard in guards.items() if guard in found}


@pytest.fixture
def clock(monkeypatch):
    """The time that the driver sees; set `clock[0]`."""
    now = [0.0]
    monkeypatch.setattr(health, "machine", lambda: SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(health, "_PROOF_PAUSES", (0, 0))
    return now


async def test_reads_match_the_vectors(vectors):
    async with bench("savenet") as b:
        b.reply_with(
            vectors["read_rom_version"][1], [bytes([x]) for x in vectors["payload_has_delimiters"][1]]
        )
        assert (await b.read("000h", "bcd16"), await b.read("040h")) == (1234, 0x2440)
        await b.read("DO57")
        assert b.sent == [vectors[n][0] for n in ("read_rom_version", "payload_has_delimiters", "read_do_57")]


async def test_controls_match_the_vectors(vectors):
    async with bench("savenet", terminals={1: "pulse", 4: "ai8", 7: "do"}) as b:
        names = ("map_via_command_11", "start_scan_reply", "stop_scan", "initialise", "map_command_01")
        replies = dict(vectors[name] for name in names)

        async def from_vectors(request, simulated):
            return [replies[request]] if request in replies else simulated

        b.server.intercept = from_vectors
        for action in ("start", "stop", "reset", "set_map"):
            await b.act(action)
        assert [request for request in b.sent if request[1:3] != b"10"] == list(replies)


async def test_a_multi_block_read_matches_the_vector(vectors):
    async with bench("savenet") as b:
        b.reply_with(vectors["multi_read"][1])
        values = await b.act("read_blocks", blocks=[{"address": "2FAh", "count": 8}, {"address": "DI1"}])
        assert values == {f"{word:03X}h": 0x0A5A for word in range(0x2FA, 0x302)} | {"089h": 1}
        assert b.sent == [vectors["multi_read"][0]]


async def test_a_write_matches_the_vector(vectors):
    async with bench("savenet") as b:
        await b.write("DO1", 0xFF97)
        assert b.sent[-1] == vectors["checksum_second_carry"][0]


@pytest.mark.parametrize(("ours", "theirs"), list(product(CODINGS, repeat=2)))
async def test_probing_succeeds_only_with_the_gateways_coding(ours, theirs):
    async with bench("savenet", coding=ours) as b:
        other = make_driver("savenet", coding=theirs)
        other.parse_address("AI4.0")
        b.server.simulators = [other.simulator()]
        if ours == theirs:
            assert "firmware 1.10, scan stopped, terminals: {4: ai8}" in await b.driver.identify(b.line)
        else:
            with pytest.raises(BadReply):
                await b.driver.identify(b.line)
        assert not changes(b)


@pytest.mark.parametrize(
    ("sign", "raw", "value"),
    [
        ("magnitude", 0x8001, -1),
        ("magnitude", 0x8000, 0),
        ("complement", 0x8001, -4095),
        ("complement", 9, 9),
    ],
)
async def test_a_multi_ad_input_is_signed_and_its_raw_word_is_not(sign, raw, value):
    async with bench("savenet", multi_ad_sign=sign) as b:
        put(b, 0x521, raw)
        assert (await b.read("AI5.1"), await b.read("521h")) == (value, raw)


async def test_analogue_outputs_land_in_their_two_areas(running):
    await running.write("AO6.3", 4095)
    await running.write("AO6.4", 17)
    assert (get(running, 0x70F), get(running, 0x414), await running.read("AO6.4")) == (4095, 17, 17)
    low, high = (make_tag(running.driver, text).encode(1)[0] for text in ("AO6.3", "AO6.4"))
    assert not running.driver.fits([low], high)


@pytest.mark.parametrize(("address", "kind", "value"), [("AO6.0", "uint16", 4096), ("70Ch", "int16", -1)])
async def test_an_analogue_output_takes_only_12_bits(running, address, kind, value):
    with pytest.raises(Refused, match="0 to 4095"):
        await running.write(address, value, kind)
    assert not changes(running)


async def test_a_write_that_no_tag_could_make_is_still_refused(gateway):
    with pytest.raises(Refused, match="scan flag"):
        await gateway.driver.write(gateway.line, [Write(MEMORY, 0x002, b"\1\0")])
    assert not gateway.sent


async def test_bits_commanded_together_switch_in_one_frame_and_spare_their_neighbours(running):
    put(running, 0x04F, 0x8001)
    values = {"DO7.0": False, "DO7.1": True, "DO8.2": True}
    batch = [make_tag(running.driver, text).encode(value)[0] for text, value in values.items()]
    assert running.driver.fits(batch[:1], batch[1]) and running.driver.fits(batch[:2], batch[2])
    await running.driver.write(running.line, batch)
    assert (get(running, 0x04F), get(running, 0x050), changes(running)) == (0x8002, 4, ["11"])


async def test_outputs_can_be_made_ready_before_a_start_but_not_on_another_type_of_terminal(gateway):
    await gateway.write("DO7", 3)
    put(gateway, 0x301, 0x6000)
    with pytest.raises(Refused, match="terminal 7 is ao4 in the gateway's map"):
        await gateway.write("DO7", 1)
    assert get(gateway, 0x04F) == 3


async def test_a_refused_write_is_unsure_and_never_sent_again(running):
    running.reply_with(frame(b"11", b"\0\3"))
    with pytest.raises(Refused, match="busy"):
        await running.write("CHG0", 0)
    assert (changes(running), running.line.unsure) == (["11"], 1)


async def test_a_stop_is_sent_again_to_a_busy_gateway(running, vectors):
    running.reply_with(vectors["busy_error"][1])
    await running.act("stop")
    assert (changes(running), running.line.unsure) == (["02", "02"], 0)


async def test_nothing_on_the_bus_is_believed_while_the_scan_is_stopped(gateway):
    assert await faults(gateway) == dict.fromkeys(ALL_GUARDED, "the scan is stopped")
    await gateway.act("start")
    assert await faults(gateway) == {}


async def test_a_silent_terminal_nulls_only_its_own_tags_until_it_is_back(running):
    running.simulator.unplugged = {1}
    assert await faults(running) == dict.fromkeys(("DI1.0", "CHG0"), "terminal 1 does not respond")
    status = await running.driver.status(running.line)
    assert (status.mode, status.details["silent_terminals"], status.details["error_flags"]) == ("run", [1], 1)
    running.simulator.unplugged = set()
    assert await faults(running) == {}


@pytest.mark.parametrize("unplugged", [set(), {1}])
async def test_a_hardware_error_nulls_every_terminal(running, unplugged):
    running.simulator.hardware_error, running.simulator.unplugged = True, unplugged
    assert await faults(running) == dict.fromkeys(ALL_GUARDED, "the gateway reports a hardware error")


async def test_a_counter_that_has_not_moved_in_a_moment_is_no_stall_and_costs_one_frame(running, clock):
    await faults(running)
    running.simulator.stalled = True
    running.sent.clear()
    clock[0] = 0.001
    assert (await faults(running), len(running.sent)) == ({}, 1)


async def test_a_stall_is_found_though_the_counter_has_moved_since_the_last_look(running, clock):
    await faults(running)
    running.simulator.tick()
    running.simulator.stalled = True
    clock[0] = 60
    assert "stalled" in (await faults(running))["AI4.0"]
    running.sent.clear()
    assert (set(await faults(running)), len(running.sent)) == (ALL_GUARDED, 1)
    running.simulator.stalled = False
    assert await faults(running) == {}


async def test_a_scan_that_was_stalled_before_we_came_is_never_believed(running, clock):
    running.simulator.stalled = True
    assert set(await faults(running)) == ALL_GUARDED


async def test_a_map_or_watch_that_another_client_changed_nulls_the_tags_it_touches(running, clock):
    await faults(running)
    put(running, 0x301, get(running, 0x301) & 0xFFF0 | 7)
    put(running, 0x2C1, 0xFFFF)
    clock[0] = 1
    found = await faults(running)
    assert found.keys() == {"AI4.0", "CHG0"}
    assert found["AI4.0"] == "terminal 4 is multi-ad in the gateway's map, and ai8 in `terminals`"
    running.sent.clear()
    with pytest.raises(Refused, match="stop it first"):
        await running.act("start")
    assert not changes(running)


async def test_without_terminals_the_gateways_own_map_is_used_and_checked():
    async with bench("savenet") as b:
        with pytest.raises(Refused, match="map is empty"):
            await b.act("start")
        put(b, 0x300, 0x0410)
        put(b, 0x301, 0x2006)
        await b.act("start")
        assert changes(b) == ["02"]
        assert await faults(b) == {
            "AI4.0": "in the gateway's map, terminal 4 is ao4, and AI4.0 needs ai8 or multi-ad",
            "CHG0": "latch 0 watches nothing",
        }


async def test_the_scan_is_not_started_on_a_map_that_did_not_arrive(gateway):
    async def lose_the_map(request, replies):
        put(gateway, 0x300, 0)
        return replies

    gateway.server.intercept = lose_the_map
    with pytest.raises(Refused, match="does not read back"):
        await gateway.act("start")
    assert not gateway.simulator.running


async def test_autostart_follows_each_power_up_and_never_resets(gateway):
    for _ in range(2):
        gateway.simulator.power_up()
        await gateway.driver.begin(gateway.line)
        await gateway.driver.begin(gateway.line)
        assert gateway.simulator.running
    assert changes(gateway) == ["11", "11", "02"] * 2


async def test_autostart_leaves_a_gateway_that_another_client_stopped(running):
    running.simulator.answer(frame(b"02", b"\0"))
    await running.driver.begin(running.line)
    assert not changes(running)


@pytest.mark.parametrize("output", ["DO7", "AO6.0", "AO6.7"])
async def test_autostart_never_switches_an_output_on(gateway, output):
    await gateway.write(output, 1)
    await gateway.driver.begin(gateway.line)
    assert not gateway.simulator.running


async def test_a_simulations_opening_outputs_do_not_hold_autostart_back(gateway):
    gateway.simulator.apply(make_tag(gateway.driver, "AO6.0").encode(2000)[0])
    await gateway.driver.begin(gateway.line)
    assert gateway.simulator.running and await gateway.read("AO6.0") == 2000


@pytest.mark.parametrize("action", ["stop", "reset"])
async def test_our_own_stop_outlasts_a_power_cut_until_the_next_start(running, action):
    for command, expected in ((action, False), ("start", True)):
        await running.act(command)
        running.simulator.power_up()
        await running.driver.begin(running.line)
        assert running.simulator.running is expected


@pytest.mark.parametrize(("autostart", "read_only"), [(True, True), (False, False)])
async def test_nothing_is_started_unasked_or_on_a_read_only_line(autostart, read_only):
    async with bench("savenet", terminals={1: "di"}, autostart=autostart) as b:
        b.line.read_only = read_only
        await b.driver.begin(b.line)
        assert not b.sent


async def test_clearing_a_counter_clears_that_one(running):
    put(running, 0x0CA, 11)
    put(running, 0x20A, 66)
    await running.act("clear_counter", terminal=2, counter=6)
    assert frame(b"11", b"\0\x0a\1\0\x0e") in running.sent
    assert (await running.read("CNT2.1"), await running.read("CNT2.6")) == (11, 0)


async def test_a_clear_is_not_left_waiting_for_a_silent_terminal(running):
    running.simulator.unplugged = {2}
    with pytest.raises(Refused, match="does not respond"):
        await running.act("clear_counter", terminal=2, counter=1)
    assert not changes(running)


async def test_a_clear_that_is_not_confirmed_is_withdrawn_after_ctrl_c_too(running):
    running.line.interrupt = interrupt = asyncio.Event()
    control = layout.CONTROL + 2

    async def unconfirmed(request, replies):
        if len(changes(running)) == 1:
            put(running, control, layout.CLEAR_COUNTER + 1)
            running.simulator.unplugged = {2}
            interrupt.set()
        return replies

    running.server.intercept = unconfirmed
    with pytest.raises(Refused, match="withdrawn"):
        await running.act("clear_counter", terminal=2, counter=1)
    assert len(changes(running)) == 2


async def test_a_latch_keeps_a_short_pulse_until_it_is_cleared(running):
    for value in (0b1011, 0):
        put(running, 0x089, value)
    assert await running.read("CHG0") == 0b0011
    await running.write("CHG0.0", False)
    assert await running.read("CHG0") == 0b0010


async def test_a_multi_block_write_sets_outputs_of_several_terminals(running):
    blocks = [{"address": "DO7", "words": [1, 2]}, {"address": "AO6.4", "words": [3]}]
    await running.act("write_blocks", blocks=blocks)
    assert [get(running, word) for word in (0x04F, 0x050, 0x414)] == [1, 2, 3]
    assert changes(running) == ["13"]


@pytest.mark.parametrize(
    ("action", "arguments", "cause"),
    [
        ("write_blocks", {"blocks": [{"address": "002h", "words": [1]}]}, "scan flag"),
        ("write_blocks", {"blocks": [{"address": "CHG15", "words": [0, 0]}]}, "`terminals`"),
        ("write_blocks", {"blocks": [{"address": "AO6.0", "words": [4096]}]}, "0 to 4095"),
        ("write_blocks", {"blocks": [{"address": "AO6.3", "words": [1, 1]}]}, "not neighbours"),
        ("write_blocks", {"blocks": [{"address": "DO8", "words": [1, 1]}]}, "not in `terminals`"),
        ("write_blocks", {"blocks": [{"address": "DO7", "words": [1]}] * 2}, "two blocks"),
        ("read_blocks", {"blocks": [{"address": "DI1.0"}]}, "is a bit"),
        ("clear_counter", {"terminal": 1, "counter": 1}, "needs pulse"),
    ],
)
async def test_a_wrong_action_is_rejected_before_anything_is_sent(gateway, action, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        await gateway.act(action, **arguments)
    assert not gateway.sent
