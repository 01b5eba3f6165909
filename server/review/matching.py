"""Which verdict speaks of a candidate. Verdicts belong to the session, so any detection can meet them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from implantlab.signals import Floats
from server.db.models import Verdict
from server.review.scanning import ARTIFACT, SEIZURES

SLACK_S = 0.0005
"""Added to both ends of every event, so that two of no duration can overlap."""


def match(
    candidates: Sequence[Mapping[str, Any]], stream: str, verdicts: Sequence[Verdict]
) -> list[str | None]:
    """For each candidate, the id of the verdict that fits it best, if one fits.

    A rejection has to cover half of the two together, so that a long false alarm never hides a true event
    within it, and so has whatever is labelled as an artifact. Any other verdict has to cover half of the
    candidate, so that pieces of an event join it. A seizure is one event on whichever channel it is found.
    """
    ids, channels = (np.array([each[key] for each in candidates], object) for key in ("id", "channel"))
    starts_s = np.array([each["time_s"] for each in candidates], float) - SLACK_S
    stops_s = starts_s + np.array([each["duration_s"] for each in candidates], float) + 2 * SLACK_S
    best, chosen = np.zeros(len(candidates)), np.full(len(candidates), None, object)
    for verdict in verdicts:
        hides = verdict.verdict == "rejected" or verdict.label == ARTIFACT
        fit = np.maximum(
            _fit(starts_s, stops_s, verdict.time_s, verdict.duration_s, hides),
            _fit(starts_s, stops_s, verdict.found_time_s, verdict.found_duration_s, hides),
        )
        if verdict.kind != SEIZURES:
            fit *= (channels == verdict.channel) & (verdict.stream == stream)
        fit[ids == verdict.event_id] = np.inf
        chosen[fit > best] = verdict.id
        best = np.maximum(best, fit)
    return list(chosen)


def _fit(starts_s: Floats, stops_s: Floats, time_s: float, duration_s: float, hides: bool) -> Floats:
    start_s, stop_s = time_s - SLACK_S, time_s + duration_s + SLACK_S
    shared_s = np.minimum(stops_s, stop_s) - np.maximum(starts_s, start_s)
    together_s = np.maximum(stops_s, stop_s) - np.minimum(starts_s, start_s)
    needed_s = (together_s if hides else stops_s - starts_s) / 2
    return np.where(shared_s >= needed_s, shared_s / together_s, 0.0)
