"""What the routes and rules do about stimuli, clipping, bad channels and misspellings."""

from datetime import UTC, datetime

import numpy as np
import pytest

from implantlab.analysis.options import StoredInput
from implantlab.analysis.registry import analyses
from implantlab.analysis.stored import prepare
from implantlab.protocol.models import Rule
from implantlab.recording import RecordingInfo, RecordingWriter, describe, open_recording
from implantlab.settings import SettingError, validate
from implantlab.signals import Block, Channel, Event, Gap, Segment, Stream
from server.worker.firings import Firings
from server.worker.rules import Rules
from tests.implantlab.analysis.signals import noise

RATE_HZ = 10_000
STREAM = Stream("potential", RATE_HZ, tuple(Channel(name, "V", 1e-6) for name in "abc"), limits=(-2000, 2000))
TRAIN = {"pulses": 1, "frequency_hz": 130, "phase_us": 100}


def evoked():
    """Each second a stimulus clips every channel, and 25 ms later a unit fires on the first."""
    counts = 5 * noise(5 * RATE_HZ, 3)
    for at in range(RATE_HZ, 5 * RATE_HZ, RATE_HZ):
        counts[at : at + 3] = 2000
        counts[at + 249 : at + 252, 0] -= (60, 150, 60)
    return counts.astype(np.int16)


@pytest.fixture
def analyse(tmp_path):
    segment, counts, folder = Segment(0, STREAM), evoked(), tmp_path / "evoked"
    info = RecordingInfo("rig", "driver", False, datetime(2026, 1, 1, tzinfo=UTC))
    writer = RecordingWriter(folder, info, segments=[segment])
    writer.write(Block(segment, 0, counts[:40_100]))
    writer.write(Gap(segment, 40_100, 900, "lost"))
    writer.write(Block(segment, 41_000, counts[41_000:]))
    for time_s in range(1, 5):
        writer.write(Event(time_s, "stimulus", "device", 2e-4, TRAIN))
    writer.write(Event(0.5, "Stim on"))
    writer.close("complete")
    describe(folder, channels=[{"channel": "c", "bad": True}])

    def analyse(name, source=(), span=(), **options):
        analysis = analyses()[name]
        options = validate(analysis.options, options)
        return prepare(
            analysis, options, open_recording(folder), StoredInput(**dict(source)), **dict(span)
        ).run()

    return analyse


def test_a_histogram_divides_by_the_time_that_was_searched(analyse):
    reply = analyse("psth", label="stimulus", before_s=0.1, after_s=0.1, bin_ms=2)
    assert (reply["events"], reply["raster_events"]) == (4, [[0, 1, 2], []])
    assert reply["raster_lags_s"][0] == pytest.approx([0.025] * 3)
    rates_hz = dict(zip(np.round(reply["lags_s"], 3), reply["rates_hz"][0], strict=True))
    # The fourth response fell in a gap, and does not lower the rate.
    assert (rates_hz[0.025], rates_hz[0.051]) == (pytest.approx(500), 0)
    assert np.isnan([rates_hz[-0.001], rates_hz[0.001]]).all()


def test_a_reply_says_what_was_left_out_clipped_and_blanked(analyse):
    reply = analyse("spikes", threshold=6)
    assert [each["count"] for each in reply["spikes"]] == [3, 0]
    assert reply["clipped"] == pytest.approx([12 / 49_100] * 2)
    bad, clipped, blanked = reply["notices"]
    assert (bad, "clipped on a (0.024%)" in clipped) == ("Left out as marked bad: c.", True)
    assert blanked.endswith("s around stimuli were blanked.")
    assert "'Stim on' were not blanked" in analyse("spikes", span={"stop_s": 0.9})["notices"][-1]
    for source in ({"channels": ("c",)}, {"reference": "c"}):
        assert analyse("statistics", source)["notices"][0] == "Analysed although marked bad: c."


def test_zero_phase_moves_no_peak_and_a_span_has_no_ends_of_its_own(analyse):
    def filtered(start_s, **more):
        source = {"lowpass_hz": 100, "highpass_hz": 10, **more}
        return analyse("filtered", source, {"start_s": start_s, "stop_s": 2.01}, points=20_000)

    causal, near, far = filtered(1.99), filtered(1.99, zero_phase=True), filtered(1.5, zero_phase=True)
    assert causal["times_s"][np.argmax(causal["maximum"][1])] > 2.001
    assert near["times_s"][np.argmax(near["maximum"][1])] == pytest.approx(2.0001)
    assert near["maximum"][1] == pytest.approx(far["maximum"][1][-200:], abs=1e-10)


@pytest.mark.parametrize(
    "when", [{"kind": "spikes", "threshold": 6}, {"kind": "level", "above": 1e-3}, {"kind": "transients"}]
)
def test_a_rule_fires_neither_on_a_stimulus_nor_on_one_that_began_before_it_was_armed(when):
    def firings(*events):
        logged = []
        rules = Rules(
            Firings({}, 0.0),
            now_s=lambda: 5.0,
            act=None,
            excerpt=None,
            log=logged.append,
            report=lambda _: None,
        )
        rules.feed(events[:1])
        rules.replace([validate(Rule, {"name": "r", "when": when, "channels": ["b"], "mark": "m"})], [STREAM])
        rules.feed([Block(Segment(0, STREAM), 0, evoked()), *events[1:]])
        return [event for event in logged if event.kind == "rule"]

    assert firings()
    train = Event(1, "stimulus", "device", 2, TRAIN | {"pulses": 3, "frequency_hz": 1})
    assert not firings(train, Event(4, "stimulus", "truth", 2e-4, TRAIN))


def test_a_misspelt_option_of_a_rule_is_refused_with_the_nearest():
    with pytest.raises(SettingError, match=r"when.treshold is not a known field. Did you mean threshold\?"):
        validate(Rule, {"name": "r", "when": {"kind": "spikes", "treshold": 4}, "mark": "m"})
