"""Devices that stray from the specification, polled by the real worker on a fake clock."""

import asyncio

import pytest

from tests.protocols.modbus.wire import rtu, tcp
from tests.support.virtual import device_of, polling, virtual_time

TAGS = [{"name": "a", "address": "HR0", "writable": True}, {"name": "b", "address": "HR500"}]


def device(tags=TAGS, **keys):
    return device_of(tags, protocol="modbus", **keys)


def refusal(request, code):
    return [(0, tcp(f"{request[6]:02X} {request[7] | 0x80:02X} {code:02X}", request))]


def count_of(request):
    return int.from_bytes(request[10:12])


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize(
    ("lacks", "keys", "values", "cure"),
    [
        (6, {}, {"t[0]": 1}, {"write_functions": "multiple"}),
        (5, {}, {"coil": True}, {"write_functions": "multiple"}),
        (16, {}, {"t[0]": 1, "t[1]": 2}, {"write_functions": "single"}),
        (16, {"write_functions": "multiple"}, {"t[0]": 1}, {"write_functions": "auto"}),
        (22, {"mask_write": "true"}, {"bit": True}, {"mask_write": "false"}),
    ],
)
@virtual_time
async def test_the_error_for_a_missing_function_names_the_setting_that_works(
    silent, lacks, keys, values, cure
):
    places = [{"name": "t", "address": "HR0", "count": 2}, {"name": "coil", "address": "CO0"}]
    tags = [tag | {"writable": True} for tag in (*places, {"name": "bit", "address": "HR9.1"})]

    async def write(keys):
        async with polling(device(tags, **keys)) as rig:
            rig.tamper = lambda sent, _: sent[7] == lacks and ([(0, b"")] if silent else refusal(sent, 1))
            await asyncio.sleep(0.5)
            return await rig.command("write", {"values": values})

    outcome, ((key, value),) = await write(keys), cure.items()
    assert outcome.status == ("unknown" if silent else "failed") and f"`{key}: {value}`" in outcome.message
    assert (await write(cure)).status == "ok"


@pytest.mark.parametrize("code", [2, 3])
@virtual_time
async def test_a_long_read_that_is_refused_is_split_once_and_never_inside_a_value(code):
    async with polling(device([{"name": "t", "address": "HR1", "type": "uint32", "count": 100}])) as rig:
        rig.tamper = lambda sent, _: count_of(sent) > 31 and refusal(sent, code)
        rig.set("HR199", 0x11223344, "uint32")
        await asyncio.sleep(0.5)
        first = len(rig.requests)
        await asyncio.sleep(2)
        assert rig.history("t[99]") == [0x11223344] and not rig.states["d"].errors
        assert all(sent[9] % 2 == 1 and count_of(sent) % 2 == 0 for sent in rig.requests)
        assert max(map(count_of, rig.requests[first:])) <= 31


@virtual_time
async def test_a_missing_address_costs_only_its_own_tag():
    async with polling(device([{"name": "t", "address": "DI0", "count": 20}])) as rig:
        rig.simulators["d"].missing["DI"] = {11}
        rig.set("DI12", True)
        await asyncio.sleep(0.5)
        assert rig.states["d"].errors == {
            "t[11]": "refused: exception 02: the device does not accept this address"
        }
        assert [name for name, value in rig.states["d"].values.items() if value] == ["t[12]"]


@pytest.mark.parametrize(("pairs", "first"), [("even", 10), ("odd", 11)])
@pytest.mark.parametrize("half", [0, 1])
@virtual_time
async def test_half_of_a_32_bit_value_is_read_with_the_setting_that_the_error_names(pairs, first, half):
    async def history(**keys):
        async with polling(device([{"name": "t", "address": f"IR{first + half}"}], **keys)) as rig:
            rig.simulators["d"].pairs = pairs
            rig.set(f"IR{first}", 0x00050006, "uint32")
            await asyncio.sleep(0.5)
            return rig.history("t")

    assert "`read_pairs`" in (await history())[0]
    assert await history(read_pairs=pairs) == [5 + half]


@virtual_time
async def test_pairs_stop_at_both_ends_of_the_table():
    tags = [{"name": "first", "address": "HR0"}, {"name": "last", "address": "HR65535"}]
    async with polling(device(tags, read_pairs="odd")) as rig:
        rig.set("HR0", 1)
        rig.set("HR65535", 2)
        await asyncio.sleep(0.5)
        assert rig.states["d"].values == {"first": 1, "last": 2}


@virtual_time
async def test_a_device_that_is_deaf_just_after_connecting_works_with_the_gap_that_the_error_names():
    async def state(**keys):
        async with polling(device(**keys)) as rig:
            now, opened = asyncio.get_running_loop().time, {}
            open_port = rig.open_port

            async def noting(link, number):
                opened["at"] = now()
                return await open_port(link, number)

            rig.tamper = lambda sent, _: now() < opened["at"] + 0.8 and [(0, b"")]
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("edge.links.channel.open_port", noting)
                await asyncio.sleep(20)
            return rig.states["d"]

    deaf = await state()
    assert not deaf.online and "`gap: 1s`" in deaf.last_error[1]
    assert (await state(gap="1s")).values == {"a": 0, "b": 0}


