"""A protocol's `measure` and the route give the same number for the same samples and options."""

import math

import numpy as np
import pytest

from implantlab.analysis.definition import Span
from implantlab.analysis.registry import analyses
from implantlab.protocol import examples, parse
from implantlab.protocol.meters import meter
from implantlab.protocol.quantities import MEASURED
from implantlab.signals import Block, Channel, Event, Segment, Stream
from tests.labs import ThreadLab

ALPHA = {"low_hz": 8, "high_hz": 13}
DETECTORS = {each.detector.kind: each for each in analyses().values() if each.detector}


def detections(kind, options=(), **source):
    return {"kind": "detections", "of": {"kind": kind, **dict(options)}, **source}


def act(name, **parameters):
    return {"action": {"name": name, **parameters}}


def wait(seconds):
    return {"wait_s": seconds}


def recorded(rig, values, before, steps, after=(), settings=None):
    """One session, measured as a whole and again without the steps `before` and `after`."""
    later = {"measure": {"name": "later", "values": values, "steps": steps}}
    whole = {"measure": {"name": "whole", "values": values, "steps": [*before, later, *after]}}
    first = [{"set": settings}] if settings else []
    return {"rig": rig, "seed": 5, "pace": "fast", "steps": [*first, {"record": {"steps": [whole]}}]}


DOSE_AT_ONCE = {"name": "dose", "when": {"kind": "level", "above": -1}, "action": "add_bolus"}
BOTH_SIGNALS = recorded(
    "multimodal",
    {
        **{kind: {"kind": kind} for kind in ("mean", "rms", "peak_to_peak", "missing")},
        "power": {"kind": "band_power", **ALPHA},
        "peak": {"kind": "peak_frequency", "low_hz": 2, "high_hz": 30, "window_s": 2},
        "line": {"kind": "calibration"},
        "labelled": {"kind": "calibration", "label": "add_bolus", "concentration_um": 2},
        "r": {"kind": "correlation", **ALPHA},
        "coarse_r": {"kind": "correlation", **ALPHA, "step_s": 2, "max_lag_s": 20},
        "fine_r": {"kind": "correlation", **ALPHA, "step_s": 0.25, "max_lag_s": 5},
        "seizures": detections("seizures"),
        "steps": detections("transients", {"baseline_s": 4}, stream="chemical"),
        "peaks": detections("phase", ALPHA),
        "alpha": detections("band_level", {**ALPHA, "above": 15e-6}),
    },
    [wait(7.3), act("add_bolus"), wait(6), act("add_bolus")],
    [
        *(wait(6), act("close_eyes"), act("add_bolus"), wait(8), act("open_eyes")),
        *({"set": {"link.separation_mm": 60}}, wait(3)),  # The implant loses its power.
        *({"set": {"link.separation_mm": 25, "potential.gain": 2}}, wait(8)),
        *({"rules": [DOSE_AT_ONCE]}, wait(0.2), {"rules": []}),
        *(act("induce_seizure", duration_s=4), wait(13.8)),
    ],
    [act("add_bolus"), wait(2.1)],
)
MANY_CHANNELS = recorded(
    "array16",
    {
        "rms": {"kind": "rms", "channels": ["ch1"], "reference": "average", "highpass_hz": 100},
        "missing": {"kind": "missing", "channels": ["ch1"]},
        "tone": {"kind": "tone", "frequency_hz": 200, "window_s": 0.1, "relative_to": "ch1"},
        "spikes": detections("spikes", {"threshold": 2, "low_hz": 100}, channels=["ch1"]),
        "crossings": detections("level", {"above": 0, "smoothing_s": 0.01}),
    },
    [wait(0.25)],
    [
        wait(0.3),
        {"set": {"potential.channels": [0, 2]}},
        wait(0.2),
        {"set": {"potential.channels": [0, 1]}},
        wait(0.3),
    ],
    settings={"potential.channels": [0, 1, 2]},
)
TONE = recorded(
    "array16",
    {
        **{kind: {"kind": kind} for kind in ("thd", "sndr", "enob")},
        "density": {"kind": "noise_density", "low_hz": 20},
        "nef": {"kind": "nef", "low_hz": 20, "current_ua": 8, "bandwidth_hz": 300},
    },
    [wait(0.25)],
    [wait(0.3), {"set": {"potential.channels": [0, 2]}}, wait(0.4)],
    settings={"source": {"kind": "sine", "frequency_hz": 100}},
)
STIMULUS = parse(examples()["stimulus-artifact"]).document.data
PROTOCOLS = {"both signals": BOTH_SIGNALS, "many channels": MANY_CHANNELS, "tone": TONE, "stimulus": STIMULUS}


