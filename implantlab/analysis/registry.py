"""Every analysis that the lab offers: its own, and those that installed packages add by entry point."""

import logging
import re
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name

from implantlab.analysis.definition import Analysis

log = logging.getLogger(__name__)

GROUP = "implantlab.analyses"
_BUILT_IN = (
    "statistics:STATISTICS",
    "filtered:FILTERED",
    "spectrum:SPECTRUM",
    "spectrogram:SPECTROGRAM",
    "band_power:BAND_POWER",
    "tone:TONE",
    "recovery:RECOVERY",
    "bench:DISTORTION",
    "bench:NOISE",
    "bench:NEF",
    "spikes:SPIKES",
    "psth:PSTH",
    "seizures:SEIZURES",
    "transients:TRANSIENTS",
    "crossings:LEVEL",
    "crossings:BAND_LEVEL",
    "phase:PHASE",
    "calibration:CALIBRATION",
    "average:AVERAGE",
    "correlation:CORRELATION",
)
"""By name, so that the modules load on first use and may themselves import `implantlab.analysis`."""
_RESERVED = ("the measure detections", "the measure firings")
_COMMON_OPTIONS = {"id", "stream", "start_s", "stop_s", "channels", "reference"}
_COMMON_OPTIONS |= {"highpass_hz", "lowpass_hz", "notch_hz", "zero_phase"}


@cache
def analyses() -> Mapping[str, Analysis]:
    """By name. An installed one that is faulty is logged and left out, so that rigs still start."""
    known: list[Analysis] = [resolve_name(f"implantlab.analysis.kinds.{name}") for name in _BUILT_IN]
    for point in sorted(entry_points(group=GROUP), key=lambda point: point.name):
        try:
            known.append(_checked(point.load(), known))
        except Exception:
            log.exception("The analysis %s (%s) is left out", point.name, point.value)
    return {analysis.name: analysis for analysis in known}


def _checked(new: object, known: list[Analysis]) -> Analysis:
    if not isinstance(new, Analysis):
        raise TypeError(f"The entry point gives {new!r}, and must give an Analysis.")
    if not re.fullmatch(r"[a-z][a-z0-9-]*", new.name):
        raise ValueError(f"Its name is {new.name!r}, but must be lower-case letters, digits and hyphens.")
    taken = {*_RESERVED, *(name for each in known for name in _names(each))}
    if clashes := [name for name in _names(new) if name in taken]:
        raise ValueError(f"The lab already has {clashes[0]}. Choose another name.")
    if common := _COMMON_OPTIONS & set(new.options.model_fields):
        raise ValueError(f"Every analysis already takes {min(common)}. Choose another name for the option.")
    return new


def _names(analysis: Analysis) -> Iterator[str]:
    yield f"the analysis {analysis.name}"
    yield from (f"the measure {measure.kind}" for measure in analysis.measures)
    if analysis.detector:
        yield f"the detector {analysis.detector.kind}"
