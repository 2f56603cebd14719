"""What a worker tells the world about one device: its values, its state, and its troubles."""

import logging
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from edge.links.errors import DeviceError
from edge.logs import Throttle
from edge.polling.changes import Changes
from edge.protocols.driver import Event, Status
from edge.state import DeviceState, Presence
from edge.units import now_ms
from topics.messages import Values

log = logging.getLogger(__name__)


class Outputs(Protocol):
    """The journal and the outputs behind it, as a worker sees them."""

    def data(self, state: DeviceState, ts: int, values: Values, errors: Mapping[str, str]) -> None: ...

    async def event(self, state: DeviceState, event: Event) -> None:
        """Return once it is safe on the disk.

        After StorageError it may yet be kept, but only together with what it has the unit remember. So before
        acknowledging what the memory says was reported, `keep` that memory.
        """

    def handover(self, state: DeviceState) -> AbstractAsyncContextManager[None]:
        """Makes the data that is reported within it, with no await, as an event is."""

    def can_command(self, device: str, output: str | None) -> bool: ...

    def state_changed(self, state: DeviceState) -> None: ...

    def snapshot(self, state: DeviceState, ts: int) -> None: ...


class Reporter:
    def __init__(self, state: DeviceState, outputs: Outputs) -> None:
        self.state = state
        self.outputs = outputs
        self._name = state.device.name
        self._throttle = Throttle(log)
        self._flaps = Throttle(log, 60)
        self._loss_logged = True
        self._announced = False

    def carry_on_from(self, before: DeviceState) -> None:
        """A device that a reload has changed is as online as it was, though it has no values yet."""
        if before.online:
            self.state.presence, self.state.mode, self.state.details = (
                before.presence,
                before.mode,
                before.details,
            )

    def publish(self, changes: Changes, ts: int) -> None:
        if changes.values:
            changes.commit()
            self.outputs.data(self.state, ts, changes.values, changes.errors)

    def error(self, what: str, error: Exception) -> None:
        expected = isinstance(error, DeviceError)
        kind = error.kind if isinstance(error, DeviceError) else "internal"
        text = f"{what}: {error}" if expected else f"{what}: internal error, please report it: {error!r}"
        self.state.failures[kind] += 1
        self.state.last_error = (now_ms(), text)
        level = logging.WARNING if expected else logging.ERROR
        self._throttle.log(kind, f"{self._name}: {text}", level, trace=None if expected else error)

    def online(self, status: Status | None = None) -> None:
        state = self.state
        mode, details = (status.mode, status.details) if status else (state.mode, state.details)
        was_online, state.presence = state.online, Presence.ONLINE
        if was_online and self._announced and (mode, details) == (state.mode, state.details):
            return
        self._announced = True
        if not was_online and self._loss_logged:
            log.info(
                "%s is online on %s%s", self._name, state.device.link, f", in {mode} mode" if mode else ""
            )
        elif mode and state.mode and mode != state.mode:
            log.info("%s is now in %s mode", self._name, mode)
        state.mode, state.details = mode, details
        self.outputs.state_changed(state)

    def offline(self) -> None:
        state = self.state
        if state.presence is Presence.OFFLINE:
            return
        cause = state.last_error[1] if state.last_error else "no answer"
        advice = (
            "`plc-edge probe` helps to find out why" if not state.device.link.listens else "check the PLC"
        )
        message = f"{self._name} is offline on {state.device.link} ({cause}); {advice}"
        self._loss_logged = self._flaps.log("offline", message)
        state.presence, state.mode, state.details = Presence.OFFLINE, None, {}
        self.outputs.state_changed(state)
        self.outputs.snapshot(state, now_ms())