@virtual_time
async def test_a_device_that_has_answered_before_gets_no_advice_on_its_settings():
    async with polling(device()) as rig:
        await asyncio.sleep(0.5)
        rig.silent.add("d")
        await asyncio.sleep(10)
        assert rig.states["d"].last_error[1].endswith(": no reply")


@pytest.mark.parametrize("wrong", [lambda id: b"\0\0", lambda id: bytes([id[0] ^ 1, id[1]])])
@virtual_time
async def test_a_wrong_transaction_id_is_believed_only_with_the_setting_that_the_error_names(wrong):
    async def state(**keys):
        async with polling(device(**keys)) as rig:
            rig.tamper = lambda sent, reply: [(0, wrong(sent[:2]) + reply[2:])]
            rig.set("HR500", 7)
            await asyncio.sleep(10)
            return rig.states["d"]

    strict = await state()
    assert strict.values["b"] is None and "`check_transaction_id: false`" in strict.last_error[1]
    assert (await state(check_transaction_id=False)).values == {"a": 0, "b": 7}


@virtual_time
async def test_without_transaction_ids_a_second_reply_is_not_kept_for_the_next_request():
    async with polling(device(check_transaction_id=False)) as rig:
        rig.set("HR0", 1)
        rig.set("HR500", 2)
        rig.tamper = lambda sent, reply: [(0.001, reply + reply)]
        await asyncio.sleep(10)
        assert set(rig.history("a") + rig.history("b")) == {"bad_reply"}


@pytest.mark.parametrize("link", ["tcp://127.0.0.1", "udp://127.0.0.1"])
@virtual_time
async def test_frames_that_nobody_asked_for_are_skipped_before_behind_and_between_replies(link):
    def noisy(sent, reply):
        unasked = tcp("01 03 02 0063", 0) + tcp("02 03 02 0063", sent) + tcp("01 04 02 0063", sent)
        return [(0.001, unasked + reply + unasked), (0.3, reply)]

    async with polling(device(link=link)) as rig:
        rig.tamper = noisy
        rig.set("HR500", 7)
        await asyncio.sleep(5)
        assert (rig.history("a"), rig.history("b")) == ([0], [7])
        assert rig.opened == 1 and not rig.states["d"].failures


@virtual_time
async def test_on_rtu_a_frame_of_another_unit_or_function_is_skipped():
    async with polling(device(link="serial:///dev/x")) as rig:
        rig.tamper = lambda _, reply: [
            (0.01, b"\xff" + rtu("02 03 02 0063") + rtu("01 84 02")),
            (0.05, reply),
        ]
        rig.set("HR500", 7)
        await asyncio.sleep(5)
        assert (rig.history("a"), rig.history("b")) == ([0], [7])


@virtual_time
async def test_through_a_raw_device_server_a_late_reply_is_not_given_to_the_next_tag():
    async with polling(device(framing="rtu")) as rig:
        rig.set("HR0", 1)
        rig.set("HR500", 2)
        rig.tamper = lambda sent, reply: [(2.1 if sent[2] == 0 else 0.3, reply)]
        await asyncio.sleep(20)
        assert (rig.history("a"), rig.history("b")) == (["timeout"], [2])


@virtual_time
async def test_on_rtu_the_reply_that_follows_exception_05_is_not_given_to_the_next_tag():
    def slowly(sent, reply):
        if sent[2]:
            return [(0.3, reply)]
        return [(0.01, rtu(f"01 {sent[1] | 0x80:02X} 05")), (0.1, reply)]

    async with polling(device(link="serial:///dev/x")) as rig:
        rig.set("HR0", 1)
        rig.set("HR500", 2)
        rig.tamper = slowly
        await asyncio.sleep(20)
        assert rig.history("b") == [2]
        outcome = await rig.command("write", {"values": {"a": 3}})
        assert outcome.status == "unknown" and "exception 05" in outcome.message


@pytest.mark.parametrize("code", [0x0A, 0x0B])
@virtual_time
async def test_a_unit_that_the_gateway_cannot_reach_is_offline_alone(code):
    async with polling(device(), device(name="gone", unit=2)) as rig:
        rig.tamper = lambda sent, _: sent[6] == 2 and refusal(sent, code)
        await asyncio.sleep(10)
        assert (rig.states["d"].online, rig.states["gone"].online, rig.opened) == (True, False, 1)
        assert rig.history("a") == [0] and not rig.states["d"].failures
        rig.tamper = lambda sent, reply: None
        await asyncio.sleep(10)
        assert rig.states["gone"].online


@virtual_time
async def test_a_busy_device_is_asked_again():
    async with polling(device()) as rig:
        rig.tamper = lambda sent, _: len(rig.requests) < 3 and refusal(sent, 6)
        await asyncio.sleep(0.5)
        assert rig.history("a") == [0]


@virtual_time
async def test_units_on_one_link_and_their_successors_never_repeat_a_transaction_id():
    numbers = []
    for _ in range(2):
        async with polling(device(), device(name="e", unit=2)) as rig:
            await asyncio.sleep(3.5)
            numbers += [sent[:2] for sent in rig.requests]
            assert {sent[7] for sent in rig.requests} == {3}
    assert len(set(numbers)) == len(numbers) == 32
