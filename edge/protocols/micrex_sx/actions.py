"""The eight control commands. Each is an action, so that `allow` can grant one without the others."""

from collections.abc import Mapping
from typing import Any

from edge.links.errors import DeviceError, Refused
from edge.links.line import Line
from edge.protocols.driver import Action
from edge.protocols.micrex_sx.frames import Control
from edge.protocols.micrex_sx.loader import Loader

_SUMMARIES = {
    Control.START: "Start this CPU",
    Control.STOP: "Stop this CPU",
    Control.INITIAL_START: "Clear this CPU's retain memory and start it",
    Control.RESET: "Reset this CPU",
    Control.START_ALL: "Start every CPU of the system",
    Control.STOP_ALL: "Stop every CPU of the system",
    Control.INITIAL_START_ALL: "Clear the retain memory of every stopped CPU and start it",
    Control.RESET_ALL: "Reset every CPU of the system, whatever its key switch says",
}
_STOPS = (Control.STOP, Control.STOP_ALL)
_STOP_LOOKS = 10
_STOP_PAUSE = 0.1


def control_actions(loader: Loader) -> list[Action]:
    return [_action(loader, mode, summary) for mode, summary in _SUMMARIES.items()]


def _action(loader: Loader, mode: Control, summary: str) -> Action:
    async def run(line: Line) -> Mapping[str, Any] | None:
        await loader.control(line, mode)
        return await _see_it_stop(loader, line) if mode is Control.STOP_ALL else None

    return Action(mode.name.lower(), summary, lambda _: run, halts=mode in _STOPS)


async def _see_it_stop(loader: Loader, line: Line) -> Mapping[str, Any]:
    """A CPU whose key switch is at RUN confirms a stop of all CPUs, and runs on."""
    for _ in range(_STOP_LOOKS):
        try:
            mode = await loader.mode(line)
        except DeviceError:
            mode = None  # the stop is confirmed, and a failed look says nothing against it
        if mode != "run":
            return {"mode": mode}
        await line.pause(_STOP_PAUSE)
    raise Refused("the stop was accepted, but this CPU is still running; is its key switch at RUN?")
