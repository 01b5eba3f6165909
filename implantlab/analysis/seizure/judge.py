"""From each window's features to seizures and artifacts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.detectors import detected
from implantlab.analysis.seizure.artifacts import Artifacts
from implantlab.analysis.seizure.features import (
    CLIPPED,
    DRIFT,
    FEATURES,
    HOP_S,
    LOW_OVER_MID,
    MUSCLE,
    SHARP,
    SLOW,
    SPIKINESS,
    WINDOW_S,
    Windows,
    looks_ictal,
)
from implantlab.analysis.seizure.resting import LESSON, Resting, quantile
from implantlab.signals import Event, Floats

TRACED_S = 30.0
_KEPT = round(TRACED_S / HOP_S)
_LEAST_UV, _LEAST_UNTRUSTED_UV = 10.0, 20.0
_UNLEARNED_UV = 100.0
_IMPLAUSIBLE = 3.0  # times the threshold: on a young baseline, more likely a lead that was plugged in
_DRIFT_SHARE = 0.6
_NO_MUSCLE, _SOME_MUSCLE = 0.8, 2.0
_CLIPPED_SHARE, _SMOOTH = 0.1, 2.0
_BUILD_S, _BUILD_LULL_S, _BUILD_SHARE = 8.0, 1.0, 0.25
_SHAPE_WINDOWS = 9
_QUIET_S, _QUIET_SHARE, _LONGEST_QUIET_S = 1.5, 0.25, 10.0
_LONGEST_GAP_S = 30.0
_SHAPELESS_S, _LONGEST_S = 120.0, 900.0  # past these the level is taken for a new resting level
_RAISED, _LEAST_LEAD = 2.0, 2.0
_MUSCLE_RATIO, _LEAST_MUSCLE_UV = 2.5, 10.0
_SLOW_RATIO, _LEAST_SLOW_UV = 4.0, 25.0

Flags = NDArray[np.bool_]


@dataclass(slots=True)
class _Spell:
    """Activity that outlives lulls, so long as it fills more of the time than they do."""

    onset_s: float
    active_s: float
    """When it last had no lull to make up for."""
    quiet_s: float = 0.0

    def step(self, time_s: float, *, active: bool) -> None:
        self.quiet_s = max(0.0, self.quiet_s + (-HOP_S if active else HOP_S))
        self.active_s = self.active_s if self.quiet_s else time_s


@dataclass(slots=True, kw_only=True)
class _Seizure(_Spell):
    channel: str
    peak_uv: float
    shaped_s: float
    """When it last showed spikes or a sharp rhythm."""


@dataclass(frozen=True, slots=True)
class _Signs:
    """`(channels,)` flags of one window, or `(windows, channels)` of several."""

    loud: Flags
    """Above the threshold, and neither muscle nor under a large drift, as when a lead moves."""
    large: Flags
    """So far above the threshold that its shape does not matter, with at most some muscle."""
    going: Flags
    """Above half the threshold. Under muscle, a slower rhythm must be there too."""

    def of(self, row: int) -> "_Signs":
        return _Signs(self.loud[row], self.large[row], self.going[row])


class Judge:
    """Its thresholds change only between lessons, so a lesson's windows are compared all at once."""

    def __init__(
        self, names: list[str], *, ratio: float, threshold_uv: float | None, min_duration_s: float
    ) -> None:
        self._names, self._ratio, self._fixed_uv = names, ratio, threshold_uv
        # A lone spike or pop lies in four windows, so the default of 1 s takes five.
        self._needed = min_duration_s / HOP_S + 1
        self._resting, self._artifacts = Resting(len(names)), Artifacts(TRACED_S + WINDOW_S)
        self._times_s, self._values = np.full(_KEPT, -np.inf), np.full((_KEPT, len(names), FEATURES), np.nan)
        self._usable = np.zeros((LESSON, len(names)), dtype=bool)
        self._seizure: _Seizure | None = None
        self._loud = self._large = 0
        """How many windows in a row have been so."""
        self._building: _Spell | None = None
        self._built_s = 0.0
        """How much of that spell has been large."""
        self._last_s = self._ended_s = -np.inf
        self._seen_s = 0.0
        self.windows = 0
        self.notices: list[str] = []
        self._set_thresholds()

    def take(self, windows: Windows, blanked: Flags) -> list[Event]:
        events, first = [], 0
        while first < len(windows.times_s):
            part = slice(first, first + LESSON - self.windows % LESSON)
            events += self._take(
                windows.times_s[part], windows.seen_s[part], windows.values[part], blanked[part]
            )
            first = part.stop
        return events

    @property
    def has_rested(self) -> bool:
        """Whether any channel has shown signal that can be trusted to be at rest."""
        return bool((~np.isnan(self._resting.usual)).any())

    def finish(self) -> list[Event]:
        return self._end() + self._artifacts.due(self._seen_s, ended=True)

    def _set_thresholds(self) -> None:
        """Above `_sure_uv` size is enough. Between `_loud_uv` and that, it must also look like a seizure."""
        resting = self._resting
        least_uv = np.where(np.isnan(resting.usual), _LEAST_UNTRUSTED_UV, _LEAST_UV)
        loud_uv = np.maximum(self._ratio * np.fmax(resting.recent, resting.usual / 2), least_uv)
        sure_uv = np.maximum(self._ratio * resting.usual / 1.25, loud_uv)
        self._loud_uv = np.where(np.isnan(loud_uv), _UNLEARNED_UV, loud_uv)
        self._going_uv = self._loud_uv / 2
        self._sure_uv = np.where(np.isnan(sure_uv), np.inf, sure_uv)
        self._ceiling_uv = np.where(resting.young, _IMPLAUSIBLE * self._sure_uv, np.inf)
        if self._fixed_uv is not None:
            self._loud_uv = self._going_uv = self._sure_uv = np.full(len(self._names), self._fixed_uv)
            self._ceiling_uv = np.full(len(self._names), np.inf)
        self._muscle_uv = np.maximum(_MUSCLE_RATIO * resting.recent, _LEAST_MUSCLE_UV)
        self._slow_uv = np.maximum(_SLOW_RATIO * resting.slow, _LEAST_SLOW_UV)

    def _take(self, times_s: Floats, seen_s: Floats, values: Floats, blanked: Flags) -> list[Event]:
        count, place = len(times_s), self.windows % LESSON
        self._times_s = np.concatenate((self._times_s[-_KEPT:], times_s))
        self._values = np.concatenate((self._values[-_KEPT:], values))
        # Clipping gives a smooth rhythm such as theta harmonics that it does not have.
        clipped = values[:, :, CLIPPED] > _CLIPPED_SHARE
        distorted = clipped & (values[:, :, SPIKINESS] < _SMOOTH) & (values[:, :, LOW_OVER_MID] < 1)
        sharp, muscle = values[:, :, SHARP] * ~distorted, values[:, :, MUSCLE]
        loud = (sharp > self._loud_uv) & (muscle < 1)
        signs = _Signs(
            loud & (values[:, :, DRIFT] < _DRIFT_SHARE),
            (sharp > self._sure_uv) & (sharp < self._ceiling_uv) & (muscle < _SOME_MUSCLE),
            loud | ((sharp > self._going_uv) & (self._raised(values) > _RAISED)),
        )
        in_muscle, in_slow = self._artifact_ratios(values)
        usable = (sharp == sharp) & ~(signs.large | clipped | blanked[:, None] | (in_muscle > 1))
        marked = ((in_muscle > 1) | (in_slow > 1)).any(axis=1) & ~blanked
        events = []
        eventful = (signs.going.any(axis=1) | marked).tolist()
        for row, time_s in enumerate(times_s.tolist()):
            if eventful[row] or self._seizure or self._building:
                self._seen_s = float(seen_s[row])
                events += self._step(_KEPT + row, signs.of(row), bool(blanked[row]))
                usable[row] &= not (self._seizure or self._built_s)
                if marked[row]:
                    self._mark(time_s, in_muscle[row], in_slow[row])
                if self._seizure and not self._seizure.quiet_s:
                    self._artifacts.drop_from(self._seizure.onset_s)
            self._last_s = time_s
        self._seen_s = float(seen_s[-1])
        self._usable[place : place + count] = usable
        self.windows += count
        if not self.windows % LESSON:
            events += self._learn()
        return events + self._artifacts.due(self._seen_s)

    def _artifact_ratios(self, values: Floats) -> tuple[Floats, Floats]:
        """`(windows, channels)` of muscle and of slow artifacts, which are over 1 where there is one."""
        sharp = values[:, :, SHARP]
        # Neither theta and alpha, nor the slow wave that follows a spike.
        smooth = (values[:, :, LOW_OVER_MID] > 2) & (sharp < self._loud_uv / 2)
        return sharp * (values[:, :, MUSCLE] >= 1) / self._muscle_uv, values[
            :, :, SLOW
        ] * smooth / self._slow_uv

    def _mark(self, time_s: float, in_muscle: Floats, in_slow: Floats) -> None:
        kind, ratios = ("muscle", in_muscle) if (in_muscle > 1).any() else ("slow", in_slow)
        column = int(np.where(ratios > 1, ratios, 0).argmax())
        self._artifacts.add(time_s, kind, self._names[column], float(ratios[column]))

    def _step(self, at: int, signs: _Signs, blanked: bool) -> list[Event]:
        time_s = float(self._times_s[at])
        gap_s = time_s - self._last_s
        events = self._end() if gap_s > _LONGEST_GAP_S else []
        if self._seizure:
            return self._follow(self._seizure, at, signs, blanked)
        if gap_s > 2 * WINDOW_S:
            self._forget()
        for begun in (self._abrupt(at, signs), self._gradual(at, signs)):
            if begun is not None:
                return [*events, self._declare(at, *begun)]
        return events

    def _forget(self) -> None:
        self._loud, self._large, self._building, self._built_s = 0, 0, None, 0.0

    def _abrupt(self, at: int, signs: _Signs) -> tuple[float, Flags] | None:
        """The start and the channels of clean sharp activity, once it has lasted long enough."""
        self._loud = self._loud + 1 if signs.loud.any() else 0
        self._large = self._large + 1 if (signs.loud & signs.large).any() else 0
        if self._loud < self._needed:
            return None
        typical = quantile(self._values[at + 1 - min(self._loud, _SHAPE_WINDOWS) : at + 1], 0.5)
        where = signs.loud & (typical[:, MUSCLE] < _NO_MUSCLE)
        if self._large < self._needed:
            where &= looks_ictal(typical)
        return (float(self._times_s[at]) - (self._loud - 1) * HOP_S, where) if where.any() else None

    def _gradual(self, at: int, signs: _Signs) -> tuple[float, Flags] | None:
        """The same for activity that wavers, or is mixed with muscle or movement. It has to last longer."""
        time_s, values, going = float(self._times_s[at]), self._values[at], bool(signs.going.any())
        if not (going or self._building):
            return None
        spell = self._building = self._building or _Spell(time_s, time_s)
        spell.step(time_s, active=going)
        # Where it is strongest tells best whether it is all muscle.
        strongest = np.fmax(values[:, SHARP] / self._loud_uv, 0).argmax()
        if (signs.going & signs.large).any() and values[strongest, MUSCLE] < _SOME_MUSCLE:
            self._built_s += HOP_S
        lasted_s = spell.active_s - spell.onset_s
        if spell.quiet_s > _BUILD_LULL_S or time_s - spell.onset_s > TRACED_S + self._needed * HOP_S:
            self._forget()
        elif (
            going
            and lasted_s >= max(_BUILD_S, self._needed * HOP_S)
            and self._built_s >= _BUILD_SHARE * lasted_s
        ):
            return spell.onset_s, signs.going
        return None

    def _declare(self, at: int, began_s: float, where: Flags) -> Event:
        time_s, sharp = float(self._times_s[at]), self._values[at, :, SHARP]
        column = int(np.where(where, sharp / self._loud_uv, 0).argmax())
        first = max(int(np.searchsorted(self._times_s, began_s - HOP_S / 2)), at + 1 - _KEPT)
        peak_uv = float(np.nanmax(self._values[first : at + 1, column, SHARP]))
        onset_s = min(began_s, self._traced_back(first, at))
        self._seizure = _Seizure(
            onset_s, time_s, channel=self._names[column], peak_uv=peak_uv, shaped_s=time_s
        )
        self._forget()
        if np.isnan(self._resting.recent[column]) and self._fixed_uv is None:
            self._notice(f"The seizure at {onset_s:.1f} s came before any resting signal to compare it with.")
        return self._event("seizure", onset_s, self._seizure)

    def _raised(self, values: Floats) -> Floats:
        """How far above rest each channel is, in anything but theta, alpha and muscle."""
        sharp = values[..., SHARP] * (values[..., MUSCLE] < 1) / self._resting.recent
        slow = values[..., SLOW] * (values[..., LOW_OVER_MID] > 1) / self._resting.slow
        return np.asarray(np.fmax(sharp * (values[..., CLIPPED] <= _CLIPPED_SHARE), slow))

    def _traced_back(self, first: int, at: int) -> float:
        """Where the change began: the start from which one channel's sum of evidence for it is greatest."""
        earlier = slice(at + 1 - _KEPT, first)
        times_s = self._times_s[earlier][::-1]
        ratios = np.nan_to_num(self._raised(self._values[earlier][::-1]))
        evidence = np.log(np.clip(ratios / _RAISED, 0.5, 1.5))
        evidence[times_s <= max(self._ended_s, self._times_s[at] - TRACED_S)] = -np.inf
        sums = evidence.cumsum(axis=0).max(axis=1, initial=-np.inf)
        return float(times_s[sums.argmax()]) if len(sums) and sums.max() > _LEAST_LEAD else np.inf

    def _follow(self, seizure: _Seizure, at: int, signs: _Signs, blanked: bool) -> list[Event]:
        if (going := bool(signs.going.any())) or not blanked:
            seizure.step(float(self._times_s[at]), active=going)
        seizure.peak_uv = float(
            np.max(self._values[at, :, SHARP], where=signs.going, initial=seizure.peak_uv)
        )
        # The longer it has lasted, the longer a lull it may have.
        lull_s = min(max(_QUIET_S, _QUIET_SHARE * (seizure.active_s - seizure.onset_s)), _LONGEST_QUIET_S)
        return self._end() if seizure.quiet_s >= lull_s else []

    def _learn(self) -> list[Event]:
        lesson, seizure, events = self._values[-LESSON:], self._seizure, []
        if seizure is None:
            self._resting.learn(lesson, self._usable)
        elif self._fixed_uv is None and not seizure.quiet_s:
            typical = quantile(lesson, 0.5)
            if (looks_ictal(typical) & (typical[:, SHARP] > self._loud_uv / 2)).any():
                seizure.shaped_s = self._last_s
            if self._last_s > min(seizure.shaped_s + _SHAPELESS_S, seizure.onset_s + _LONGEST_S):
                self._notice(
                    f"The level that rose at {seizure.onset_s:.0f} s had not fallen by {self._last_s:.0f} s, "
                    "and was taken for the new resting level."
                )
                self._resting.accept(self._values[-_KEPT:])
                events = self._end()
        self._set_thresholds()
        return events

    def _end(self) -> list[Event]:
        seizure, self._seizure = self._seizure, None
        if seizure is None:
            return []
        self._ended_s = seizure.active_s
        return [self._event("seizure end", seizure.active_s, seizure, onset_s=seizure.onset_s)]

    def _event(self, label: str, time_s: float, seizure: _Seizure, **data: float) -> Event:
        decided_s, level_uv = self._seen_s, seizure.peak_uv
        return detected(
            label, time_s, channel=seizure.channel, decided_s=decided_s, level_uv=level_uv, **data
        )

    def _notice(self, text: str) -> None:
        if len(self.notices) < 10:
            self.notices.append(text)
