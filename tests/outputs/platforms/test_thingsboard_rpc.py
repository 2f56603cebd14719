import asyncio
from types import SimpleNamespace

import orjson

from edge.outputs.output import Output
from edge.outputs.platforms.thingsboard_rpc import Requests
from edge.outputs.settings import MqttSettings
from edge.tasks import running
from edge.units import now_ms
from tests.support.storage import opened


async def test_a_request_that_is_repeated_before_it_could_run_has_its_id_noted_first(tmp_path):
    """Or a kill would make the next repeat look fresh, and it would run twice."""
    output, ran = Output("main", "n", MqttSettings(url="mqtt://127.0.0.1")), asyncio.Queue()
    params = {"values": {"a": 1}, "expires": now_ms() + 30_000}
    request = orjson.dumps({"device": "n-d", "data": {"id": 0, "method": "write", "params": params}})

    def requests_of(journal):
        context = SimpleNamespace(journal=journal, live=SimpleNamespace(devices={}))
        return Requests(output, context, lambda command, _: ran.put_nowait((command, journal.notes.changed)))

    async with opened(tmp_path) as journal:
        requests = requests_of(journal)
        requests.receive(request)
        requests.disconnected()
        requests.receive(request)
        async with running(requests.run()):
            first, is_unwritten = await ran.get()
    async with opened(tmp_path) as journal:
        requests = requests_of(journal)
        requests.receive(request)
        async with running(requests.run()):
            second, _ = await ran.get()
    assert (is_unwritten, first.rejection, second.id) == (False, None, first.id)
