import random

from tests.support.broker import Relay, until
from tests.support.small_disk import mounted


async def test_a_backlog_that_outgrows_its_disk_loses_its_oldest_and_the_rest_goes_on(plant):
    (data := plant.directory / "data").mkdir()
    plant.command_line = [*mounted(data, 2**20), *plant.command_line]
    tags = [
        {"name": "t", "address": "DT0", "count": 1000},
        {"name": "a", "address": "DT2000", "writable": True},
    ]
    plc = await plant.add("d", "mewtocol", tags, scan="5ms")
    noise, answer, area = random.Random(1), plc.simulator.answer, plc.driver.parse_address("DT0").area

    def changing(request):
        plc.simulator.poke(area, 0, noise.randbytes(2000))
        return answer(request)

    plc.simulator.answer = changing
    relay = Relay(plant.broker.port)
    plant.config["mqtt"]["url"] = relay.url
    await plant.start(wait=False)
    await plant.metric("journal_dropped_messages_total", at_least=50)
    plc.simulator.answer = answer
    async with relay:
        await plant.metric("journal_messages", at_most=0)
        assert (await plant.command("d", "write", values={"a": 1}))["status"] == "ok"
        seen = await until(plant.numbers)
    assert seen == list(range(seen[0], seen[-1] + 1)) and len(seen) > 50
    assert "cannot be written" not in plant.log
