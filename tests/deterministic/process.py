"""One run of the connector: the real storage, gate and outputs, put together as `edge.connector` does it."""

import asyncio
from contextlib import suppress

from edge.commands.gate import Gate
from edge.outputs.outputs import Outputs
from edge.state import DeviceState, LiveState
from edge.storage.errors import StorageError
from edge.storage.storage import Storage
from edge.tasks import cancel, first_of
from tests.deterministic.plant import Worker, device
from tests.deterministic.scenario import NODE, output_of


class Process:
    def __init__(self, machine, path, settings, plant, dial, configure):
        """`configure` is called with the process once its storage is open."""
        self.machine = machine
        self.live = machine.context.run(LiveState, NODE)
        self.began = machine.monotonic()
        self.workers = {}
        self.opened = asyncio.Event()
        self._plant = plant
        self._stopping = asyncio.Event()
        self._main = machine.context.run(self.start, self._run(path, settings, dial, configure))

    def start(self, work):
        task = asyncio.create_task(work)
        task.add_done_callback(self._ended)
        return task

    def call(self, function, *arguments):
        """From outside the process."""
        self.machine.context.run(function, *arguments)

    def configure(self, devices, outputs):
        workers = {}
        for name, size in devices.items():
            worker, wanted = self.workers.get(name), device(name, size)
            if worker is None or worker.state.device is not wanted:
                state = DeviceState(wanted, self._storage.journal.units.memory(wanted.unit))
                worker = Worker(state, self._plant, self)
            workers[name] = worker
        self.workers = self._gate.workers = workers
        self.live.devices = {name: worker.state for name, worker in workers.items()}
        self._outputs.configure([output_of(name, options) for name, options in outputs.items()])

    async def stop(self):
        self.workers = {}
        self._stopping.set()
        await asyncio.wait([self._main], timeout=60)
        if not self._main.done():
            raise TimeoutError("the process does not stop")

    async def _run(self, path, settings, dial, configure):
        self._storage = storage = Storage(path, settings, self.live.journal)
        self._gate = Gate(self.live, storage.ledger, 10)
        self._outputs = Outputs(storage.journal, self.live, self._gate, self.start, dial)
        self.journal = storage.journal
        self.recorder = self._outputs.recorder
        """What workers report to."""
        async with storage:
            configure(self)
            services = [self.start(work) for work in (storage.run(), self._gate.run(), self._tick())]
            self.opened.set()
            await self._stopping.wait()
            await first_of(self._gate.settle(), asyncio.sleep(2))
            await self._outputs.stop()
            with suppress(StorageError):
                await storage.journal.flush(within=5)
            await cancel(*services)

    async def _tick(self):
        while True:
            await asyncio.sleep(1)
            self._outputs.tick()

    def _ended(self, task):
        """What is raised here goes to the loop's exception handler."""
        if not task.cancelled() and (error := task.exception()) and self.machine.alive:
            raise error