def values_in(part):
    """The values of every measure step, by column."""
    if isinstance(part, dict):
        yield from part["measure"]["values"].items() if "measure" in part else ()
        part = list(part.values())
    for each in part if isinstance(part, list) else ():
        yield from values_in(each)


def by_route(session, value, **span):
    """A value's figures, asked for with the very options that the protocol gave."""
    options = dict(value)
    if (kind := options.pop("kind")) == "detections":
        options |= options.pop("of")
        analysis = DETECTORS[options.pop("kind")]
        figures = analysis.detector.figures
    else:
        analysis, figures = MEASURED[kind].analysis, MEASURED[kind].measure.figures
    reply = session.analyse(analysis.name, **options, **span)
    return {name: np.ravel(reply[figure.field])[0] for name, figure in figures.items()}


def test_the_protocols_here_have_every_registered_kind():
    values = [value for _, value in values_in(PROTOCOLS)]
    assert {value["kind"] for value in values} == {*MEASURED, "detections"}
    assert {value["of"]["kind"] for value in values if "of" in value} == set(DETECTORS)


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("one_answer")) as lab, lab.person("ada").script() as script:
        lab.lab.jobs.run = lambda work: work()  # A process for each request would only add time.
        yield script


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_measure_step_and_the_route_give_the_same_figures(script, name):
    run = script.run(PROTOCOLS[name])
    measured, routed = {}, {}
    for at, row in enumerate(run.results):
        assert row["note"] is None or (name == "stimulus" and "Samples are clipped on ch0" in row["note"])
        assert row.get("missing", 1) > 0
        # Without a span, the route reads to the end of the last sample, a little past the step's end.
        span = {"start_s": row["time_s"], "stop_s": row["time_s"] + row["duration_s"]}
        for column, value in dict(values_in(PROTOCOLS[name])).items():
            asked = {} if row["name"] == "whole" and column != "missing" else span
            for figure, number in by_route(script.session(row["session"]), value, **asked).items():
                key = f"{column}.{figure}".rstrip(".")
                measured[at, key], routed[at, key] = row[key], number
    assert measured == pytest.approx(routed, rel=1e-8, abs=0)
    assert all(number for (_, key), number in measured.items() if key.endswith(".count"))


def test_a_nan_in_another_channel_is_no_gap_in_a_measure_step():
    """A recording gives the route only the chosen channel, so the route never sees that NaN."""
    stream = Stream("eeg", 10, (Channel("a", "V", 1), Channel("b", "V", 1)), "float32")
    counts = np.array([[1, 0], [3, math.nan]], dtype=np.float32)
    gauge = meter(MEASURED["mean"].model(kind="mean"), Span(0, 0.2, [stream]))
    gauge.feed(Block(Segment(0, stream), 0, counts))
    assert gauge.read() == [2]


def test_a_bolus_on_the_last_sample_changes_no_calibration():
    """The route always sees one that follows a step, and the step itself may have ended by then."""
    stream = Stream("chemical", 100, (Channel("a", "A", 1),))
    lines = []
    for times_s in ([2], [2, 3.99]):
        gauge = meter(MEASURED["calibration"].model(kind="calibration"), Span(0, 4, [stream]))
        gauge.feed(Block(Segment(0, stream), 0, np.arange(400, dtype=np.int16)[:, None]))
        for time_s in times_s:
            gauge.note(Event(time_s, "add_bolus", "action", data={"concentration_um": 1}))
        lines.append(gauge.read())
    assert lines[0] == lines[1]
