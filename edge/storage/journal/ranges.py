"""Sets of message ids, which are nearly always a few long runs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

LAST_ID = 2**62
"""Above every id."""

Span = tuple[int, int]
"""The ids above the first number, up to and including the second."""


class Ranges:
    __slots__ = ("ends",)

    def __init__(self, ends: Iterable[int] = ()) -> None:
        self.ends = list(ends)
        """The two numbers of each span, all rising."""

    def __bool__(self) -> bool:
        return bool(self.ends)

    def __iter__(self) -> Iterator[Span]:
        return zip(self.ends[::2], self.ends[1::2], strict=True)

    def __contains__(self, number: int) -> bool:
        return bisect_left(self.ends, number) % 2 == 1

    def add(self, after: int, upto: int) -> None:
        self._set(after, upto, 0)

    def remove(self, after: int, upto: int) -> None:
        self._set(after, upto, 1)

    def covers(self, after: int, upto: int) -> bool:
        index = bisect_right(self.ends, after)
        return after >= upto or (index % 2 == 1 and upto <= self.ends[index])

    def touches(self, after: int, upto: int) -> bool:
        index = bisect_right(self.ends, after)
        return after < upto and (index % 2 == 1 or (index < len(self.ends) and self.ends[index] < upto))

    def within(self, after: int, upto: int) -> "Ranges":
        inner = self.ends[(first := bisect_right(self.ends, after)) : (last := bisect_left(self.ends, upto))]
        return Ranges([after] * (first % 2) + inner + [upto] * (last % 2) if after < upto else ())

    def gaps(self, after: int, upto: int) -> "Ranges":
        missing = Ranges((after, upto) if after < upto else ())
        for span in self.within(after, upto):
            missing.remove(*span)
        return missing

    def _set(self, after: int, upto: int, inside: int) -> None:
        if after < upto:
            first, last = bisect_left(self.ends, after), bisect_right(self.ends, upto)
            self.ends[first:last] = [after] * (first % 2 == inside) + [upto] * (last % 2 == inside)
