"""One `measure` step under way, which ends as a row of its run's results."""

import math
from collections.abc import Sequence

from implantlab.analysis import AnalysisError
from implantlab.protocol.meters import Span, column_units, meter
from implantlab.protocol.planning import Move, cell
from implantlab.signals import Block, Event, Item, clip
from server.worker.messages import Cell


class Measuring:
    """`session` is the id and the origin of the session that it lies in. Raises `AnalysisError`."""

    def __init__(self, move: Move, span: Span, session: tuple[str, float] | None) -> None:
        self.stop_s = span.start_s + span.duration_s
        self.start_s = span.start_s
        self._meters = {name: meter(quantity, span) for name, quantity in move.subject.values.items()}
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

    def note(self, event: Event) -> None:
        for gauge in self._meters.values():
            gauge.note(event)

    def feed(self, items: Sequence[Item]) -> None:
        for item in items:
            part = clip(item, self.start_s, self.stop_s)
            if isinstance(part, Event) and part.kind == "rule":
                self.note(part)
            for name, gauge in self._meters.items() if isinstance(part, Block) else ():
                try:
                    if isinstance(part, Block) and name not in self._faults:
                        gauge.feed(part)
                except AnalysisError as error:
                    self._faults[name] = str(error)

    def row(self) -> dict[str, Cell]:
        """A value that the samples do not give is null, and `note` says why."""
        row = dict(self._row)
        for name, gauge in self._meters.items():
            columns = column_units(name, gauge)
            row |= dict.fromkeys(columns)
            try:
                figures = [] if name in self._faults else gauge.read()
            except AnalysisError as error:
                self._faults[name], figures = str(error), []
            row |= {c: float(f) for c, f in zip(columns, figures, strict=False) if math.isfinite(f)}
        row["note"] = " ".join(f"{name}: {fault}" for name, fault in self._faults.items()) or None
        return row
