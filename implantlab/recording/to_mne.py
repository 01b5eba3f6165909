"""Hands a stream to MNE-Python."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from implantlab.recording.channels import channel_type
from implantlab.recording.journal import RecordingError, RecordingInfo
from implantlab.recording.selection import Selection
from implantlab.signals import Channel, Event, Floats

_KINDS = {"electrode": "eeg", "other": "misc"}


def to_raw(selection: Selection, source: RecordingInfo, events: Iterable[Event]) -> Any:
    try:
        import mne  # noqa: F401
    except ImportError:
        raise RecordingError("to_mne needs MNE-Python. Install it with: pip install mne") from None
    if not selection.n_samples:
        raise RecordingError(f"Stream {selection.name!r} has no samples in that span.")
    return raw_array(
        selection.read(0, selection.n_samples),
        stream=selection.name,
        channels=selection.channels,
        rate_hz=selection.rate_hz,
        start_s=selection.start_s,
        gaps=selection.missing(),
        events=events,
        started_at=source.started_at,
        description=f"{'Simulated' if source.simulated else 'Recorded'} by implantlab, rig {source.rig}",
    )


def raw_array(
    values: Floats,
    *,
    stream: str,
    channels: Sequence[Channel],
    rate_hz: float,
    start_s: float,
    gaps: Iterable[tuple[int, int, str]],
    events: Iterable[Event],
    started_at: datetime | None,
    description: str,
) -> Any:
    """`values` are `(samples, channels)` from `start_s` on. A gap is its first row, length and cause."""
    import mne

    types = [channel_type(stream, channel) for channel in channels]
    kinds = [
        "stim" if own == "trigger" else _KINDS.get(own, own) if channel.unit == "V" else "misc"
        for own, channel in zip(types, channels, strict=True)
    ]
    info = mne.create_info([channel.name for channel in channels], rate_hz, kinds)
    info["description"] = description
    raw = mne.io.RawArray(values.T, info, verbose="error")
    if started_at is not None:
        raw.set_meas_date(started_at.astimezone(UTC) + timedelta(seconds=start_s))
    marks = []
    for event in events:
        onset_s, end_s = event.time_s - start_s, event.time_s + event.duration_s - start_s
        # One that began before the span and lasts into it keeps the part within.
        if (onset_s * rate_hz >= -0.5 or end_s > 0) and onset_s * rate_hz < len(values) + 0.5:
            marks.append((max(0.0, onset_s), max(0.0, event.duration_s + min(0.0, onset_s)), event.label))
    marks += [(row / rate_hz, length / rate_hz, f"BAD_gap: {cause}") for row, length, cause in gaps]
    if marks:
        raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)), emit_warning=False)
    return raw
