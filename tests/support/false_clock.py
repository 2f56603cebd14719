"""A wall clock that is wrong for one process, and can be set while it runs."""

import time
from pathlib import Path


class FalseClock:
    def __init__(self, directory, *, monotonic=False):
        """With `monotonic`, that clock moves too, so that setting it ahead lets time pass."""
        found = [
            file
            for folder in ("lib*", "lib/*")
            for file in Path("/usr").glob(f"{folder}/faketime/libfaketimeMT*")
        ]
        assert found, "libfaketime is not installed; `make test` does that"
        self._file = directory / "faketime"
        self.environment = {
            "LD_PRELOAD": str(found[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "0" if monotonic else "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "NO_FAKE_STAT": "1",
        }
        self.set_ahead(0)

    def set_ahead(self, seconds):
        (draft := self._file.with_suffix(".new")).write_text(f"{seconds:+.0f}\n")
        draft.replace(self._file)

    def set_to_1970(self):
        self.set_ahead(600 - time.time())
