"""What an analysis declares. Its route, its `measure` kinds and its rule kind all follow from this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from implantlab.analysis.binning import Binner
from implantlab.analysis.conditioning import check_conditioning
from implantlab.analysis.detectors import Detector
from implantlab.analysis.inputs import Reader, stream_named
from implantlab.analysis.options import Input
from implantlab.analysis.traces import AnalysisError, Trace, check_window
from implantlab.settings import Settings
from implantlab.signals import Channel, Event, Stream

MAX_VALUES = 1_000_000
"""In a result."""
MAX_EVENTS = 10_000
MAX_BINS = 100_000
QUICK_WINDOWS = 2000
"""So many spectra take less time than starting a process for them would."""
_LONGEST_LIVE_WINDOW_S = 30

Row = list[float | None]
ByChannel = list[Row]


class Record(BaseModel):
    """Base of a result and of the items in its lists. A null stands where no sample was."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=True, defer_build=True)


class Result(Record):
    stream: str
    start_s: float
    stop_s: float
    channels: list[Channel]
    clipped: list[float] = Field([], description="By channel, the share of samples at the converter's limit.")
    notices: list[str] = Field([], description="What was left out or is in doubt, in sentences.")
    bad_channels: list[str] = Field(
        [], description="Marked bad, and so left out unless named, and out of any average reference."
    )


@dataclass(frozen=True)
class Span:
    """The samples to analyse: `source`, one of `streams`, from `start_s` for `duration_s`.

    A `live` span is a `measure` step's, which is computed in the rig's process as the samples arrive.
    """

    start_s: float
    duration_s: float
    streams: Sequence[Stream]
    source: Input = field(default_factory=Input)
    live: bool = True

    @property
    def stop_s(self) -> float:
        return self.start_s + self.duration_s

    @cached_property
    def stream(self) -> Stream:
        """With only the chosen channels. If the rate changes within a stored span, it has the highest."""
        return check_conditioning(self.source, stream_named(self.streams, self.source.stream))

    def binner(self, step_s: float, *, resolve: bool = False) -> Binner:
        return Binner(start_s=self.start_s, stop_s=self.stop_s, step_s=step_s, resolve=resolve)

    def check_window(self, window_s: float) -> None:
        """Raise `AnalysisError` if windows of this length are too large, or too long for a live step."""
        check_window(window_s, self.stream.rate_hz, len(self.stream.channels))
        if self.live and window_s > _LONGEST_LIVE_WINDOW_S:
            raise AnalysisError(
                f"window_s is {window_s:g}, but must be at most {_LONGEST_LIVE_WINDOW_S} in a measure step."
            )

    def check_fits(self, window_s: float) -> None:
        """As `check_window`, and a step that could never fill one window is refused before its run."""
        self.check_window(window_s)
        if self.live and window_s > self.duration_s:
            raise AnalysisError(
                f"window_s is {window_s:g}, but the step lasts {self.duration_s:g} s. Shorten it."
            )

    def check_size(self, per_channel: float, way_out: str = "Ask for fewer points or channels.") -> None:
        """Raise `AnalysisError` if a result with so many values for each channel is too large."""
        if (values := per_channel * len(self.stream.channels)) > MAX_VALUES:
            raise AnalysisError(f"That is {values:,.0f} values, and a reply holds {MAX_VALUES:,}. {way_out}")


class Computation(ABC):
    """One analysis of one span, under way. Its memory must not grow with the number of samples.

    Making one checks the options against the span and raises `AnalysisError`. That also happens in the
    server, so it must be cheap and must not import SciPy.
    """

    quick = False
    """Whether, given few samples, it may run in the server's own process. It then must not import SciPy."""

    def __init__(self, options: Any, span: Span) -> None:
        self.options, self.span = options, span
        self.readers = [Reader(span.source, span.streams, self.feed)]
        """Append one to read a second signal. Traces are in order only within each reader."""
        self.unit = span.stream.channels[0].unit
        """What `{unit}` stands for in a `Figure`."""

    @abstractmethod
    def feed(self, trace: Trace) -> None:
        """Take the next conditioned samples. The result must not depend on where they were cut."""

    def note(self, event: Event) -> None:  # noqa: B027
        """Take an event, which may lie before the span. A stored span's events all precede its samples."""

    @abstractmethod
    def result(self) -> dict[str, Any]:
        """The fields that the result model adds to `Result`. Lists may be arrays, with NaN for null."""

    def notices(self) -> list[str]:
        """What a reader of the result must know. It is asked after `result`."""
        return list(dict.fromkeys(notice for reader in self.readers for notice in reader.notices()))


@dataclass(frozen=True)
class Figure:
    """A column of a run's results: a `field` of the result, which is a number or a list with one."""

    field: str
    unit: str = "{unit}"


COUNT_AND_RATE = {"count": Figure("count", "1"), "rate_hz": Figure("rate_hz", "Hz")}


@dataclass(frozen=True)
class Measure:
    """A `kind` of value in a `measure` step, for one channel.

    `figures` are by the name that follows the value's own in its column, and a lone one is named "".
    With `own_events`, it is told only of the markers and actions of the steps within it.
    """

    kind: str
    description: str
    figures: Mapping[str, Figure]
    own_events: bool = False


@dataclass(frozen=True)
class DetectorKind:
    """A `kind` for a rule's `when`, and for `of` in the `detections` measure, which gives `figures`.

    `options` has the field `kind`. `check` raises `AnalysisError` for a stream that does not suit them.
    """

    options: type[Settings]
    detector: Callable[[Any], Detector]
    check: Callable[[Any, Stream], None] = lambda _options, _stream: None
    figures: Mapping[str, Figure] = field(default_factory=COUNT_AND_RATE.copy)

    @property
    def kind(self) -> str:
        return str(self.options.model_fields["kind"].default)


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """`name` ends its route. Each field of `options` is a query parameter, and so a number, text or boolean.

    An option named `points` only sets the resolution of a plot, so a `measure` step leaves it out.
    `stream` is the one to read if none is named, in place of the main one.
    """

    name: str
    description: str
    options: type[Settings]
    result: type[Result]
    computation: Callable[[Any, Span], Computation]
    measures: Sequence[Measure] = ()
    detector: DetectorKind | None = None
    stream: str | None = None
    one_channel: bool = False
    needs_scipy: bool = False
