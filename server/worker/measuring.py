"""One `measure` step under way, which ends as a row of its run's results."""

import math
from collections.abc import Sequence
from dataclasses import replace

from implantlab.analysis import AnalysisError
from implantlab.analysis.bad_channels import Marked
from implantlab.protocol.meters import Span, column_units, meter
from implantlab.protocol.planning import Move, cell
from implantlab.signals import Block, Event, Item, clip
from server.worker.messages import Cell


class Measuring:
    """`session` is the id and the origin of the session that it lies in. Raises `AnalysisError`."""

    def __init__(self, move: Move, span: Span, session: tuple[str, float] | None, bad: Marked) -> None:
        self.stop_s = span.start_s + span.duration_s
        self.start_s = span.start_s
        self._meters = {name: meter(quantity, span, bad) for name, quantity in move.subject.values.items()}
        self._faults: dict[str, str] = {}
        self.units = dict.fromkeys(move.swept, "")
        for name, gauge in self._meters.items():
            self.units |= column_units(name, gauge)
        self._row: dict[str, Cell] = {
            "name": move.subject.name,
            "time_s": round(span.start_s - session[1], 9) if session else move.at_s,
            "duration_s": span.duration_s,
            "session": session[0] if session else None,
            **{setting: cell(value) for setting, value in move.swept.items()},
        }
        self._own: set[tuple[str, str]] = set()
        # What the beaker holds at the start depends on the session's earlier boluses. Those of this very
        # instant are still to come, with the samples.
        for bolus in move.boluses:
            if bolus.time_s < move.at_s:
                self._tell(replace(bolus, time_s=span.start_s + bolus.time_s - move.at_s))

    def give_up(self, why: str) -> None:
        self._faults = dict.fromkeys(self._meters, why)

    def note(self, event: Event) -> None:
        """A step within this one made this event. Meters get it later, as the session stores it."""
        self._own.add((event.kind, event.label))

    def _tell(self, event: Event) -> None:
        for gauge in self._meters.values():
            if not gauge.own_events or (event.kind, event.label) in self._own:
                gauge.note(event)

    def feed(self, items: Sequence[Item]) -> None:
        # Events first, so that a stimulus is known before the samples that it spoils.
        for item in sorted(items, key=lambda item: not isinstance(item, Event)):
            if isinstance(item, Event):
                # An action is logged on the last sample before it, which may lie before the start.
                if item.time_s < self.stop_s and (item.kind != "rule" or item.time_s >= self.start_s):
                    self._tell(item)
            elif isinstance(part := clip(item, self.start_s, self.stop_s), Block):
                for name, gauge in self._meters.items():
                    try:
                        if name not in self._faults:
                            gauge.feed(part)
                    except AnalysisError as error:
                        self._faults[name] = str(error)

    def row(self) -> dict[str, Cell]:
        """A value that the samples do not give is null, and `note` says why. It also has any doubts."""
        row, notes = dict(self._row), []
        for name, gauge in self._meters.items():
            columns = column_units(name, gauge)
            row |= dict.fromkeys(columns)
            try:
                figures = [] if name in self._faults else gauge.read()
            except AnalysisError as error:
                self._faults[name], figures = str(error), []
            row |= {c: float(f) for c, f in zip(columns, figures, strict=False) if math.isfinite(f)}
            said = [self._faults[name]] if name in self._faults else gauge.notices()
            notes += [f"{name}: {' '.join(said)}"] if said else []
        row["note"] = " ".join(notes) or None
        return row
