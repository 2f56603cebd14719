"""Guessing what a misspelt name was meant to be."""

from collections.abc import Collection
from difflib import get_close_matches


def suggestion(word: str, known: Collection[str]) -> str:
    """The end of a sentence about a name that does not exist."""
    close = get_close_matches(word, known, 1) if len(word) < 80 and len(known) <= 2000 else []
    return f"; did you mean {close[0]!r}?" if close else ""
