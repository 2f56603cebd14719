"""Which messages of the journal a simulator gave."""

from edge.storage.journal.entries import Entry
from edge.storage.journal.notes import Notes
from edge.storage.journal.ranges import LAST_ID, Ranges

_NOTE = "simulated"


class Simulated:
    """Such a message may be published while its play lasts. After that it is void."""

    def __init__(self, notes: Notes) -> None:
        self.spans: dict[str, Ranges] = {}
        self.plays: dict[str, tuple[int, str]] = {}
        """For each device that is being played: the id after which that began, and the setting."""
        self._notes = notes

    def load(self) -> None:
        stored = self._notes.get_json(_NOTE) or {}
        self.spans = {device: Ranges(ends) for device, (ends, _) in stored.items()}
        self.plays = {device: (play[0], play[1]) for device, (_, play) in stored.items() if play}

    def gave(self, entry: Entry) -> bool:
        return entry.device in self.spans and entry.id in self.spans[entry.device]

    def is_void(self, entry: Entry) -> bool:
        return self.gave(entry) and entry.id <= self.plays.get(entry.device, (LAST_ID,))[0]

    def is_marking(self, device: str) -> bool:
        return device in self.spans and LAST_ID in self.spans[device]

    def begin(self, device: str, after: int, setting: str) -> None:
        self.spans.setdefault(device, Ranges()).add(after, LAST_ID)
        self.plays[device] = (after, setting)
        self._store()

    def end(self, device: str, upto: int = LAST_ID) -> None:
        """End the play. Messages after `upto` are no longer marked."""
        self.spans[device].remove(upto, LAST_ID)
        self.plays.pop(device, None)
        self._store()

    def forget_before(self, oldest: int) -> None:
        for device, ids in list(self.spans.items()):
            ids.remove(0, oldest - 1)
            if not ids:
                del self.spans[device]
        self._store()

    def _store(self) -> None:
        stored = {device: (ids.ends, self.plays.get(device)) for device, ids in self.spans.items()}
        self._notes.set_json(_NOTE, stored)
