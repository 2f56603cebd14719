"""A disk behind a line's memory."""

import asyncio

from edge.unit_memory import NotKept, UnitMemory


class Disk:
    def __init__(self, line, fault=None):
        self.fault = fault
        """None, `full` or `slow`."""
        self.safe = {}
        """What a power cut would leave."""
        self._memory = line.memory = UnitMemory(keeper=self)

    def changed(self, memory):
        pass

    async def secure(self):
        if self.fault == "full":
            raise NotKept("the disk is full")
        if self.fault == "slow":
            await asyncio.Event().wait()
        self.safe = dict(self._memory.facts)
