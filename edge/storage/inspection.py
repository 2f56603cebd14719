"""Looking into a journal, for `plc-edge journal`: directly, or through the socket of a running connector.

SQLite lets only the connector open its file. A request is one line of JSON, and so is each item of the
answer.
"""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import orjson

from edge.links.network import describe
from edge.storage.errors import InUse, StorageError
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.journal import Journal
from edge.storage.journal.retention import needed
from edge.storage.one_off import stopped_journal
from edge.storage.settings import JournalSettings

log = logging.getLogger(__name__)

_SOCKET = "socket"
_LONGEST_LINE = 2**28

Request = Mapping[str, Any]


async def ask(path: Path, settings: JournalSettings, request: Request) -> AsyncIterator[Any]:
    """Raises StorageError."""
    try:
        async with stopped_journal(path, settings) as journal:
            async for item in _answer(journal, request):
                yield item
        return
    except InUse:
        pass
    try:
        with _address(path) as address:
            reader, writer = await asyncio.open_unix_connection(address, limit=_LONGEST_LINE)
        try:
            writer.write(orjson.dumps(request) + b"\n")
            while (line := await reader.readline()).endswith(b"\n"):
                if not isinstance(item := orjson.loads(line), dict):
                    if item:
                        raise StorageError(item)
                    return
                yield item
        finally:
            writer.close()
        raise StorageError("the connector stopped before it had answered in full")
    except OSError as error:
        raise StorageError(
            f"a connector is running on {path}, and does not answer: {describe(error)}"
        ) from None


async def serve_inspection(path: Path, journal: Journal) -> None:
    """Until cancelled. Only the connector's own user, and root, can connect."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            try:
                async for item in _answer(journal, orjson.loads(await reader.readline())):
                    writer.write(orjson.dumps(item) + b"\n")
                    await writer.drain()
                writer.write(b"null\n")
            except StorageError as error:
                writer.write(orjson.dumps(str(error)) + b"\n")
        writer.close()

    while True:
        with socket.socket(socket.AF_UNIX) as sock, suppress(OSError):
            (path / _SOCKET).unlink(missing_ok=True)
            with _address(path) as address:
                sock.bind(address)
            try:
                (path / _SOCKET).chmod(0o600)
                # Not `async with`, which from Python 3.12 on waits for every client to leave.
                with closing(await asyncio.start_unix_server(converse, sock=sock)):
                    await asyncio.Event().wait()
            finally:
                (path / _SOCKET).unlink(missing_ok=True)
        await asyncio.sleep(10)  # the disk is full, or has no sockets


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A socket's path has at most 107 bytes, and data_dir's may be longer."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        short = Path(f"/proc/self/fd/{descriptor}")
        yield str((short if short.exists() else path) / _SOCKET)
    finally:
        os.close(descriptor)


async def _answer(journal: Journal, request: Request) -> AsyncIterator[dict[str, Any]]:
    cursors = [cursor for cursor in journal.cursors.values() if request.get("output") in (None, cursor.name)]
    if request["do"] == "summary":
        state = journal.state
        outputs = {
            cursor.name: {
                "waiting": cursor.waiting,
                "held": [(*stream, held.count, held.reason) for stream, held in cursor.held.items()],
            }
            for cursor in cursors
        }
        yield {"messages": state.messages, "bytes": state.bytes, "oldest": state.oldest, "outputs": outputs}
    elif request["do"] == "discard":
        count = sum(map(journal.cursors.discard_held, cursors))
        if count:
            log.warning("%d held messages are discarded, as `plc-edge journal` asked", count)
            await journal.flush(durably=True)
            while journal.store.todo.unfinished:
                await journal.flush()
        yield {"discarded": count}
    else:
        async for item in _export(journal, cursors):
            yield item


async def _export(journal: Journal, cursors: list[Cursor]) -> AsyncIterator[dict[str, Any]]:
    """Each message that is needed, and then the count of those that a simulator gave, if any."""
    after, upto, simulated = 0, journal.readable_id, 0
    while after < upto:
        entries, after = await journal.read(after, upto)
        for entry in needed(cursors, entries):
            if journal.simulated.gave(entry):
                simulated += 1
                continue
            yield {
                "device": entry.device,
                "kind": entry.kind,
                "waits_for": [each.name for each in cursors if each.awaits(entry.id, entry.device)],
                "held_for": [each.name for each in cursors if each.holds(entry.id, entry.stream)],
                **orjson.loads(journal.corrections.true(entry).payload),
            }
    if simulated:
        yield {"simulated": simulated}
