"""The connector: the parts of one process, put together, reloaded and taken apart in order."""

import asyncio
import logging
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import Any

from edge import clock, systemd
from edge.commands.gate import Gate
from edge.config.load import Config
from edge.config.outputs import outputs_of
from edge.links.channel import Trace
from edge.links.link import Link, parse_endpoint
from edge.links.network import describe
from edge.machine import machine
from edge.outputs.mqtt.dialling import Dial, Dialler
from edge.outputs.output import Output
from edge.outputs.outputs import Outputs
from edge.polling.listening_worker import ListeningWorker
from edge.polling.polling_worker import PollingWorker
from edge.polling.worker import Worker
from edge.state import DeviceState, LiveState
from edge.storage.errors import StorageError, Unusable
from edge.storage.storage import Storage
from edge.tasks import cancel, first_of
from edge.units import now_ms
from edge.web.server import serving

log = logging.getLogger(__name__)

NEED_A_RESTART = ("data_dir", "shards", "journal", "http")
_LAST_COMMANDS = 10.0


_Place = Link | str


def _place(link: Link) -> _Place:
    """What has one worker. That of a link that we poll takes new settings, and so keeps its units."""
    return link if link.listens else str(link)


class StartError(Exception):
    """Something outside the configuration keeps the connector from starting."""


@dataclass(frozen=True, slots=True)
class _Prepared:
    """A configuration with all done that takes long or can fail. Nothing that runs has seen it yet."""

    config: Config
    states: Mapping[str, DeviceState]
    workers: Mapping[_Place, Worker[Any]]
    handlers: Mapping[_Place, Mapping[DeviceState, Any]]
    outputs: Sequence[Output]


