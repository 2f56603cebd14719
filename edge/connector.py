"""The connector: the parts of one process, put together, reloaded and taken apart in order."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, suppress

from edge.commands.gate import Gate
from edge.config.load import Config
from edge.config.settings import Settings
from edge.links.channel import Trace
from edge.links.link import Link, parse_endpoint
from edge.links.network import describe
from edge.polling.listening_worker import ListeningWorker
from edge.polling.polling_worker import PollingWorker
from edge.polling.worker import Worker
from edge.state import DeviceState, LiveState
from edge.storage.database import StorageError, claim_directory
from edge.storage.journal import Journal
from edge.storage.ledger import Ledger
from edge.tasks import cancel, first_of
from edge.unit_memory import UnitMemory
from edge.uplink.publisher import Identity, UplinkSettings
from edge.uplink.uplink import Uplink
from edge.web.server import serving

log = logging.getLogger(__name__)

NEED_A_RESTART = ("data_dir", "shards", "journal", "http")
_LAST_COMMANDS = 10.0


class StartError(Exception):
    """Something outside the configuration keeps the connector from starting."""


class Connector:
    def __init__(self, config: Config, shard: int = 0, trace: Trace | None = None) -> None:
        settings = config.settings
        self.config = config
        self.live = LiveState(settings.node, settings.read_only)
        self._shard = shard
        self._trace = trace
        # Shard 0 has data_dir itself, so that a lone connector's journal is found when shards are added.
        directory = settings.data_dir / f"shard-{shard}" if shard else settings.data_dir
        self._directory = directory if settings.journal.storage == "disk" else None
        self._journal = Journal(self._directory, settings.journal, self.live.journal)
        self._ledger = Ledger(self._directory, self.live.journal)
        self._gate = Gate(self.live, self._ledger, settings.commands.max_wait)
        self._uplink = Uplink(self._uplink_settings(settings), self._journal, self.live, self._gate)
        self._owners: dict[Link, tuple[Worker, asyncio.Task[None]]] = {}
        self._memories: dict[str, UnitMemory] = {}
        self._origin = asyncio.get_running_loop().time()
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
            await self._apply(self.config)
            services = [self._start(part.run()) for part in (self._journal, self._gate)]
            services.append(self._start(self._keep_watch()))
            uplink = self._start(self._uplink.run())
            self.live.ready = True
            try:
                await self._stopping.wait()
            finally:
                self.live.ready = False
                await self._wind_down(uplink)
                await cancel(*services)
        if self._crash:
            raise self._crash

    async def reload(self, config: Config) -> None:
        """Raises ValueError, with nothing changed, if the new configuration needs a restart."""
        old, new = self.config.settings, config.settings
        if keys := [key for key in NEED_A_RESTART if getattr(old, key) != getattr(new, key)]:
            raise ValueError(f"a change of {' and '.join(keys)} needs a restart")
        async with self._changing:
            if not self._stopping.is_set():
                await self._apply(config)

    async def _open(self, stack: AsyncExitStack) -> None:
        try:
            if self._directory:
                stack.enter_context(claim_directory(self._directory))
            for store in (self._ledger, self._journal):
                stack.push_async_callback(store.close)
                await store.open()
        except StorageError as error:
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

    async def _apply(self, config: Config) -> None:
        live, settings, before = self.live, config.settings, self.live.devices
        same_rights = settings.read_only == live.read_only
        states: dict[str, DeviceState] = {}
        links: dict[Link, list[DeviceState]] = {}
        for device in config.devices:
            if device.shard == self._shard:
                old = before.get(device.name)
                memory = self._memories.setdefault(device.unit, UnitMemory(device.unit))
                kept = old and same_rights and old.device.fingerprint == device.fingerprint
                states[device.name] = state = old if old and kept else DeviceState(device, memory)
                links.setdefault(device.link, []).append(state)
        live.read_only = settings.read_only
        await self._retire([link for link in self._owners if link not in links or not same_rights])

        self.config, self._gate.max_wait = config, settings.commands.max_wait
        live.node, live.devices = settings.node, states
        live.elsewhere = frozenset(device.name for device in config.devices) - states.keys()
        for link, members in links.items():
            if link not in self._owners:
                kind = ListeningWorker if link.listens else PollingWorker
                owner = kind(link, self._uplink, self._origin, settings.read_only, self._trace)
                self._owners[link] = (owner, self._start(owner.run()))
            self._owners[link][0].assign(members)
        self._gate.workers = {name: self._owners[state.device.link][0] for name, state in states.items()}
        self._uplink.configure(self._uplink_settings(settings), before)
        tags = sum(len(state.device.tags) for state in states.values())
        log.info(
            "%s: polling %d devices with %d tags on %d links", settings.node, len(states), tags, len(links)
        )

    async def _retire(self, links: Sequence[Link]) -> None:
        """A command that is on the wire gets its answer first."""
        leaving = [self._owners.pop(link) for link in links]
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_COMMANDS):
                await asyncio.gather(*(owner.finish() for owner, _ in leaving))
        await cancel(*(task for _, task in leaving))

    async def _wind_down(self, uplink: asyncio.Task[None]) -> None:
        log.info("stopping")
        self._stopping.set()
        async with self._changing:
            await self._retire(list(self._owners))
        await first_of(self._gate.settle(), asyncio.sleep(2))
        self._uplink.leave()
        await asyncio.wait([uplink])
        with suppress(StorageError, TimeoutError):
            await asyncio.wait_for(self._journal.flush(), 5)

    async def _keep_watch(self) -> None:
        while True:
            self.live.loop_seen = time.monotonic()
            stuck = next((link for link, (owner, _) in self._owners.items() if owner.stuck), None)
            self.live.stuck = f"the worker of {stuck} is stuck" if stuck else None
            await asyncio.sleep(1)

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        """A part that dies takes the process with it, to be restarted, rather than leave it half alive."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and task.exception():
                self._crash = self._crash or task.exception()
                self.stop()

        task = asyncio.create_task(work)
        task.add_done_callback(ended)
        return task

    def _uplink_settings(self, settings: Settings) -> UplinkSettings:
        identity = Identity(settings.node, self._shard if settings.shards > 1 else None)
        return UplinkSettings(identity, settings.mqtt, settings.journal, settings.sparkplug)
