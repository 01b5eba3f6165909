"""Open Source Instruments' telemetry: a stream of messages, each a transmitter's id, a value and a tick.

The file states no rate. A transmitter sends at a power of two, scatters its messages in time on purpose,
and may be heard twice or not at all. So each message is put in the slot that it falls near.
"""

import re
import struct
from datetime import UTC, datetime

import numpy as np
from scipy.ndimage import median_filter

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Source, Track, in_memory, runs_after
from implantlab.formats.units import UNSTATED
from implantlab.recording.files import read_bytes
from implantlab.signals import Channel, Counts

MAX_BYTES = 512 << 20
_TICK_HZ, _CLOCK_TICKS = 32768, 256
_SLOWEST_HZ, _FASTEST_HZ = 16, 4096
_PHASE_TICKS = 4 * _TICK_HZ


def read(source: Source) -> FileRecording:
    limits.at_most(source.size, MAX_BYTES, "bytes of NDF")
    recording = FileRecording("NDF telemetry")
    ids, values, ticks = _messages(source, recording)
    n_stray = 0
    for number in np.flatnonzero(np.bincount(ids)).tolist():
        own = ids == number
        # Ids that end in 0 or 15 carry the receiver's and the transmitters' own reports.
        track = _track(number, values[own], ticks[own], recording) if number % 16 not in (0, 15) else None
        recording.tracks += [track] if track else []
        n_stray += 0 if track or not number else int(own.sum())
    if n_stray:
        recording.notices.append(f"{n_stray:,} messages of no steady transmitter were left out.")
    recording.notices.append(
        "The volts in a count depend on the transmitter. Give them as the corrections unit and scales."
    )
    if found := re.search(r"(?<!\d)(1\d{9})\.ndf$", source.name.lower()):
        recording.started_at = datetime.fromtimestamp(int(found[1]), UTC)
    return recording


def _messages(source: Source, recording: FileRecording) -> tuple[Counts, Counts, Counts]:
    """Each message's id and value, and its time in ticks since the first message of the clock."""
    if source.size < 16:
        raise cut_short("it ends within its header")
    notes_at, data_at, _ = struct.unpack(">4xIII", read_bytes(source.path, 0, 16))
    notes = read_bytes(source.path, notes_at, max(0, min(data_at - notes_at, 1 << 20))).partition(b"\0")[0]
    payload = re.search(rb"<payload>\s*(\d{1,2})\s*<", notes)
    fields = [
        ("id", "u1"),
        ("value", ">u2"),
        ("tick", "u1"),
        ("payload", "u1", (int(payload[1]) if payload else 0,)),
    ]
    form = np.dtype(fields)
    messages = np.fromfile(source.path, form, max(0, source.size - data_at) // form.itemsize, offset=data_at)
    ids, values = messages["id"], messages["value"].astype(np.uint16)
    rows = np.flatnonzero(ids == 0)
    steps = np.diff(values[rows])
    # Noise and padding make false messages of the clock. A true one is in step with a neighbour.
    before, after = np.append(0, steps), np.append(steps, 0)
    rows = rows[((before == 1) | (after == 1))[: len(rows)]]
    if len(rows) < 2:
        raise FormatError("It has no messages of the receiver's clock, so its samples have no times.")
    steps = np.diff(values[rows]).astype(np.int64)
    if jumps := np.count_nonzero(steps > 1):
        recording.notices.append(f"The receiver's clock jumps {jumps} time(s). Each is a gap of under 512 s.")
    clocks = np.repeat(np.append(0, np.cumsum(steps)), np.diff(rows, append=len(ids)))
    return ids[rows[0] :], values[rows[0] :], clocks * _CLOCK_TICKS + messages["tick"][rows[0] :]


def _track(number: int, values: Counts, ticks: Counts, recording: FileRecording) -> Track | None:
    order = np.argsort(ticks, kind="stable")
    values, ticks = values[order], ticks[order]
    is_new = np.append(True, (np.diff(ticks) > 2) | (np.diff(values) != 0))
    values, ticks = values[is_new], ticks[is_new]
    per_second = np.unique(ticks // _TICK_HZ, return_counts=True)[1]
    heard_hz = float(np.percentile(per_second, 90))
    if heard_hz < 0.6 * _SLOWEST_HZ:
        return None
    # Reception is often poor and never better than complete, but noise adds a few messages.
    rate_hz = min(_FASTEST_HZ, 2 ** int(np.ceil(np.log2(heard_hz / 1.15))))
    period = _TICK_HZ / rate_hz
    slots, is_near = _slots(ticks, period)
    slots, kept = _one_each(slots[is_near], values[is_near])
    if len(slots) < len(ticks) / 2:
        recording.notices.append(f"Transmitter {number} keeps to no steady rate, and was left out.")
        return None
    track = Track((Channel(str(number), UNSTATED, 1.0),), rate_hz, kept.dtype, in_memory(kept), len(kept))
    track.name, track.start_s = f"transmitter {number}", float(ticks[is_near][0] // period) / rate_hz
    lost = np.diff(slots, prepend=slots[0] - 1) - 1
    limits.at_most(int(np.count_nonzero(lost)), limits.MAX_GAPS, "gaps")
    track.set_runs(runs_after(lost), "not received")
    message = (
        f"Transmitter {number} was taken to send at {rate_hz} Hz. {lost.sum():,} samples were not received "
        f"and are gaps; {len(ticks) - len(kept):,} messages out of step were left out."
    )
    recording.assume(f"rates_hz.{track.name}", rate_hz, message)
    return track


def _slots(ticks: Counts, period: float) -> tuple[Counts, Counts]:
    """Each message's slot, and whether it is near enough. The slots' phase drifts with the two clocks."""
    _, pieces, counts = np.unique(ticks // _PHASE_TICKS, return_inverse=True, return_counts=True)
    angles = 2 * np.pi * (ticks % period) / period
    phases = np.arctan2(np.bincount(pieces, np.sin(angles)), np.bincount(pieces, np.cos(angles)))
    is_sure = counts >= counts.max() / 10
    middles = (np.bincount(pieces, ticks) / counts)[is_sure]
    places = ticks / period - np.interp(ticks, middles, np.unwrap(phases[is_sure])) / (2 * np.pi)
    slots = np.rint(places).astype(np.int64)
    return slots, np.abs(places - slots) * period <= min(period / 4, 8) + period / 8


def _one_each(slots: Counts, values: Counts) -> tuple[Counts, Counts]:
    """Of several messages in a slot, keep the one whose value is nearest to those around it."""
    order = np.lexsort((np.abs(values.astype(np.int32) - median_filter(values, 5, mode="nearest")), slots))
    order = order[np.diff(slots[order], prepend=slots[:1] - 1) > 0]
    return slots[order], values[order]
