"""Reloading the configuration on request, or when one of its files changes."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from edge import logs
from edge.config.load import Config
from edge.config.problems import ConfigError
from edge.connector import Connector

log = logging.getLogger(__name__)

_LOOK_EVERY = 1.0

Stamps = dict[Path, tuple[int, int, int] | None]


def stamps(files: Iterable[Path]) -> Stamps:
    """Links are followed anew each time, since a ConfigMap changes by swapping one."""
    found: Stamps = dict.fromkeys(files)
    for path in found:
        with suppress(OSError, ValueError):
            stat = path.stat()
            found[path] = (stat.st_ino, stat.st_size, stat.st_mtime_ns)
    return found


class Reloader:
    def __init__(self, connector: Connector, load: Callable[[], Config]) -> None:
        self._connector = connector
        self._load = load
        self._asked = asyncio.Event()
        self._loaded = stamps(connector.config.files)

    def ask(self) -> None:
        self._asked.set()

    async def run(self) -> None:
        seen = self._loaded
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), _LOOK_EVERY)
            before, seen = seen, stamps(self._loaded)
            # A file that is still changing may be half written, and half a tag list is a valid one.
            if self._connector.live.ready and (self._asked.is_set() or self._loaded != seen == before):
                self._asked.clear()
                await self._reload(seen)
            elif self._asked.is_set():
                await asyncio.sleep(0.1)

    async def _reload(self, seen: Stamps) -> None:
        live, files = self._connector.live, list(seen)
        try:
            config = await asyncio.to_thread(self._load)
            await self._connector.reload(config)
        except Exception as error:  # not even a fault of ours in reading a file may stop a running plant
            files += getattr(error, "files", ())
            live.config_error = str(error)
            log.error(
                "the new configuration is refused, and the old one runs on:",
                exc_info=not isinstance(error, ConfigError | ValueError),
            )
            for line in str(error).splitlines():
                log.error("%s", line)
        else:
            files, live.config_error = list(config.files), None
            announce(config)
            log.info("reloaded %s", config.path)
        self._loaded = {path: seen.get(path, stamp) for path, stamp in stamps(files).items()}


def announce(config: Config) -> None:
    logs.configure(config.settings.log.level, config.settings.log.format == "json")
    for warning in config.warnings[:50]:
        log.warning("%s", warning)
