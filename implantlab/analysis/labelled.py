"""The events of a span that have a given label."""

from collections import Counter

from implantlab.analysis.definition import MAX_EVENTS, Span
from implantlab.analysis.traces import AnalysisError
from implantlab.signals import Event


class LabelledEvents:
    """It also counts the other labels, to name them if none matches."""

    def __init__(self, label: str, span: Span) -> None:
        self._label, self._span = label, span
        self._times_s: list[float] = []
        self._labels: Counter[str] = Counter()

    def note(self, event: Event) -> None:
        if self._span.start_s - 1e-9 <= event.time_s < self._span.stop_s:
            self._labels[event.label] += 1
            if event.label == self._label and len(self._times_s) <= MAX_EVENTS:
                self._times_s.append(event.time_s)

    def times_s(self) -> list[float]:
        """In order. Raises `AnalysisError` if there are none, or too many."""
        if not self._times_s:
            known = ", ".join(name for name, _ in self._labels.most_common(20)) or "none"
            raise AnalysisError(
                f"No event in this span is labelled {self._label!r}. The labels are: {known}."
            )
        if len(self._times_s) > MAX_EVENTS:
            raise AnalysisError(f"An analysis takes at most {MAX_EVENTS:,} events. Choose a shorter span.")
        return sorted(self._times_s)
