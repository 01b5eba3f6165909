"""The methods of a session that give arrays, data frames and plots."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from implantlab.client import arrays, plotting
from implantlab.client.connection import Connection, LabError
from implantlab.signals import Event, Floats

Channels = str | Sequence[str | int] | None
_PLOT_POINTS = 2000
_PLOT_VALUES = 400_000
_PLOT_EVENTS = 200


class SessionArrays:
    """Each method reads one stream or montage, by default the main stream, and fetches only what is asked.

    The span is from `start_s` up to, but not including, `stop_s`, in seconds from the session's start.
    `channels` are names or positions, and the result has them in that order. Booleans are a mask.
    """

    info: dict[str, Any]
    _lab: Connection
    _route: str

    def to_numpy(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Channels = None,
    ) -> Floats:
        """`(samples, channels)` float64 in SI units, evenly spaced from `start_s`, with NaN in gaps.

        If the rate changes within the span, slower parts are interpolated to the highest, with a warning.
        """
        return self._read(stream, start_s, stop_s, self._names(stream, channels), even=True).values

    def to_dataframe(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Channels = None,
    ) -> Any:
        """A `pandas.DataFrame` indexed by `time_s`, with a column in SI units for each channel.

        Each sample has its own time and none is interpolated. Gaps are NaN. `attrs["units"]` has the units.
        """
        names = self._names(stream, channels)
        return arrays.as_dataframe(self._read(stream, start_s, stop_s, names, even=False), names)

    def to_mne(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Channels = None,
    ) -> Any:
        """The rows of `to_numpy` as an `mne.io.RawArray`, whose times count from the first row.

        Events become annotations. Gaps are NaN and annotated as bad, which MNE's analyses skip.
        Channels have the names that they were given, and the bad ones are in `info["bads"]`.
        """
        arrays.require("mne", "to_mne")
        span = self._read(stream, start_s, stop_s, self._names(stream, channels), even=True, gaps=True)
        self.info = self._lab.request("GET", self._route)
        return arrays.as_mne(span, self.info, self._events_in(span))

    def to_spikeinterface(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Channels = None,
        fill_gaps: bool = False,
        positions_um: Mapping[str, tuple[float, float]] | None = None,
    ) -> Any:
        """The rows of `to_numpy` as a SpikeInterface recording in memory, with voltages as float32 in µV.

        Each stretch between gaps is a segment with its own start time. `fill_gaps` gives one segment, with
        a straight line across each gap. The annotations `gaps` and `events` list both in session time.
        `positions_um` gives the electrodes' x and y by name, which sorters need.
        """
        arrays.require("spikeinterface.core", "to_spikeinterface")
        span = self._read(stream, start_s, stop_s, self._names(stream, channels), even=True, gaps=True)
        events = self._events_in(span)
        return arrays.as_spikeinterface(span, events, fill_gaps=fill_gaps, positions_um=positions_um)

    def plot(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Channels = None,
        ax: Any = None,
    ) -> Any:
        """Draw the traces, gaps and events, on `ax` or in a new figure, and return the Matplotlib figure.

        A long span is drawn from its minima and maxima, so a week costs as little as a second.
        """
        self.info = self._lab.request("GET", self._route)
        names = self._names(stream, channels)
        points = min(_PLOT_POINTS, _PLOT_VALUES // max(1, len(names or self._all_names(stream))))
        span = {"start_s": start_s, "stop_s": stop_s}
        envelope = self._lab.request(
            "GET", f"{self._route}/envelope", stream=stream, channels=names, points=points, **span
        )
        stream = envelope["stream"]
        if not envelope["times_s"]:
            raise self._nothing_in(stream, start_s, stop_s)
        events = self._lab.request("GET", f"{self._route}/events", limit=_PLOT_EVENTS, spread=True, **span)
        labels = {each["channel"]: each["name"] for each in self.info["channels"] if each["stream"] == stream}
        return plotting.draw(
            envelope,
            names=[labels.get(each["name"]) or each["name"] for each in envelope["channels"]],
            events=events["items"],
            span_s=(start_s, min(self.info["duration_s"], stop_s or math.inf)),
            holes_s=self._holes_s(stream),
            title=f"{self.info['name']}: {stream}",
            ax=ax,
        )

    def _read(
        self, stream: str | None, start_s: float, stop_s: float | None, names: list[str] | None, **form: bool
    ) -> arrays.Span:
        asked = {"stream": stream, "start_s": start_s, "stop_s": stop_s, "channels": names}
        span = arrays.read_span(self._lab, f"{self._route}/values", **asked, **form)
        if names and len(names) != len(span.channels):
            raise ValueError(f"channels names one channel twice: {', '.join(names)}. Name each once.")
        if not len(span.values):
            raise self._nothing_in(span.stream, start_s, stop_s)
        return span

    def _nothing_in(self, stream: str, start_s: float, stop_s: float | None) -> LabError:
        self.info = self._lab.request("GET", self._route)
        until = "on" if stop_s is None else f"to {stop_s:g} s"
        return LabError(
            f"{stream} has no sample from {start_s:g} s {until}. "
            f"The session lasts {self.info['duration_s']:g} s. Choose another span.",
            422,
        )

    def _events_in(self, span: arrays.Span) -> list[Event]:
        """From a sample before the first row, since an event at `start_s` may lie just before that row."""
        start_s = max(0.0, span.start_s - 1 / span.rate_hz)
        found = self._lab.pages(f"{self._route}/events", start_s=start_s, stop_s=span.stop_s)
        return [Event(each["time_s"], each["label"], each["kind"], each["duration_s"]) for each in found]

    def _names(self, stream: str | None, channels: Channels) -> list[str] | None:
        if channels is None:
            return None
        chosen = [channels] if isinstance(channels, str | Integral) else list(channels)
        if not chosen:
            raise ValueError("channels is empty. Name at least one channel, or leave it out for all.")
        if all(isinstance(each, str) for each in chosen):
            return list(map(str, chosen))
        self.info = self._lab.request("GET", self._route)
        known = dict(enumerate(self._all_names(stream)))
        if known and any(isinstance(each, bool | np.bool_) for each in chosen):
            if len(chosen) != len(known) or np.array(chosen).dtype != bool:
                raise ValueError(f"A mask has True or False for each of the {len(known)} channels. Give one.")
            return self._names(stream, [name for at, name in known.items() if chosen[at]])
        for each in chosen:
            if known and not isinstance(each, str) and each not in known:
                raise ValueError(f"There is no channel {each}. The positions are 0 to {len(known) - 1}.")
        return [each if isinstance(each, str) else known.get(int(each), str(each)) for each in chosen]

    def _all_names(self, stream: str | None) -> list[str]:
        """Empty for a stream that does not exist, which the lab then refuses in its own words."""
        if montage := self._montage(stream):
            return [f"{pair['channel']}-{pair['reference']}" for pair in montage["pairs"]]
        return [each["name"] for each in self._stream(stream).get("channels", ())]

    def _holes_s(self, stream: str) -> list[tuple[float, float]]:
        """The times between segments, when the stream was off."""
        segments = self._stream(self._montage(stream).get("stream", stream)).get("segments", ())
        holes = []
        for before, after in pairwise(segments):
            end_s = before["start_s"] + (before["stop"] - before["start"]) / before["rate_hz"]
            if after["start_s"] - end_s >= 1 / before["rate_hz"]:
                holes.append((end_s, after["start_s"]))
        return holes

    def _stream(self, name: str | None) -> dict[str, Any]:
        return next((each for each in self.info["streams"] if name in (None, each["name"])), {})

    def _montage(self, name: str | None) -> dict[str, Any]:
        return next((each for each in self.info["montages"] if each["name"] == name), {})
