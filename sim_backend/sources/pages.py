"""Signals made a page at a time, so that a small step costs only an interpolation."""

from collections.abc import Callable

import numpy as np

from implantlab.signals import Floats


class Pages:
    """`render(n)` gives page n, `(channels, length)`, sampled well above the signal's band."""

    def __init__(
        self, render: Callable[[int], Floats], *, rate_hz: float, length: int, start_s: float = 0.0
    ) -> None:
        self._render, self._rate_hz, self._length, self._start_s = render, rate_hz, length, start_s
        self.forget()

    def forget(self) -> None:
        """Render again what is needed from now on."""
        self._pages: dict[int, Floats] = {}
        self._span = range(0)

    def at(self, times_s: Floats) -> Floats:
        """`(channels, samples)` at rising times."""
        position = (times_s - self._start_s if self._start_s else times_s) * self._rate_hz
        whole = np.floor(position)
        position -= whole
        first, last = int(whole[0]) // self._length, (int(whole[-1]) + 1) // self._length
        if first not in self._span or last not in self._span:
            self._load(range(first, last + 1))
        index = whole.astype(np.intp)
        index -= self._span.start * self._length
        values = self._slopes.take(index, axis=1)
        values *= position
        values += self._values.take(index, axis=1)
        return values

    def _load(self, span: range) -> None:
        self._pages = {n: self._pages[n] if n in self._pages else self._render(n) for n in span}
        self._span = span
        self._values: Floats = np.concatenate(list(self._pages.values()), axis=1)
        self._slopes: Floats = np.diff(self._values, axis=1)
