"""A set of whole numbers, kept as ranges."""

from bisect import bisect_left, bisect_right


class Ranges:
    """Each range runs from a start up to a stop. Ranges that touch are joined."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._edges)

    def add(self, start: int, stop: int) -> None:
        if start < stop:
            edges = self._edges
            left, right = bisect_left(edges, start), bisect_right(edges, stop)
            self._edges = edges[:left] + [start] * (1 - left % 2) + [stop] * (1 - right % 2) + edges[right:]

    def within(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The parts of a range that are in the set."""
        return self._parts(start, stop, 1)

    def outside(self, start: int, stop: int) -> list[tuple[int, int]]:
        return self._parts(start, stop, 0)

    def _parts(self, start: int, stop: int, parity: int) -> list[tuple[int, int]]:
        if stop <= start:
            return []
        edges = self._edges
        left = bisect_right(edges, start)
        cuts = [start, *edges[left : bisect_left(edges, stop)], stop][(left + parity) % 2 :]
        return list(zip(cuts[::2], cuts[1::2], strict=False))
