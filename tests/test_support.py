"""The tests' own servers end alike on every Python."""

import asyncio
import re
from pathlib import Path

from tests.support.broker import tcp_server


async def test_leaving_a_server_ends_the_connections_that_are_still_open():
    async def greet(reader, writer):
        writer.write(b"hello\n")
        await asyncio.Event().wait()

    async with tcp_server(greet) as port:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        assert await reader.readline() == b"hello\n"
    assert await reader.read() == b""
    writer.close()


def test_no_test_waits_for_an_asyncio_server_to_close():
    waits = re.compile(r"(start|create)_(unix_)?server\(.*\) as \w+")
    lines = (
        line for path in Path(__file__).parent.rglob("*.py") for line in path.read_text("utf-8").splitlines()
    )
    assert [line for line in lines if "await" in line and waits.search(line)] == []
