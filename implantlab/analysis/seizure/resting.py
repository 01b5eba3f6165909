"""Each channel's resting levels, learned so that silence, artifacts and seizures do not mislead them."""

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.seizure.features import SHARP, SLOW, WHOLE, looks_ictal
from implantlab.signals import Floats

LESSON = 20
"""Windows that are learned together: 5 s."""
_RECENT, _LONG, _YOUNG = 12, 360, 12  # lessons: a minute, half an hour, a minute
_SILENT_UV = 4.0
_WHITE_SHARE = 0.75  # of the rms, in the sharp band. An amplifier's noise has 0.83, and tissue less.
_UNSTEADY = 4.0


def quantile(values: Floats, share: float) -> Floats:
    """Along the first axis, without NaN. For arrays this small it is far quicker than NumPy's own."""
    return _from_sorted(np.sort(values, axis=0), share)


def _from_sorted(ordered: Floats, share: float) -> Floats:
    if not np.isnan(ordered[-1]).any():  # NaN sorts last.
        return np.asarray(ordered[int(share * len(ordered))])
    rows = (share * (ordered == ordered).sum(axis=0)).astype(np.intp)
    flat = ordered.reshape(len(ordered), -1)
    return np.asarray(flat[rows.ravel(), np.arange(flat.shape[1])].reshape(rows.shape))


class _History:
    """The latest values of each channel, which need not all learn at the same times."""

    def __init__(self, length: int, channels: int) -> None:
        self.values, self.counts = np.full((length, channels), np.nan), np.zeros(channels, dtype=np.intp)

    def add(self, values: Floats, chosen: NDArray[np.bool_]) -> None:
        self.values[self.counts[chosen] % len(self.values), chosen] = values[chosen]
        self.counts += chosen

    def clear(self, chosen: NDArray[np.bool_]) -> None:
        self.values[:, chosen], self.counts[chosen] = np.nan, 0


class Resting:
    """Levels are `(channels,)` in µV, and NaN while they are unknown.

    `recent` is the sharp band's median over the last quiet minute, and `slow` the slow band's. `usual` is the
    sharp band's upper quartile over half an hour, of only such signal as can be trusted to be resting tissue.
    """

    def __init__(self, channels: int) -> None:
        self._sharp, self._slow = _History(_RECENT, channels), _History(_RECENT, channels)
        self._long = _History(_LONG, channels)
        self.recent, self.slow, self.usual = np.full((3, channels), np.nan)

    @property
    def young(self) -> NDArray[np.bool_]:
        return self._long.counts < _YOUNG

    def learn(self, values: Floats, usable: NDArray[np.bool_]) -> None:
        """From `(LESSON, channels, features)`, of which `usable` are `(LESSON, channels)`."""
        ordered = np.sort(np.where(usable[:, :, None], values, np.nan), axis=0)
        typical, sharp = _from_sorted(ordered, 0.5), ordered[:, :, SHARP]
        steady = _from_sorted(sharp, 0.75) <= _UNSTEADY * _from_sorted(sharp, 0.25)
        taught = steady & (2 * usable.sum(axis=0) >= LESSON)
        level, whole = typical[:, SHARP], typical[:, WHOLE]
        silent = (whole < _SILENT_UV) | (level > _WHITE_SHARE * whole)
        trusted, known = taught & ~silent & ~looks_ictal(typical), self._long.counts > 0
        # Silence is a resting level only for a channel that has shown nothing else.
        taught &= ~(silent & known & (level < self.usual / 2))
        for history, level_now in ((self._sharp, level), (self._slow, typical[:, SLOW])):
            if (first := trusted & ~known).any():
                history.clear(first)
            history.add(level_now, taught)
        self._long.add(level, trusted)
        self._update()

    def accept(self, values: Floats) -> None:
        """Take these `(windows, channels, features)` for a new resting level, whatever they look like."""
        typical = quantile(values, 0.5)
        changed = ~(typical[:, SHARP] <= 2 * self.recent) & ~np.isnan(typical[:, SHARP])
        for history, feature in ((self._sharp, SHARP), (self._slow, SLOW), (self._long, SHARP)):
            history.clear(changed)
            history.add(typical[:, feature], changed)
        self._update()

    def _update(self) -> None:
        self.recent, self.slow = quantile(self._sharp.values, 0.5), quantile(self._slow.values, 0.5)
        self.usual = quantile(self._long.values, 0.75)
