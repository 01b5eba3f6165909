"""The device contract, for all four twins."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from implantlab.analysis.bench import tone_amplitude
from implantlab.device import ActionError, DeviceContext
from implantlab.settings import SettingError, merge
from implantlab.signals import Block, Event
from implantlab.timeline import Timeline
from sim_backend.characterization.probe import Probe, Trace, sine
from tests.sim_backend.rigs import DRIVERS, ArraySignal, gaps, replay

each_model = pytest.mark.parametrize("model", DRIVERS)

OUT_OF_RANGE = {
    "multimodal": {"separation_mm": 60},
    "array16": {"separation_mm": 60},
    "winer7": {"distance_cm": 2000},
    "fm": {"distance_cm": 4000},
}
MARGINAL = {
    "multimodal": {"separation_mm": 38},
    "array16": {"separation_mm": 40.5},
    "winer7": {"distance_cm": 700},
    "fm": {"distance_cm": 1400},
}
NEW_FORM = {
    "multimodal": {"bits": 12},
    "array16": {"gain": 3},
    "winer7": {"gm_us": 50},
    "fm": {"filter_hz": 400},
}
RESTLESS = {"blinks_per_min": 60, "chewing_per_min": 60, "movements_per_min": 60, "asleep": True}
WIRELESS = {"array16": {"potential": {"channels": [0, 5]}, "link": {"mode": "wireless"}}}


def files(_):
    return [
        ArraySignal(unit, unit, 500, np.sin(np.arange(300.0)) * size)
        for unit, size in (("V", 1e-4), ("A", 1e-9))
    ]


def wireless(model, seed=0):
    return Probe(model, seed, files=files, **WIRELESS.get(model, {}))


def assert_unbroken(items, name, until_s):
    """Every index is a sample or a gap, time only rises, and the stream has kept up with the clock."""
    index, time_s = 0, 0.0
    for item in items:
        if not isinstance(item, Event) and item.stream.name == name:
            period_s = 1 / item.stream.rate_hz
            assert item.start == index
            assert item.segment.time_of(item.start) >= time_s - 1e-9
            index, time_s = item.stop, item.segment.time_of(item.stop)
    assert -period_s - 1e-3 <= until_s - time_s <= 0.05 + 2 * period_s


def test_the_drivers_load_without_scipy_or_matplotlib():
    script = """
import sys
from sim_backend import characterization, drivers
for name in ("Multimodal", "Array16", "Winer7", "Fm"):
    driver = getattr(drivers, name + "Driver")()
    driver.figures(driver.settings_model()), driver.settings_model.model_json_schema()
