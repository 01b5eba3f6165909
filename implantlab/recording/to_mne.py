"""Hands a stream to MNE-Python."""

from collections.abc import Iterable
from datetime import UTC, timedelta
from typing import Any

from implantlab.recording.channels import channel_type
from implantlab.recording.journal import RecordingError, RecordingInfo
from implantlab.recording.selection import Selection
from implantlab.signals import Event

_KINDS = {"electrode": "eeg", "other": "misc"}


def to_raw(selection: Selection, source: RecordingInfo, events: Iterable[Event]) -> Any:
    try:
        import mne
    except ImportError:
        raise RecordingError("to_mne needs MNE-Python. Install it with: pip install mne") from None
    if not selection.n_samples:
        raise RecordingError(f"Stream {selection.name!r} has no samples in that span.")
    types = [channel_type(selection.name, channel) for channel in selection.channels]
    kinds = [
        "stim" if own == "trigger" else _KINDS.get(own, own) if channel.unit == "V" else "misc"
        for own, channel in zip(types, selection.channels, strict=True)
    ]
    info = mne.create_info([channel.name for channel in selection.channels], selection.rate_hz, kinds)
    info["description"] = f"{'Simulated' if source.simulated else 'Recorded'} by implantlab, rig {source.rig}"
    raw = mne.io.RawArray(selection.read(0, selection.n_samples).T, info, verbose="error")
    if source.started_at is not None:
        raw.set_meas_date(source.started_at.astimezone(UTC) + timedelta(seconds=selection.start_s))
    marks = [
        (max(0.0, event.time_s - selection.start_s), event.duration_s, event.label)
        for event in events
        if 0 <= selection.row_at(event.time_s) <= selection.n_samples
    ]
    marks += [
        (gap.start / selection.rate_hz, gap.length / selection.rate_hz, f"BAD_gap: {gap.cause}")
        for gap in selection.gaps()
    ]
    if marks:
        raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)), emit_warning=False)
    return raw
