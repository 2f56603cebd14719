"""What happened in a run, with the product's log, and the failure that ends a run."""

import hashlib
import logging
from contextlib import contextmanager

from edge.machine import machine


class Failure(Exception):
    """A broken promise. Failures of one `kind` are counted together."""

    def __init__(self, kind, detail):
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class Timeline(logging.Handler):
    def __init__(self, clock, home):
        super().__init__()
        self.logged = []
        """The product's lines, each as its time, level and text."""
        self._clock = clock
        self._home = str(home)
        self._entries = []

    def add(self, who, *what):
        self._entries.append((self._clock(), who, what))

    def emit(self, record):
        if getattr(machine(), "alive", False):
            text = record.getMessage().replace(self._home, "")
            self.logged.append((self._clock(), record.levelno, text))
            self.add("log", record.levelname, text)

    @contextmanager
    def capturing(self):
        logger = logging.getLogger("edge")
        level, propagate = logger.level, logger.propagate
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = propagate

    def lines(self, width=None):
        for at, who, what in self._entries:
            yield f"{at:9.3f} {who:7} {' '.join(map(str, what))}"[:width]

    def digest(self):
        return hashlib.sha256(repr(self._entries).replace(self._home, "").encode()).hexdigest()[:12]