print(sorted({"scipy", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


@each_model
def test_every_field_can_be_drawn_in_a_form(model):
    driver = DRIVERS[model]()
    schema = driver.settings_model.model_json_schema()
    actions = [action.model_json_schema() for action in driver.actions.values()]
    for group in (schema, *schema["$defs"].values(), *actions):
        for name, field in group["properties"].items():
            # Pydantic leaves out a group's title when its definition has the same one.
            assert name == "kind" or (field["description"] and field.keys() & {"title", "$ref"}), name
            if field.get("type") in ("number", "integer"):
                assert "enum" in field or "maximum" in field, name
    assert not any("required" in action for action in actions)


@each_model
def test_figures_give_the_streams_own_rate_and_step(model):
    driver = DRIVERS[model]()
    for link in ({}, OUT_OF_RANGE[model]):
        chosen = merge(driver.settings_model(), {"link": link})
        figures, stream = driver.figures(chosen), driver.streams(chosen)[0]
        assert all(math.isfinite(figure.value) for figure in figures)
        named = {(figure.name, figure.value) for figure in figures}
        assert {("Sample rate", stream.rate_hz), ("Step", stream.channels[0].scale)} <= named


@each_model
def test_a_device_opens_its_declared_streams_at_the_contexts_start(model):
    driver, timeline = DRIVERS[model](), Timeline()
    chosen = merge(driver.settings_model(), {"source": sine(300, 20)})
    week_s = 7 * 86400.0
    driver.open(chosen, DeviceContext(timeline, files, start_s=week_s)).advance(week_s + 1)
    streams = [segment.stream for segment in timeline.segments]
    assert tuple(streams) == driver.streams(chosen)
    assert {(segment.start_s, segment.cause) for segment in timeline.segments} == {(week_s, "reconnected")}
    assert (streams[0].name, streams[-1].name, streams[-1].dtype) == ("potential", "link", "float32")
    assert all(stream.limits for stream in streams[:-1])
    trace = Trace.of(timeline.drain(), "potential")
    assert tone_amplitude(trace.first, trace.rate_hz, 20) == pytest.approx(300e-6, rel=0.05)


def eventful_run(model, seed, steps_s):
    probe, items = wireless(model, seed), []
    own = {"multimodal": "add_bolus", "array16": "close_eyes", "winer7": "stimulate", "fm": "cardiac_arrest"}
    script = [
        lambda: probe.set(source={"units": 3, "log_spikes": True, "mains_uv": 20, **RESTLESS}),
        lambda: probe.act("induce_seizure"),
        lambda: probe.act(own[model]),
        lambda: probe.set(link=MARGINAL[model]),
        lambda: probe.set(link=OUT_OF_RANGE[model]),
        lambda: probe.set(link=dict.fromkeys(MARGINAL[model], 30), source=replay("V")),
    ]
    for number, change in enumerate([lambda: None, *script]):
        change()
        stop_s = 0.437 * (number + 1)
        while probe.now_s < stop_s:
            probe.now_s = min(probe.now_s + next(steps_s), stop_s)
            items += probe.run(0)
    names = [stream.name for stream in DRIVERS[model]().streams(probe.settings)]
    return {name: Trace.of(items, name).values for name in names}, probe.events


@each_model
def test_the_same_seed_gives_the_same_samples_and_events_whatever_the_steps(model):
    whole, events = eventful_run(model, 5, iter(lambda: 10.0, None))
    ragged_s = np.random.default_rng(0).choice([1e-5, 7e-4, 0.01, 0.0333, 0.2], 10_000).tolist()
    for steps_s in (iter(lambda: 0.01, None), iter(ragged_s)):
        stepped, stepped_events = eventful_run(model, 5, steps_s)
        for name, values in whole.items():
            assert_array_equal(stepped[name], values, name)
        assert sorted(stepped_events, key=repr) == sorted(events, key=repr)


@each_model
def test_another_seed_gives_other_samples(model):
    one, other = (Probe(model, seed).record(0.2).first for seed in (1, 2))
    assert np.mean(one == other) < 0.2


@each_model
def test_a_link_drop_is_a_gap_in_the_same_segment_declared_as_time_passes(model):
    probe = wireless(model)
    near, items = probe.settings.link.model_dump(), probe.run(0.5)
    probe.set(link=OUT_OF_RANGE[model])
    for _ in range(5):
        items += probe.run(0.2)
        assert_unbroken(items, "potential", probe.now_s)
    items += probe.set(link=near).run(0.5)
    trace = Trace.of(items, "potential")
    lost_s = trace.times_s[np.isnan(trace.first)]
    assert lost_s[0] == pytest.approx(0.5, abs=0.06)
    assert 1.49 < lost_s[-1] < 1.63
    assert len(lost_s) == round((lost_s[-1] - lost_s[0]) * trace.rate_hz) + 1
    assert all(gap.cause and gap.segment.cause == "start" for gap in gaps(items))
    assert Trace.of(items, "link").lost == 0


@each_model
def test_a_new_form_opens_a_segment_and_the_source_keeps_its_phase(model):
    probe = wireless(model).set(source=sine(500, 7))
    items = probe.run(1.03)
    after = probe.set(potential=NEW_FORM[model]).run(1)
    after = [item for item in after if isinstance(item, Block) and item.segment.cause == "settings"]
    assert {item.stream.name for item in after} == {"potential"}
    trace = Trace.of(after, "potential")
    assert trace.start_s == pytest.approx(1.03, abs=0.003)
    assert np.corrcoef(trace.first, np.sin(2 * np.pi * 7 * trace.times_s))[0, 1] > 0.98
    assert not gaps(items)


SOURCES = [
    {"kind": "grounded"},
    sine(1e6, 3000),
    sine(50, 0.001),
    replay(),
    {"kind": "brain", "site": "cortex", "units": 32, "seizures_per_hour": 60},
    {"kind": "brain", "site": "hippocampus", "mains_common_mode_mv": 1000},
]
LINKS = [
    {"separation_mm": 2},
    {"separation_mm": 150},
    {"offset_mm": 100},
    {"offset_mm": 0},
    {"mode": "wired"},
]
CHANGES = {
    "multimodal": {
        "potential": [{"gain": 3}, {"bits": 8, "clock_mhz": 4}, {"bits": 12}, {"bias_ua": 8}],
        "chemical": [{"gain": 1, "bits": 8}, {"gain": 7}, {"holding_mv": -500}],
        "chemistry": [
            {"kind": "tissue"},
            {"kind": "beaker"},
            {"kind": "sine", "frequency_hz": 2000},
            replay(),
        ],
        "link": [*LINKS, {"mode": "wireless"}, {"frame_ms": 40}],
    },
    "array16": {
        "potential": [{"gain": 33}, {"channels": [9]}, {"highpass_hz": 94}, {"offset_cancellation": False}],
        "link": [*LINKS, {"mode": "wireless"}],
    },
    "winer7": {
        "potential": [{"gm_us": 50, "charge_us": 15}, {"highpass_hz": 800}, {"artifact_rejection": True}],
        "link": [{"distance_cm": 20}, {"distance_cm": 750}, {"power": "battery"}, {"mode": "wired"}],
    },
    "fm": {
        "potential": [
            {"filter_hz": None},
            {"filter_hz": 10},
            {"filter_hz": 10_000},
            {"filter_hz": 250},
            {"channels": 3},
            {"channels": 1},
        ],
        "link": [{"distance_cm": 1400}, {"distance_cm": 5}, {"coil_power_w": 0}, {"coil_power_w": 100}],
    },
}


@each_model
@settings(max_examples=25)
@given(data=st.data())
def test_no_run_of_changes_and_actions_breaks_a_stream(model, data):
    probe = wireless(model)
    groups = CHANGES[model] | {"source": SOURCES}
    moves = [*DRIVERS[model].actions, *({group: patch} for group in groups for patch in groups[group])]
    items = []
    for move, wait_s in data.draw(
        st.lists(
            st.tuples(st.sampled_from(moves), st.sampled_from([0, 1e-4, 0.013, 0.06])),
            min_size=4,
            max_size=12,
        )
    ):
        try:
            probe.act(move) if isinstance(move, str) else probe.set(**move)
        except (ActionError, SettingError):
            continue
        items += probe.run(wait_s)
    probe.device.make_safe()
    items += probe.run(0.3)
    for stream in DRIVERS[model]().streams(probe.settings):
        assert_unbroken(items, stream.name, probe.now_s)
    assert all(np.isfinite(item.counts).all() for item in items if isinstance(item, Block))


@pytest.mark.parametrize(
    ("model", "settings", "action", "words"),
    [
        ("multimodal", {"source": {"kind": "grounded"}}, "close_eyes", 'source.kind to "brain"'),
        ("multimodal", {"chemistry": {"kind": "constant"}}, "add_bolus", 'chemistry.kind to "beaker"'),
        ("multimodal", {}, "evoke_release", 'chemistry.kind to "tissue"'),
        ("array16", {}, "resuscitate", "heart is beating"),
        ("fm", {}, "close_eyes", "no alpha"),
    ],
)
def test_an_action_that_makes_no_sense_is_refused_and_the_rig_runs_on(model, settings, action, words):
    probe = Probe(model, 0, **settings)
    with pytest.raises(ActionError, match=words):
        probe.act(action)
    assert_array_equal(probe.record(0.1).values, Probe(model, 0, **settings).record(0.1).values)


def test_a_sine_on_an_input_that_the_chip_lacks_is_refused():
    with pytest.raises(SettingError, match="inputs 0 to 7") as caught:
        Probe("winer7", 0, source=sine(1, 1, channels=[8]))
    assert caught.value.field == "source.channels"


@pytest.mark.parametrize("model", ["multimodal", "array16", "winer7"])
@pytest.mark.parametrize("source", [{"kind": "grounded"}, sine(500, 400)])
def test_a_recording_starts_without_a_settling_offset(model, source):
    for seed in range(4):
        probe = Probe(model, seed, source=source, link={"mode": "wired"})
        trace = Trace.of(probe.run(0.25), "potential")
        window = np.hanning(len(trace.values))
        assert np.abs(window @ trace.values / window.sum()).max() < 4e-6