class Connector:
    def __init__(
        self, config: Config, shard: int = 0, trace: Trace | None = None, dial: Dial | None = None
    ) -> None:
        self.config = config
        self.live = LiveState(config.settings.node, config.settings.read_only)
        self._shard = shard
        self._trace = trace
        self._storage = Storage(config.directory(shard), config.settings.journal, self.live.journal)
        self._gate = Gate(self.live, self._storage.ledger, config.settings.commands.max_wait)
        dial = dial or Dialler().dial
        self._outputs = Outputs(self._storage.journal, self.live, self._gate, self._start, dial)
        self._workers: dict[_Place, tuple[Worker[Any], asyncio.Task[None]]] = {}
        self._origin = 0.0
        self._stopping = asyncio.Event()
        self._changing = asyncio.Lock()
        self._crash: BaseException | None = None

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Until `stop`. Raises StartError."""
        async with AsyncExitStack() as stack:
            await self._open(stack)
            self._origin = asyncio.get_running_loop().time()
            prepared = await self._prepare(self.config)
            if self._stopping.is_set():
                return
            services = [
                self._start(work) for work in (self._storage.run(), self._gate.run(), self._keep_watch())
            ]
            try:
                await self._apply(prepared)
                del prepared
                self.live.ready = True
                systemd.notify("READY=1")
                await self._stopping.wait()
            finally:
                self.live.ready = False
                await self._wind_down()
                await cancel(*services)
        if self._crash:
            raise self._crash

    async def reload(self, config: Config) -> None:
        """Whole or not at all. Raises ValueError if the new configuration needs a restart."""
        old, new = self.config.settings, config.settings
        if keys := [key for key in NEED_A_RESTART if getattr(old, key) != getattr(new, key)]:
            raise ValueError(f"a change of {' and '.join(keys)} needs a restart")
        prepared = await self._prepare(config)
        async with self._changing:
            if not self._stopping.is_set():
                # A fault from here on is ours, and ends the process rather than leave half of each running.
                await asyncio.wait([self._start(self._apply(prepared))])

    async def _open(self, stack: AsyncExitStack) -> None:
        try:
            await stack.enter_async_context(self._storage)
        except Unusable as error:
            raise StartError(str(error)) from None
        http = self.config.settings.http
        if http.listen != "off":
            try:
                stack.enter_context(serving(*parse_endpoint(http.listen), self.live, http.page))
            except OSError as error:
                raise StartError(f"cannot listen on {http.listen} (http.listen): {describe(error)}") from None
            log.info("status page, probes and metrics: http://%s/", http.listen)
        if waiting := self.live.journal.messages:
            log.info("%d messages wait in the journal", waiting)

    async def _prepare(self, config: Config) -> _Prepared:
        read_only, units = config.settings.read_only, self._storage.journal.units
        states: dict[str, DeviceState] = {}
        members: dict[_Place, list[DeviceState]] = {}
        for device in config.devices:
            if device.shard == self._shard:
                state = self.live.devices.get(device.name)
                if state is None or (state.device.fingerprint, state.device.link) != (
                    device.fingerprint,
                    device.link,
                ):
                    state = DeviceState(device, units.memory(device.unit))
                states[device.name] = state
                members.setdefault(_place(device.link), []).append(state)
        workers = {place: self._worker_for(states[0].device.link) for place, states in members.items()}

        def slow_part() -> _Prepared:
            outputs = outputs_of(config.settings, self._shard)
            Outputs.prepare(outputs, states.values(), read_only)
            handlers = {place: worker.prepare(members[place], read_only) for place, worker in workers.items()}
            return _Prepared(config, states, workers, handlers, outputs)

        return await asyncio.to_thread(slow_part)

    def _worker_for(self, link: Link) -> Worker[Any]:
        if running := self._workers.get(_place(link)):
            return running[0]
        kind = ListeningWorker if link.listens else PollingWorker
        return kind(link, self._outputs.recorder, self._origin, self._trace)

    async def _apply(self, new: _Prepared) -> None:
        live, settings = self.live, new.config.settings
        leaving = [place for place in self._workers if place not in new.workers]
        for place in leaving:
            self._workers[place][0].assign({}, settings.read_only)
        self.config, self._gate.max_wait = new.config, settings.commands.max_wait
        live.node, live.read_only, live.devices = settings.node, settings.read_only, new.states
        live.elsewhere = frozenset(device.name for device in new.config.devices) - new.states.keys()
        self._gate.workers = {
            name: new.workers[_place(state.device.link)] for name, state in new.states.items()
        }
        self._outputs.configure(new.outputs)
        for place, worker in new.workers.items():
            worker.assign(new.handlers[place], settings.read_only)
        await self._retire(leaving)  # first, since a new link may need a port that an old one has
        for place, worker in new.workers.items():
            if place not in self._workers:
                self._workers[place] = (worker, self._start(worker.run()))
        tags = sum(len(state.device.tags) for state in new.states.values())
        log.info(
            "%s: polling %d devices with %d tags on %d links",
            live.node,
            len(new.states),
            tags,
            len(new.workers),
        )
        served = {state.memory.unit for state in new.states.values()}
        for unit, owed in self._storage.journal.units.debts():
            if unit not in served:
                log.warning(
                    "%s is no longer configured here, but this still has to be done to it: %s. It "
                    "will be done if you configure it again",
                    unit,
                    owed,
                )

    async def _retire(self, places: Sequence[_Place]) -> None:
        """A command that is on the wire gets its answer first."""
        leaving = [self._workers.pop(place) for place in places]
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_COMMANDS):
                await asyncio.gather(*(worker.finish() for worker, _ in leaving))
        await cancel(*(task for _, task in leaving))

    async def _wind_down(self) -> None:
        log.info("stopping")
        systemd.notify("STOPPING=1")
        self._stopping.set()
        async with self._changing:
            await self._retire(list(self._workers))
        await first_of(self._gate.settle(), asyncio.sleep(2))
        await self._outputs.stop()
        with suppress(StorageError):
            await self._storage.journal.flush(within=5)

    async def _keep_watch(self) -> None:
        live, offset = self.live, clock.offset_ms()
        if not clock.is_plausible(now_ms()):
            log.warning(
                "the clock is not set. Commands with `expires` are refused, and times are corrected later"
            )
        while True:
            live.loop_seen = machine().monotonic()
            stuck = next((worker.link for worker, _ in self._workers.values() if worker.stuck), None)
            live.stuck = f"the worker of {stuck} is stuck" if stuck else self._storage.hangs()
            if not stuck:  # a restart would not mend a disk
                systemd.notify("WATCHDOG=1")
            if step := clock.step_since(offset):
                self._follow_clock(step)
            offset = clock.offset_ms()
            self._outputs.tick()
            await asyncio.sleep(1)

    def _follow_clock(self, step: int) -> None:
        log.warning(
            "the clock was set %s by %s seconds",
            "forward" if step > 0 else "back",
            f"{abs(step) / 1000:,.0f}",
        )
        self._start(self._storage.follow_clock())
        if clock.is_plausible(now := now_ms()) and not clock.is_plausible(now - step):
            for state in self.live.devices.values():
                state.read_at = {
                    key: ts if clock.is_plausible(ts) else ts + step for key, ts in state.read_at.items()
                }
            self._outputs.clock_set()

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A part that dies takes the process with it, to be restarted, rather than leave it half alive."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and task.exception():
                self._crash = self._crash or task.exception()
                self.stop()

        task = asyncio.create_task(work)
        task.add_done_callback(ended)
        return task
