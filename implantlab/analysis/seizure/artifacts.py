"""Joins the windows that hold an artifact into events, and drops those that turn out to be a seizure's."""

from dataclasses import dataclass

from implantlab.analysis.detectors import detected
from implantlab.analysis.seizure.features import HOP_S
from implantlab.signals import Event

_JOINED_S = 0.8
_LONGEST_S = 60.0


@dataclass(slots=True)
class _Run:
    start_s: float
    stop_s: float
    kind: str
    channel: str
    ratio: float


class Artifacts:
    """An artifact is held for `hold_s`, since a seizure's onset can be traced back that far."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s = hold_s
        self._runs: list[_Run] = []

    def add(self, time_s: float, kind: str, channel: str, ratio: float) -> None:
        run = self._runs[-1] if self._runs else None
        if run is None or time_s - run.stop_s > _JOINED_S or time_s - run.start_s > _LONGEST_S:
            self._runs.append(run := _Run(time_s - HOP_S / 2, time_s, kind, channel, ratio))
        run.stop_s = time_s + HOP_S / 2
        # Muscle moves the electrodes too, so it names a run that has both.
        if (kind == "muscle", ratio) > (run.kind == "muscle", run.ratio):
            run.kind, run.channel, run.ratio = kind, channel, ratio

    def drop_from(self, time_s: float) -> None:
        self._runs = [run for run in self._runs if run.start_s < time_s - _JOINED_S]
        for run in self._runs:
            run.stop_s = min(run.stop_s, time_s)

    def due(self, seen_s: float, *, ended: bool = False) -> list[Event]:
        events = []
        while self._runs and (ended or self._runs[0].stop_s + self._hold_s <= seen_s):
            run = self._runs.pop(0)
            times = {
                "duration_s": run.stop_s - run.start_s,
                "decided_s": min(seen_s, run.stop_s + self._hold_s),
            }
            events.append(detected("artifact", run.start_s, channel=run.channel, kind=run.kind, **times))
        return events
