"""Exchanges with a gateway, in words."""

from collections.abc import Callable
from dataclasses import dataclass

from edge.links.line import Line
from edge.protocols.savenet import frames
from edge.protocols.savenet.frames import MAX_WORDS, Coding, Request, frame_length
from edge.protocols.savenet.layout import to_words


@dataclass(frozen=True, slots=True)
class Gateway:
    coding: Coding
    name: str
    """For the log."""

    async def ask(
        self, line: Line, request: Request, before_send: Callable[[], object] | None = None
    ) -> bytes:
        return await line.ask(
            self.coding.request(request),
            frame_length,
            lambda reply: self.coding.parse(request, reply),
            changes=request.changes,
            before_send=before_send,
        )

    async def words(self, line: Line, words: range) -> tuple[int, ...]:
        parts = (words[at : at + MAX_WORDS] for at in range(0, len(words), MAX_WORDS))
        return to_words(b"".join([await self.ask(line, frames.read(part)) for part in parts]))

    async def word(self, line: Line, word: int) -> int:
        return (await self.words(line, range(word, word + 1)))[0]
