"""A heading or a type name, taken apart into words of known meaning."""

import re
import unicodedata
from collections.abc import Mapping

_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_RUN = re.compile(r"[^\W\d_]+|\d+")
_LATIN_ACCENT = re.compile("[\u0300-\u036f]")
_SCRIPT = re.compile(r"[a-z]+|\d+|[^a-z]+")


class Vocabulary:
    def __init__(self, meanings: Mapping[str, str]) -> None:
        """Takes each meaning with its words."""
        self._meanings = {word: meaning for meaning, words in meanings.items() for word in words.split()}

    def parts(self, text: str) -> list[str]:
        """The meaning of each word, a number as it stands, or `?`."""
        spaced = _CAMEL.sub(" ", unicodedata.normalize("NFKC", text)).casefold()
        bare = unicodedata.normalize("NFC", _LATIN_ACCENT.sub("", unicodedata.normalize("NFD", spaced)))
        runs = (run for letters in _RUN.findall(bare) for run in _SCRIPT.findall(letters))
        return [part for run in runs for part in ([run] if run.isdecimal() else self._split(run))]

    def _split(self, run: str) -> list[str]:
        """Japanese and Chinese have no spaces, and `scalefactor` has none either."""
        if run in self._meanings:
            return [self._meanings[run]]
        parts: list[str] = []
        least = 3 if run.isascii() else 1
        while run:
            size = next((n for n in range(min(len(run), 16), least - 1, -1) if run[:n] in self._meanings), 0)
            if not size and least > 1:  # or `bitte` would hold a bit
                return ["?"]
            parts.append(self._meanings[run[:size]] if size else "?")
            run = run[size or 1 :]
        return parts
