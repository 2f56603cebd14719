import asyncio
import json
import logging
import threading
from contextlib import asynccontextmanager
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.commands.gate import MOST_WAITING, Gate
from edge.commands.orders import ActionOrder, check
from edge.state import DeviceState, LiveState
from edge.storage.data_dir import DataDir
from edge.storage.errors import StorageError
from edge.storage.ledger import Ledger
from edge.tasks import cancel
from edge.units import now_ms
from tests.support.broker import until
from tests.support.virtual import device_of
from topics.commands import Outcome, Rejection, parse_command

DEVICE = device_of(
    [
        {"name": "speed", "address": "DT0", "writable": True, "max": 3000},
        {"name": "speed_bit", "address": "DT0.3", "writable": True},
        {"name": "temp", "address": "DT1"},
    ],
    allow=["stop", "fill"],
)


class Held:
    """A gate whose link does nothing until the test says so."""

    def __init__(self, directory):
        self.jobs = []
        self.live = LiveState("n", devices={"d": DeviceState(DEVICE)})
        self.directory = directory and DataDir(directory)
        self.ledger = Ledger(self.directory, self.live.journal)
        self.gate = Gate(self.live, self.ledger, 10)
        self.gate.workers = {"d": self}

    def submit(self, job):
        self.jobs.append(job)

    def send(self, payload, action="write", device="d"):
        answer = asyncio.get_running_loop().create_future()
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.gate.submit(parse_command(device, action, None, data), answer.set_result)
        return answer

    async def run(self, payload):
        count, answer = len(self.jobs), self.send(payload)
        await until(lambda: len(self.jobs) > count)
        self.jobs[-1].finish(Outcome("ok"))
        await self.gate.settle()
        return await answer


@asynccontextmanager
async def gate(directory=None):
    held = Held(directory)
    task = asyncio.create_task(held.gate.run())
    yield held
    await cancel(task)
    await held.ledger.close()
    if directory:
        held.directory.release()


@pytest.mark.parametrize(
    ("action", "payload", "code", "cause"),
    [
        ("write", b"{", "invalid", "not valid JSON"),
        ("write", b"\xff", "invalid", "not valid JSON"),
        ("write", b"900", "invalid", "JSON object"),
        ("write", {}, "invalid", "needs values"),
        ("write", b'{"values": {"speed": NaN}}', "invalid", "NaN"),
        ("write", b'{"values": {"speed": 1e999}}', "bad_value", "finite"),
        ("write", b'{"values": {"speed": 1, "speed": 2}}', "invalid", "twice"),
        ("write", b'{"values": {"\\ud800": 1}}', "invalid", "not valid JSON"),
        ("write", b'{"\\ud800": 1, "\\ud800": 1}', "invalid", "twice"),
        ("write", {"values": {"speed": 10**30}}, "invalid", "64-bit"),
        ("write", {"values": {"speed": 1}, "expire": 1}, "invalid", "did you mean 'expires'"),
        ("write", {"values": {"speed": 1}, "expires": "soon"}, "invalid", "epoch"),
        ("write", {"values": {"speed": 1}, "id": ["a"]}, "invalid", "id must"),
        ("write", {"values": {"speed": 1, "sped": 1}}, "unknown_tag", "did you mean 'speed'"),
        ("write", {"values": {"speed": 1, "temp": 1}}, "not_allowed", "temp is not writable"),
        ("write", {"values": {"speed": 1, "speed_bit": True}}, "invalid", "share memory"),
        ("write", {"values": {"speed": -10}}, "bad_value", "0 to 65535"),
        ("write", {"values": {"speed": 1.5}}, "bad_value", "whole number"),
        ("write", {"values": {"speed": True}}, "bad_value", "expected a number"),
        ("write", {"values": {"speed": 3001}}, "out_of_range", "maximum, 3000"),
        ("write", {"values": dict.fromkeys(map(str, range(1001)), 1)}, "too_large", "1000"),
        ("write", b" " * 65537, "too_large", "65536"),
        ("write", b"[" * 9 + b"]" * 9, "too_large", "8 levels"),
        ("write", b"[" * 60000, "too_large", "8 levels"),
        ("read", {"tags": "speed"}, "invalid", "list of names"),
        ("start", {}, "not_allowed", "allow list"),
        ("stp", {}, "unknown_action", "did you mean 'stop'"),
        ("stop", {"cpu": 1}, "invalid", "cpu"),
        ("fill", {}, "invalid", "required"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_wrong_command_is_rejected_with_its_cause_and_reaches_no_link(action, payload, code, cause):
    async with gate() as held:
        result = await held.send(payload, action)
    assert (result["status"], result["error"]["code"], held.jobs) == ("rejected", code, [])
    assert cause in result["error"]["message"]
    assert held.live.devices["d"].commands == {"rejected": 1}


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["id", "expires", "values", "tags", "speed", "address", "count"]), inner
        )
    ),
    max_leaves=6,
)


@given(st.sampled_from(["write", "read", "stop", "fill"]), json_values)
def test_any_json_gives_an_order_or_a_rejection(action, body):
    command = parse_command("d", action, None, json.dumps(body).encode())
    try:
        assert command.rejection or (check(command, DEVICE, False) and len(command.fingerprint) == 32)
    except Rejection as rejection:
        assert str(rejection)


