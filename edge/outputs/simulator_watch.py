"""Noticing that a device is played by `plc-edge simulate`, so that its values never pass for the plant's."""

import logging
from collections.abc import Collection

from edge.links import beacon
from edge.outputs.output import Output
from edge.protocols.device import Device
from edge.storage.journal.journal import Journal

log = logging.getLogger(__name__)


class SimulatorWatch:
    """A play lasts while a simulator is on the device's link, and the link and the brokers stay the same."""

    def __init__(self, journal: Journal) -> None:
        self.places: dict[str, tuple[str, str]] = {}
        """For each device that a simulator could play: its beacon's name, and its setting."""
        self._journal = journal
        self._marks = journal.simulated
        self._watcher: beacon.Watcher | None = None

    def configure(self, devices: Collection[Device], outputs: Collection[Output]) -> None:
        brokers = sorted(str(url) for output in outputs for url in output.mqtt.url)
        self.places = {
            device.name: (name, " ".join([str(device.link), *brokers]))
            for device in devices
            if (name := beacon.name_of(device.link, device.peers))
        }
        self.tick()
        for device in self._marks.spans.keys() - self._marks.plays.keys():
            self._marks.end(device, self._journal.last_id)
        self._marks.forget_before(self._journal.oldest_id or 0)

    def before_message(self, device: str) -> None:
        """For a device in `places`."""
        marks, last = self._marks, self._journal.last_id
        if self._is_played(device):
            if device not in marks.plays:
                marks.begin(device, last, self.places[device][1])
                log.info("%s is played by the simulator, so its values are kept only while that runs", device)
        elif marks.is_marking(device):
            self._end(device, last + 1)  # its scan may have begun on the simulator

    def tick(self) -> None:
        for device, (_, setting) in list(self._marks.plays.items()):
            if setting != self.places.get(device, ("", ""))[1] or not self._is_played(device):
                self._end(device)

    def close(self) -> None:
        if self._watcher:
            self._watcher.close()

    def _is_played(self, device: str) -> bool:
        self._watcher = self._watcher or beacon.Watcher()
        return self._watcher.sees(self.places[device][0])

    def _end(self, device: str, *upto: int) -> None:
        if device in self._marks.plays:
            log.info("simulated values of %s that still wait in the journal will not be published", device)
        self._marks.end(device, *upto)
