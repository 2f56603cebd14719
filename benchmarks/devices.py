"""The devices of a case, in a process of their own. It prints their ports, and serves until it is ended.

The simulator makes each scan frame's replies beforehand, so that two cores can carry the load.
"""

import asyncio
import json
import sys
from itertools import cycle

from benchmarks.workload import PHASES, Workload


def prepared(workload):
    """A Modbus request is known without its transaction id, and its replies are kept without it."""
    simulator, skip = workload.device.driver.simulator(), workload.id_size
    replies = {request: [] for request, _ in workload.requests()}
    for number in range(PHASES):
        for _, write, _ in workload.phase(number):
            simulator.apply(write)
        for request, made in replies.items():
            made.append(b"".join(simulator.answer(request))[skip:])
    return {request[skip:]: made for request, made in replies.items()}


class Plc(asyncio.Protocol):
    def __init__(self, workload, replies):
        self._simulator, self._skip = workload.device.driver.simulator(), workload.id_size
        self._replies = {request: cycle(made) for request, made in replies.items()}

    def connection_made(self, transport):
        self._write = transport.write

    def data_received(self, request):
        if replies := self._replies.get(request[self._skip :]):
            self._write(request[: self._skip] + next(replies))
        else:
            self._simulator.tick()
            self._write(b"".join(self._simulator.answer(request)))


async def serve(count, protocol):
    servers = [await asyncio.get_running_loop().create_server(protocol, "127.0.0.1", 0) for _ in range(count)]
    print(json.dumps([server.sockets[0].getsockname()[1] for server in servers]), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    case = Workload(**json.loads(sys.argv[1]))
    made = prepared(case)
    asyncio.run(serve(case.devices, lambda: Plc(case, made)))
