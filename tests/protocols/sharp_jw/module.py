"""One TCP connection of a JW-51CM and its cable, in front of a simulator's server."""

import asyncio
from contextlib import suppress

from edge.tasks import cancel


class Module:
    """As in the manual: it holds a connection until it hears that it closed, and refuses any other port.

    A listening socket cannot refuse one port alone, so a refused connection is closed at once.
    """

    def __init__(self, target):
        self.plugged = True
        self.holder = None
        """The peer's port, while the connection is taken."""
        self.accepted, self.refused = [], []
        self._target, self._tasks = target, []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"tcp://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await cancel(*self._tasks)

    def _accept(self, reader, writer):
        port = (writer.get_extra_info("peername") or (None, None))[1]
        if self.plugged and port and self.holder in (None, port):
            self.holder = port
            self.accepted.append(port)
            self._tasks.append(asyncio.create_task(self._serve(reader, writer)))
        else:
            self.refused += [port] * self.plugged
            writer.close()

    async def _serve(self, reader, writer):
        far_reader, far = await asyncio.open_connection("127.0.0.1", self._target)
        try:
            with suppress(OSError):
                while request := await reader.read(2048):
                    if self.plugged:
                        far.write(request)
                        writer.write(await far_reader.read(2048))
            if self.plugged:
                self.holder = None
        finally:
            far.close()
            writer.close()
