"""What we remember of a ring's batch, from the moment it is in the journal until it is acknowledged."""

import hashlib
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

from edge.links.errors import DeviceError
from edge.protocols.sharp_jw.buffer_frames import RingDescriptor
from edge.protocols.sharp_jw.options import Ring
from edge.unit_memory import NotKept, UnitMemory


@dataclass(frozen=True, slots=True)
class Mark:
    """Records have no numbers, so a batch is known by its place and its bytes. It is stored in this form."""

    place: list[int]
    """The ring's file, start and size, its read pointer, and the length of a record."""
    waiting: int
    """The bytes that were in the ring. Fewer mean that somebody has set the pointers."""
    length: int
    digest: str

    @classmethod
    def of(cls, ring: Ring, found: RingDescriptor, data: bytes) -> Self:
        return cls(_place(ring, found), found.waiting, len(data), _digest(data))

    @classmethod
    async def recall(cls, memory: UnitMemory, ring: Ring, found: RingDescriptor) -> Self | None:
        """The ring's mark, which is forgotten as soon as the pointers show that its batch has gone."""
        if stored := memory.get(_key(ring)):
            mark = cls(**stored)
            if mark.place == _place(ring, found) and mark.waiting <= found.waiting:
                return mark
            await forget(memory, ring)
        return None

    def known(self, data: bytes) -> int:
        """How many of these bytes, from the first, are in the journal already."""
        return self.length if _digest(data[: self.length]) == self.digest else 0

    def to_remember(self, ring: Ring) -> dict[str, Any]:
        return {_key(ring): asdict(self)}


async def secure(memory: UnitMemory, ring: Ring) -> None:
    """A mark may stem from a `store` that gave up on a slow disk, so its records may not be safe yet."""
    try:
        await memory.keep(_key(ring), memory.get(_key(ring)))
    except NotKept as error:
        raise DeviceError(f"left in the device, since the journal cannot be written: {error}") from None


async def forget(memory: UnitMemory, ring: Ring) -> None:
    """Durably: after a power cut the ladder program starts the ring again, perhaps with an equal record."""
    if memory.get(_key(ring)):
        with suppress(NotKept):
            await memory.keep(_key(ring), None)


def _key(ring: Ring) -> str:
    return f"sharp.ring.{ring.number:02X}"


def _place(ring: Ring, found: RingDescriptor) -> list[int]:
    return [found.file, found.start, found.size, found.read_pointer, ring.record_length]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
