"""The session reports of Medtronic's Percept stimulators. Nothing about the patient is read."""

import json
from typing import Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, listed
from implantlab.formats.file_recording import FileRecording, read_time
from implantlab.formats.stretches import Stretches
from implantlab.formats.tracks import Source
from implantlab.formats.units import COUNTS
from implantlab.formats.vendors.adapter import merged
from implantlab.losses import StampRule
from implantlab.signals import Channel, Floats

MAX_BYTES = 256 << 20
_WAVEFORMS = (
    "BrainSenseTimeDomain",
    "IndefiniteStreaming",
    "LfpMontageTimeDomain",
    "SenseChannelTests",
    "CalibrationTests",
)
_POWER, _TRENDS = "BrainSenseLfp", "LFPTrendLogs"
# The stimulator's clock ticks every 50 ms, and wraps after 65,536 ticks.
_JITTER_S, _CLOCK_WRAP_S = 0.11, 3276.8
_TREND_RATE_HZ = 1 / 600


def read(source: Source) -> FileRecording:
    limits.at_most(source.size, MAX_BYTES, "bytes of JSON")
    report, recording = json.loads(source.path.read_bytes()), FileRecording("Medtronic Percept")
    sections = report | {_TRENDS: (report.get("DiagnosticData") or {}).get(_TRENDS)}
    names = [name for name in (*_WAVEFORMS, _POWER, _TRENDS) if sections.get(name)]
    if not names:
        raise FormatError("This Percept report has no BrainSense data. Export the full session report.")
    name = recording.choose_part(source, names, "section")
    signals: dict[tuple[tuple[Channel, ...], float], Stretches] = {}

    def samples(channels: tuple[Channel, ...], rate_hz: float) -> Stretches:
        if (channels, rate_hz) not in signals:
            limits.at_most(len(signals) + 1, 128, "channels")
            signals[channels, rate_hz] = Stretches(source, channels, rate_hz)
        return signals[channels, rate_hz]

    if name == _TRENDS:
        for side, days in sections[name].items():
            own = samples(_power_channels(side.replace(".", "_").rpartition("_")[2]), _TREND_RATE_HZ)
            for entry in sorted(
                (e for day in days.values() for e in _entries(day)), key=lambda e: e["DateTime"]
            ):
                own.begin(_time_s(entry["DateTime"]))
                own.add([float(entry["LFP"]), float(entry["AmplitudeInMilliAmps"])])
    elif name == _POWER:
        for entry in _in_order(sections[name]):
            _add_power(
                samples(_power_channels("Left") + _power_channels("Right"), float(entry["SampleRateInHz"])),
                entry,
            )
    else:
        unit, unchecked = recording.assume_unit(source, "uV", "as is the report's convention"), []
        for entry in _in_order(sections[name]):
            own = samples((Channel(str(entry["Channel"]), unit, 1.0),), float(entry["SampleRateInHz"]))
            unchecked += [] if _add_waveform(own, entry) else [str(entry["Channel"])]
        if unchecked:
            recording.notices.append(
                f"The packets listed for {listed(dict.fromkeys(unchecked))} do not add up to the samples, "
                "so any that were lost cannot be found."
            )
    recording.tracks = merged(each.track("not streamed") for each in signals.values())
    recording.started_at = read_time("1970-01-01")
    return recording


def _entries(section: Any) -> list[dict[str, Any]]:
    return section if isinstance(section, list) else [section]


def _in_order(section: Any) -> list[dict[str, Any]]:
    return sorted(_entries(section), key=lambda entry: _time_s(entry["FirstPacketDateTime"]))


def _time_s(text: str) -> float:
    time = read_time(text)
    if time is None:
        raise FormatError(f"The report has {text[:40]!r} as a time. Export it again, with its dates.")
    return time.timestamp()


def _numbers(text: Any) -> Floats:
    return np.array([each for each in str(text or "").strip("[]").split(",") if each.strip()], np.float64)


def _power_channels(side: str) -> tuple[Channel, ...]:
    return Channel(f"{side} power", COUNTS, 1.0), Channel(f"{side} stimulation", "mA", 1.0)


def _add_power(samples: Stretches, entry: dict[str, Any]) -> None:
    rows = _entries(entry["LfpData"])
    steps_s = np.diff(
        [float(row["TicksInMs"]) / 1e3 for row in rows], prepend=float(rows[0]["TicksInMs"]) / 1e3
    )
    for row, time_s in zip(rows, np.cumsum(steps_s % _CLOCK_WRAP_S).tolist(), strict=True):
        samples.begin(_time_s(entry["FirstPacketDateTime"]) + time_s)
        samples.add([float(row[side][key]) for side in ("Left", "Right") for key in ("LFP", "mA")])


def _add_waveform(samples: Stretches, entry: dict[str, Any]) -> bool:
    """Add one stretch of streaming, and say whether its packets could be checked for losses."""
    values = np.array(entry["TimeDomainData"], np.float64).reshape(-1, 1)
    sizes, ticks_ms = _numbers(entry.get("GlobalPacketSizes")), _numbers(entry.get("TicksInMses"))
    samples.begin(_time_s(entry["FirstPacketDateTime"]))
    if not len(sizes) or len(sizes) != len(ticks_ms) or sizes.sum() != len(values):
        samples.extend(values)
        return False
    rule = StampRule(float(entry["SampleRateInHz"]), _JITTER_S)
    ends = np.cumsum(sizes).astype(int)
    steps_s = (np.diff(ticks_ms, prepend=ticks_ms[0]) / 1e3 + 1) % _CLOCK_WRAP_S - 1
    leads_s, row = np.cumsum(steps_s) - ends / rule.rate_hz, 0
    for at in (np.flatnonzero(np.diff(leads_s) > rule.tolerance_s) + 1).tolist():
        if lost := rule.samples(rule.rise_s(leads_s[at : at + 2], float(leads_s[at - 1]))):
            samples.extend(values[row : ends[at - 1]])
            samples.begin(samples.next_s + lost / rule.rate_hz)
            row = ends[at - 1]
    samples.extend(values[row:])
    return True
