"""Meters take in a `measure` step's samples as they come, and then give its figures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from implantlab.analysis import AnalysisError
from implantlab.analysis.bad_channels import Marked, about_bad, without_marked
from implantlab.analysis.conditioning import filters
from implantlab.analysis.definition import Analysis, Figure, Span
from implantlab.analysis.detection import declaration_of
from implantlab.analysis.inputs import stream_named
from implantlab.analysis.options import Input
from implantlab.protocol.quantities import MEASURED, Detections, Firings, Measured, Quantity
from implantlab.settings import Settings
from implantlab.signals import Block, Event

__all__ = ["Meter", "Span", "column_units", "meter", "needs_scipy", "stream_named"]


class Meter(ABC):
    """Making one checks its quantity against the streams, and raises `AnalysisError`."""

    units: dict[str, str]
    """Each figure's unit, by its name. A meter with one figure names it ""."""
    own_events = False
    """Whether it is told only of the markers and actions of the steps within its own."""

    def feed(self, block: Block) -> None:  # noqa: B027
        """Take a block of any stream, already cut to the span."""

    @abstractmethod
    def note(self, event: Event) -> None: ...

    @abstractmethod
    def read(self) -> Sequence[float]:
        """The figures in the order of `units`. Raises `AnalysisError` if the samples gave none."""

    def notices(self) -> list[str]:
        """What must be known of the figures that `read` gave."""
        return []


class _AnalysisMeter(Meter):
    """Reads its figures off the result of the computation that the analysis's route also runs."""

    def __init__(
        self, analysis: Analysis, options: Settings, figures: Mapping[str, Figure], span: Span
    ) -> None:
        self._computation, self._figures = analysis.computation(options, span), figures
        self.units = {name: each.unit.format(unit=self._computation.unit) for name, each in figures.items()}

    def feed(self, block: Block) -> None:
        for reader in self._computation.readers:
            reader.feed(block)

    def note(self, event: Event) -> None:
        self._computation.note(event)

    def read(self) -> Sequence[float]:
        result = self._computation.result()
        values = [
            np.array(result[figure.field], dtype=np.float64).item() for figure in self._figures.values()
        ]
        if all(map(math.isnan, values)):
            raise AnalysisError("No sample arrived.")
        return values

    def notices(self) -> list[str]:
        span, notices = self._computation.span, self._computation.notices()
        read = {channel.name for channel in span.stream.channels} | {span.source.reference}
        return about_bad({name: name in read for name in span.source.left_out}.items()) + notices


class _FiringsMeter(Meter):
    def __init__(self, quantity: Firings) -> None:
        self.units, self._rule = {"count": "1", "latency_s": "s"}, quantity.rule
        self._count, self._latency_s = 0, math.nan

    def note(self, event: Event) -> None:
        if (event.kind, event.label) == ("rule", self._rule) and event.data.get("outcome") == "done":
            self._count += 1
            self._latency_s = float(np.fmax(self._latency_s, event.data["latency_s"]))

    def read(self) -> Sequence[float]:
        return [self._count, self._latency_s]


def meter(quantity: Quantity, span: Span, bad: Marked | None = None) -> Meter:
    if isinstance(quantity, Firings):
        return _FiringsMeter(quantity)
    source = without_marked(quantity, span.streams, bad or {})
    if isinstance(quantity, Detections):
        analysis, kind = declaration_of(quantity.of)
        options = _options(analysis, quantity.of)
        return _AnalysisMeter(analysis, options, kind.figures, replace(span, source=source))
    if len(quantity.channels or ()) > 1:
        raise AnalysisError("This quantity is one channel's. Give each channel a value of its own.")
    measured = _measured(quantity)
    span = replace(span, source=source.model_copy(update={"channels": (source.channels or (0,))[:1]}))
    analysis = measured.analysis
    gauge = _AnalysisMeter(analysis, _options(analysis, quantity), measured.measure.figures, span)
    gauge.own_events = measured.measure.own_events
    return gauge


def needs_scipy(quantity: Quantity) -> bool:
    if isinstance(quantity, Firings):
        return False
    analysis = (
        declaration_of(quantity.of)[0] if isinstance(quantity, Detections) else _measured(quantity).analysis
    )
    return analysis.needs_scipy or filters(quantity)


def column_units(name: str, gauge: Meter) -> dict[str, str]:
    """A value's columns in the results table, with their units."""
    return {f"{name}.{figure}" if figure else name: unit for figure, unit in gauge.units.items()}


def _measured(quantity: Input) -> Measured:
    return MEASURED[dict(quantity)["kind"]]


def _options(analysis: Analysis, given: Settings) -> Settings:
    """The analysis's own options among those given, with the fewest points since no plot is drawn."""
    values = dict(given) | {"points": 1}
    names = analysis.options.model_fields.keys() & values.keys() - {"kind"}
    return analysis.options.model_validate({name: values[name] for name in names})