async def test_read_only_refuses_all_but_reads():
    async with gate() as held:
        held.live.read_only = True
        assert (await held.send({"values": {"speed": 1}}))["error"]["code"] == "read_only"
        assert (await held.send({}, "stop"))["error"]["code"] == "read_only"
        held.send({}, "read")
        await until(lambda: held.jobs)


WRITE = {"id": "a", "values": {"speed": 1}}


async def test_a_repeat_gets_the_first_result_whether_that_is_pending_fresh_or_from_before_a_restart(
    tmp_path,
):
    async with gate(tmp_path) as held:
        first, pending = held.send(WRITE), held.send(WRITE)
        await until(lambda: held.jobs)
        held.jobs[0].finish(Outcome("ok", values={"speed": 1}))
        assert await first == await pending == await held.send(WRITE)
        await held.gate.settle()
    async with gate(tmp_path) as later:
        assert await later.send(WRITE) == await first
        assert (await later.send({**WRITE, "values": {"speed": 2}}))["error"]["code"] == "id_reused"
    assert (len(held.jobs), later.jobs) == (1, [])


async def test_a_repeated_read_reads_afresh_and_its_values_are_not_kept():
    async with gate() as held:
        for value in (1, 2):
            answer = held.send({"id": "r"}, "read")
            await until(lambda value=value: len(held.jobs) == value)
            held.jobs[-1].finish(Outcome("ok", values={"temp": value}))
            assert (await answer)["values"] == {"temp": value}
        assert (await held.send({**WRITE, "id": "r"}))["error"]["code"] == "id_reused"
        assert await held.ledger.database.read(
            lambda db: db.execute("SELECT result FROM commands").fetchall()
        ) == [(None,)]


def test_a_read_without_tags_has_them_all_however_many():
    device = device_of([{"name": "t", "address": "DT0", "count": 1001}])
    assert len(check(parse_command("d", "read", None, b"{}"), device, False).tags) == 1001


@asynccontextmanager
async def hung_disk(held):
    over = threading.Event()
    hang = asyncio.ensure_future(held.ledger.database.run(lambda _: over.wait()))
    try:
        yield
    finally:
        over.set()
        await hang


async def test_a_stop_gets_past_a_hung_ledger_and_what_it_overtook_never_runs_unless_sent_again():
    async with gate() as held:
        async with hung_disk(held):
            overtaken = [held.send(WRITE), held.send({**WRITE, "id": "b"})]
            held.send({}, "stop")
            assert [(await each)["error"]["code"] for each in overtaken] == ["unavailable"] * 2
            assert [type(job.order) for job in held.jobs] == [ActionOrder]
        held.jobs[0].finish(Outcome("ok"))
        assert (await held.run(WRITE))["status"] == "ok" and len(held.jobs) == 2


async def test_a_claim_waits_no_longer_than_its_command_may_and_others_keep_their_place():
    async with gate() as held:
        async with hung_disk(held):
            hasty, patient = held.send({**WRITE, "expires": now_ms() + 100}), held.send({**WRITE, "id": "b"})
            assert (await hasty)["error"]["code"] == "unavailable" and not patient.done()
        await until(lambda: held.jobs)
        held.jobs[0].finish(Outcome("ok"))
        assert ((await patient)["status"], len(held.jobs)) == ("ok", 1)


async def test_expires_is_refused_while_the_clock_cannot_be_right():
    async with gate() as held:
        with mock.patch("edge.commands.gate.now_ms", lambda: 60_000):
            result = await held.send({**WRITE, "expires": 1_800_000_000_000})
    assert (result["status"], held.jobs) == ("rejected", []) and "clock" in result["error"]["message"]


async def test_a_command_whose_id_cannot_be_recorded_is_not_run():
    async with gate() as held:
        with mock.patch.object(held.ledger, "update", side_effect=StorageError("full")):
            assert (await held.send(WRITE))["error"]["code"] == "unavailable"
    assert not held.jobs


async def test_commands_keep_their_order_with_or_without_ids_and_the_queue_is_bounded():
    async with gate() as held:
        bodies = [
            {"values": {"speed": n % 3000}} | ({"id": n} if n % 2 else {}) for n in range(MOST_WAITING + 1)
        ]
        answers = [held.send(body) for body in bodies]
        assert answers[-1].result()["error"]["code"] == "busy"
        await until(lambda: len(held.jobs) == MOST_WAITING)
    assert [job.order.assignments[0].value for job in held.jobs] == [n % 3000 for n in range(MOST_WAITING)]


async def test_each_command_leaves_one_audit_line_that_its_text_cannot_forge(caplog):
    with caplog.at_level(logging.INFO, "edge.audit"):
        async with gate() as held:
            await held.run({**WRITE, "id": 'a" status=ok\nforged'})
            await held.send({}, "stop", device="other")
    assert caplog.messages == [
        'command device="d" action="write" id="a\\" status=ok\\nforged" source=json '
        'request={"values":{"speed":1}} status=ok',
        'command device="other" action="stop" source=json request={} status=rejected '
        "error=\"there is no device 'other'\"",
    ]
