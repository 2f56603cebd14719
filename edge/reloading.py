"""Loading the configuration for a connector, and again on request or when one of its files changes."""

import asyncio
import gc
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from edge import logs
from edge.config.load import Config, load
from edge.config.problems import ConfigError, Problem
from edge.config.sources import Unfinished, WholeSources, stamps
from edge.connector import Connector

log = logging.getLogger(__name__)

_TAKEN_OPEN = (
    "it is taken as whole since it has stopped changing, though another program has it open for writing"
)
_LOOK_EVERY = 1.0
_SHORT_TURNS = 0.0002  # seconds for which the loading thread may keep the loop waiting for Python's lock
_MOST_FREEZES = 10  # between two full collections, since a count of blocks misses a few large buffers


class GarbageCollector:
    """A collection stops every thread while it walks the tags, so each reload freezes all that is alive.

    Python never collects a frozen cycle, though a later reload may make it garbage. So now and then a reload
    begins with a collection of everything: when memory has doubled, or after `_MOST_FREEZES` reloads.
    """

    def __init__(self) -> None:
        self._freezes = 0
        self._least_blocks = sys.maxsize

    @contextmanager
    def paused(self) -> Iterator[None]:
        gc.collect()
        if sys.getallocatedblocks() > 2 * self._least_blocks or self._freezes >= _MOST_FREEZES:
            gc.unfreeze()
            gc.collect()
            gc.freeze()  # at once, since the reload may be refused
            self._freezes, self._least_blocks = 0, sys.maxsize
        self._least_blocks = min(self._least_blocks, sys.getallocatedblocks())
        gc.disable()
        try:
            yield
            gc.freeze()
            self._freezes += 1
        finally:
            gc.enable()


class Reloader:
    def __init__(self, path: Path, adapt: Callable[[Config], Config]) -> None:
        self._path = path
        self._adapt = adapt
        self._running = WholeSources()
        self._tried = self._running.stamps
        """The files as they were for the last load that came to an end, accepted or refused."""
        self._asked = asyncio.Event()
        self._waiting_for = ""
        self._collector = GarbageCollector()

    def load_first(self) -> Config:
        """Raises ConfigError. A file that is edited meanwhile is read again, before anything runs on it."""
        while True:
            sources = WholeSources()
            try:
                config = _load(self._path, sources)
            except Unfinished as reason:
                logs.configure("info")
                self._report_wait(reason)
                time.sleep(_LOOK_EVERY)
            except ConfigError:
                if not sources.changed:
                    raise
            else:
                if not sources.changed:
                    self._running, self._tried = sources, sources.stamps
                    return self._adapt(config)

    def ask(self) -> None:
        self._asked.set()

    async def run(self, connector: Connector) -> None:
        seen = self._tried
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), _LOOK_EVERY)
            self._running.forget_closed()
            before, seen = seen, stamps(self._tried)
            if connector.live.ready and (self._asked.is_set() or self._tried != seen == before):
                self._asked.clear()
                await self._reload(connector)
            elif self._asked.is_set():
                await asyncio.sleep(0.1)

    async def _reload(self, connector: Connector) -> None:
        sources, running = WholeSources(self._running), connector.config
        try:
            with self._collector.paused(), _short_turns():
                config = await asyncio.to_thread(lambda: self._adapt(_load(self._path, sources, running)))
                if sources.changed:
                    raise Unfinished(self._path, "it or a tag list changed while it was read")
                await connector.reload(config)
        except Unfinished as reason:
            self._report_wait(reason)
            self._tried = self._tried | {reason.path: (0, 0, 0)}  # closing a file does not change its stamp
            return
        except Exception as error:  # not even a fault of ours in reading a file may stop a running plant
            connector.live.config_error = str(error)
            log.error(
                "the new configuration is refused, and the old one runs on:",
                exc_info=not isinstance(error, ConfigError | ValueError),
            )
            for line in str(error).splitlines():
                log.error("%s", line)
            self._tried = stamps(self._tried) | sources.stamps
        else:
            self._running, self._tried, connector.live.config_error = sources, sources.stamps, None
            announce(config)
            log.info("reloaded %s", config.path)
        self._waiting_for = ""

    def _report_wait(self, reason: Unfinished) -> None:
        if self._waiting_for != str(reason):
            self._waiting_for = str(reason)
            log.warning("%s", reason)


def _load(path: Path, sources: WholeSources, running: Config | None = None) -> Config:
    config = load(path, sources, running)
    cautions = [Problem(file, None, _TAKEN_OPEN) for file in sorted(sources.taken_open)]
    return replace(config, warnings=[*cautions, *config.warnings])


def announce(config: Config) -> None:
    logs.configure(config.settings.log.level, config.settings.log.format == "json")
    for warning in config.warnings[:50]:
        log.warning("%s", warning)


@contextmanager
def _short_turns() -> Iterator[None]:
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SHORT_TURNS)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
