import asyncio

from edge.links.channel import Channel
from edge.links.link import Link
from edge.polling.presence import PresenceTracker
from edge.polling.scheduler import Kind, Work
from edge.polling.turns import Claim, Turns


async def test_work_that_is_always_due_and_sends_nothing_lets_the_loop_run():
    turns, others = Turns(Channel(Link("tcp", "127.0.0.1", 1))), []
    turns.open()
    with Claim(turns, Work(Kind.SCAN, PresenceTracker(), 1)) as claim:
        for number in range(3):
            asyncio.get_running_loop().call_soon(others.append, number)
            claim.schedule(0)
            assert await claim.wait()
            claim.end()
    assert others == [0, 1, 2]
