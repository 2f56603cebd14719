"""What the connector and the gate ask of the worker of a link, whether it polls or listens."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Generic, TypeVar

from edge.commands.gate import Job
from edge.links.channel import Trace
from edge.links.link import Link
from edge.polling.reporter import Outputs
from edge.state import DeviceState

HandlerT = TypeVar("HandlerT")


class Worker(ABC, Generic[HandlerT]):
    """Serves the devices of one link, with a handler for each."""

    def __init__(self, link: Link, outputs: Outputs, origin: float, trace: Trace | None) -> None:
        self.link = link
        self._outputs = outputs
        self._origin = origin
        self._trace = trace
        self._loop = asyncio.get_running_loop()
        self._handlers: Mapping[DeviceState, HandlerT] = {}

    def prepare(self, states: Collection[DeviceState], read_only: bool) -> dict[DeviceState, HandlerT]:
        """The slow part of taking devices on, and all that can fail. It changes nothing, on any thread."""
        return {state: self._handlers.get(state) or self._handler_for(state, read_only) for state in states}

    @abstractmethod
    def assign(self, handlers: Mapping[DeviceState, HandlerT], read_only: bool = False) -> None:
        """Serve these devices from now on. Those that it has already are left as they are."""

    @abstractmethod
    async def run(self) -> None: ...

    @abstractmethod
    def submit(self, job: Job) -> None: ...

    def refresh(self, device: str, tags: Collection[str]) -> None: ...

    async def finish(self) -> None:
        """Refuse waiting and new commands, and return when none is on the wire. `run` is cancelled next."""
        self.assign({})

    @property
    def stuck(self) -> bool:
        return False

    @abstractmethod
    def _handler_for(self, state: DeviceState, read_only: bool) -> HandlerT: ...
