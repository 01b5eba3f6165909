"""A span of a session in memory, and its forms for pandas, MNE-Python and SpikeInterface."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np

from implantlab.client.connection import Connection, LabError
from implantlab.recording.table import Stretch
from implantlab.recording.to_mne import raw_array
from implantlab.signals import Channel, Event, Floats


def require(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Install it with: pip install {package}") from error


@dataclass(frozen=True, eq=False)
class Span:
    """What `GET /sessions/{id}/values` gives. `values` is `(samples, channels)` in each channel's unit."""

    stream: str
    channels: list[dict[str, Any]]
    stretches: list[Stretch]
    recorded_rates_hz: list[float]
    gaps: list[tuple[int, int, str]] | None
    values: Floats

    @property
    def start_s(self) -> float:
        return self.stretches[0].start_s

    @property
    def rate_hz(self) -> float:
        return self.stretches[0].rate_hz

    @property
    def stop_s(self) -> float:
        last = self.stretches[-1]
        return last.start_s + last.n_samples / last.rate_hz


def read_span(lab: Connection, path: str, **query: Any) -> Span:
    """The bytes go straight into the array, so reading takes little more memory than the result."""
    with lab.receiving(path, "Reading samples", **query) as (_, pieces):
        begun = bytearray()
        for piece in pieces:
            begun += piece
            if b"\n" in piece:
                break
        line, _newline, rest = begun.partition(b"\n")
        header = json.loads(line)
        stretches = [Stretch(**each) for each in header["stretches"]]
        values = np.empty((sum(each.n_samples for each in stretches), len(header["channels"])), "<f8")
        target, filled = values.reshape(-1).view(np.uint8), 0
        for piece in chain([bytes(rest)], pieces):
            target[filled : filled + len(piece)] = np.frombuffer(piece, np.uint8)
            filled += len(piece)
    if filled < len(target):
        raise LabError(f"The lab sent {filled:,} of {len(target):,} bytes. Try again, and see its log.")
    rates_hz = header["recorded_rates_hz"]
    if query["even"] and len(rates_hz) > 1:
        warnings.warn(
            f"This span of {header['stream']} was recorded at {rates_hz[0]:.10g} to {rates_hz[-1]:.10g} S/s, "
            "and its slower parts are interpolated to the highest rate. to_dataframe() gives the samples "
            "as they were recorded.",
            stacklevel=4,
        )
    return Span(header["stream"], header["channels"], stretches, rates_hz, header["gaps"], values)


def as_dataframe(span: Span, names: Sequence[str] | None) -> Any:
    import pandas

    times_s = [each.start_s + np.arange(each.n_samples) / each.rate_hz for each in span.stretches]
    index = pandas.Index(np.concatenate(times_s), name="time_s")
    columns = list(names or (each["name"] for each in span.channels))
    frame = pandas.DataFrame(span.values, index=index, columns=columns, copy=False)
    frame.attrs["units"] = {name: each["unit"] for name, each in zip(columns, span.channels, strict=True)}
    return frame


def as_mne(span: Span, info: Mapping[str, Any], events: Iterable[Event]) -> Any:
    origin = f"rig {info['rig']}" if info["rig"] else "from an upload"
    raw = raw_array(
        span.values,
        stream=span.stream,
        channels=[Channel(each["name"], each["unit"], 1.0) for each in span.channels],
        rate_hz=span.rate_hz,
        start_s=span.start_s,
        gaps=span.gaps or (),
        events=events,
        started_at=datetime.fromisoformat(info["started_at"]) if info["started_at"] else None,
        description=f"{'Simulated' if info['simulated'] else 'Recorded'} by implantlab, {origin}",
    )
    raw.info["bads"] = [each["name"] for each in span.channels if each["bad"]]
    raw.rename_channels({each["name"]: each["label"] for each in span.channels})
    return raw


def as_spikeinterface(
    span: Span,
    events: Iterable[Event],
    *,
    fill_gaps: bool,
    positions_um: Mapping[str, tuple[float, float]] | None,
) -> Any:
    """SpikeInterface's filters spread one NaN over every channel, so none may reach it."""
    from spikeinterface.core import NumpyRecording

    names = [each["name"] for each in span.channels]
    volts = np.array([each["unit"] == "V" for each in span.channels])
    traces = span.values
    traces *= np.where(volts, 1e6, 1.0)
    bounds = _fill(traces, names) if fill_gaps else _unbroken(traces, names)
    recording = NumpyRecording(
        [traces[first:stop].astype(np.float32) for first, stop in bounds],
        span.rate_hz,
        t_starts=[span.start_s + first / span.rate_hz for first, _ in bounds],
        channel_ids=names,
    )
    if volts.all():
        recording.set_channel_gains(1.0)
        recording.set_channel_offsets(0.0)
    recording.set_property("physical_unit", ["uV" if c["unit"] == "V" else c["unit"] for c in span.channels])
    recording.set_property("gain_to_physical_unit", np.ones(len(names)))
    recording.set_property("offset_to_physical_unit", np.zeros(len(names)))
    recording.set_property("channel_name", [each["label"] for each in span.channels])
    recording.set_property("bad", [each["bad"] for each in span.channels])
    if positions_um is not None:
        places = [positions_um.get(each["name"], positions_um.get(each["label"])) for each in span.channels]
        if lacking := [name for name, place in zip(names, places, strict=True) if place is None]:
            raise ValueError(f"positions_um has no position for {lacking[0]}. Give one for each channel.")
        recording.set_dummy_probe_from_locations(np.array(places, dtype=np.float64))
    recording.annotate(
        gaps=[
            {"start_s": span.start_s + row / span.rate_hz, "duration_s": n / span.rate_hz, "cause": cause}
            for row, n, cause in span.gaps or ()
        ],
        events=[
            {key: getattr(each, key) for key in ("time_s", "duration_s", "label", "kind")} for each in events
        ],
    )
    return recording


def _unbroken(values: Floats, names: Sequence[str]) -> list[list[int]]:
    """The first row and the end of each run of rows between the gaps."""
    missing = np.isnan(values)
    present = ~missing.all(axis=1)
    if not present.any():
        raise LabError("Every sample of that span is missing. Choose another span.")
    if (lacking := missing[present].any(axis=0)).any():
        raise LabError(
            f"{names[int(lacking.argmax())]} lacks samples that other channels have, and SpikeInterface "
            "cannot mark them. Leave it out of channels, choose another span, or give fill_gaps=True."
        )
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())


def _fill(values: Floats, names: Sequence[str]) -> list[list[int]]:
    """Draw a straight line across each gap, in place."""
    for name, column in zip(names, values.T, strict=True):
        missing = np.isnan(column)
        if missing.all():
            raise LabError(f"{name} has no sample in that span. Leave it out, or choose another span.")
        if missing.any():
            column[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), column[~missing])
    return [[0, len(values)]]
