"""THD, SNDR, ENOB, noise density and NEF as values of a `measure` step."""

import numpy as np
import pytest

from implantlab.analysis import AnalysisError
from implantlab.protocol.meters import Span, meter
from implantlab.protocol.models import Measure
from implantlab.settings import validate
from implantlab.signals import Block, Channel, Segment, Stream

TIMES_S = np.arange(20_000) / 1000
NOISE = np.random.default_rng(0).normal(0, 1e-6, len(TIMES_S))
TONE = 1e-3 * np.sin(2 * np.pi * 37 * TIMES_S) + 1e-5 * np.sin(2 * np.pi * 111 * TIMES_S)


def measured(values, unit="V", lost=None, duration_s=20, **quantity):
    stream = Stream("potential", 1000, (Channel("ch0", unit, 1.0),), "float32")
    step = validate(Measure, {"duration_s": duration_s, "values": {"x": quantity}})
    gauge = meter(step.values["x"], Span(0, duration_s, [stream]))
    for start in range(0, len(values), 500):
        if start != lost:
            gauge.feed(Block(Segment(0, stream), start, values[start : start + 500, None].astype(np.float32)))
    return *gauge.read(), *gauge.units.values()


@pytest.mark.parametrize("lost", [None, 3000])
@pytest.mark.parametrize(
    ("values", "quantity", "value", "unit"),
    [
        (TONE + NOISE, {"kind": "thd"}, 1.0, "%"),
        (TONE + NOISE, {"kind": "sndr"}, 39.91, "dB"),
        (TONE + NOISE, {"kind": "enob"}, 6.34, "bit"),
        (NOISE, {"kind": "noise_density", "low_hz": 50, "high_hz": 450}, 1e-6 / 500**0.5, "V/√Hz"),
        (NOISE, {"kind": "nef", "current_ua": 2, "bandwidth_hz": 300}, 3.15, "1"),
    ],
)
def test_each_kind_gives_the_known_value_with_or_without_a_gap(values, quantity, value, unit, lost):
    assert measured(values, lost=lost, **quantity) == (pytest.approx(value, rel=0.02), unit)


@pytest.mark.parametrize(
    ("values", "arguments", "words"),
    [
        (0 * TONE, {"kind": "thd"}, "no tone"),
        (TONE[:0], {"kind": "enob"}, "No sample"),
        (TONE, {"kind": "sndr", "duration_s": 600}, "at most 500,000 samples"),
        (NOISE, {"kind": "noise_density", "high_hz": 700}, "high_hz"),
        (NOISE, {"kind": "nef", "unit": "A", "current_ua": 1, "bandwidth_hz": 1}, "needs volts"),
    ],
)
def test_what_cannot_be_measured_is_refused(values, arguments, words):
    with pytest.raises(AnalysisError, match=words):
        measured(values, **arguments)
