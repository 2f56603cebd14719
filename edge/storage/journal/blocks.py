"""Many data messages in one compressed row, which is how a backlog is stored."""

import io
import re
import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate, count, groupby, islice
from operator import attrgetter
from typing import NamedTuple

import orjson

from edge.storage.journal.entries import Entry, Stream
from topics import messages

_KEY = re.compile(rb'([,{]"[^"]*":)')


class Block(NamedTuple):
    """Data messages with nearby ids, compressed. Events are never packed, so that they can outlast data."""

    last_id: int
    first_id: int
    first_ts: int
    counts: bytes
    """JSON: how many of its messages each device has."""
    body: bytes
    """With zlib: the length of an index in 4 bytes, the index in JSON, the keys' numbers, and the texts.

    Names take most of a message. So each payload is cut at its JSON keys, which are listed once in the index.
    The numbers are 32 bits, stored as all their lowest bytes, then all the next, and so on. The texts are
    what stands between the keys, a line for each. Joining it all again gives the same bytes, whatever they
    are.
    """

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "Block":
        """Each device's messages go together, since they are alike and zlib looks back only 32 KiB."""
        keys: defaultdict[bytes, int] = defaultdict(count().__next__)
        devices, numbers, texts = [], list[int](), list[bytes]()
        for device, group in groupby(sorted(entries, key=attrgetter("device")), attrgetter("device")):
            steps, times, sizes, last = [], [], [], 0
            for entry in group:
                pieces = _KEY.split(entry.payload)
                numbers += map(keys.__getitem__, pieces[1::2])
                texts += pieces[::2]
                steps.append(entry.id - last)
                times.append(None if messages.time_of(entry.payload) == entry.ts else entry.ts)
                sizes.append(len(pieces) // 2)
                last = entry.id
            devices.append((device, steps, times, sizes))
        index = orjson.dumps([[key.decode() for key in keys], len(numbers), devices])
        packed = struct.pack(f"<{len(numbers)}I", *numbers)
        sections = [len(index).to_bytes(4) + index, *(packed[n::4] for n in range(4)), b"\n".join(texts)]
        packer = zlib.compressobj()  # each section gets codes of its own
        body = (
            b"".join(packer.compress(each) + packer.flush(zlib.Z_BLOCK) for each in sections) + packer.flush()
        )
        counts = orjson.dumps(Counter(each.device for each in entries))
        return cls(entries[-1].id, entries[0].id, entries[0].ts, counts, body)

    def streams(self) -> dict[Stream, int]:
        return {(device, "data"): count for device, count in orjson.loads(self.counts).items()}

    def entries(self) -> list[Entry]:
        """Raises zlib.error if the block is damaged."""
        body = io.BytesIO(zlib.decompress(self.body))
        names, total, devices = orjson.loads(body.read(int.from_bytes(body.read(4))))
        packed = bytearray(4 * total)
        for n in range(4):
            packed[n::4] = body.read(total)
        keys = map([name.encode() for name in names].__getitem__, struct.unpack(f"<{total}I", packed))
        texts, entries = iter(body.read().split(b"\n")), []
        for device, steps, times, sizes in devices:
            for number, ts, size in zip(accumulate(steps), times, sizes, strict=True):
                pieces = [b""] * (2 * size + 1)
                pieces[::2], pieces[1::2] = islice(texts, size + 1), islice(keys, size)
                payload = b"".join(pieces)
                entries.append(
                    Entry(
                        number, device, "data", messages.time_of(payload) or 0 if ts is None else ts, payload
                    )
                )
        return sorted(entries)
