import numpy as np
import pytest
from nidaqmx.constants import Edge, TerminalConfiguration

from hw_backend.ttl import MAX_EDGES_PER_S
from implantlab.settings import SettingError
from tests.hw_backend.nidaq.wirings import ANALOG, FRAMED, FREE_RUNNING, GATED, LINES, ni_rig
from tests.hw_backend.rigs import simulate
from tests.hw_backend.telemetry import bare_port, framed_port, twin_of

WIRED = {"link": {"mode": "wired"}}
LICK = {"line": "Dev1/port0/line7", "label": "lick"}


def assert_same_start(real, simulated, stream, at_least):
    assert real.blocks(stream)[0].stream == simulated.blocks(stream)[0].stream
    assert not real.gaps(stream)
    np.testing.assert_array_equal(real.counts(stream)[:at_least], simulated.counts(stream)[:at_least])
    assert len(real.counts(stream)) >= at_least


def test_frames_on_the_data_line_give_the_simulated_rigs_samples(card, clock):
    card.port = framed_port(twin_of("multimodal"), 1, line=2)
    with ni_rig(card, clock, chip="multimodal", input=FRAMED) as rig:
        rig.run(1.1)
        task = card.task_on("Dev1/port0/line2")
    assert (task.source, task.edge) == ("/Dev1/PFI0", Edge.FALLING.value)
    simulated = simulate("multimodal", {}, 1)
    assert_same_start(rig.items, simulated, "potential", 950)
    assert_same_start(rig.items, simulated, "chemical", 14)


def test_two_bare_registers_on_a_free_running_clock_give_the_simulated_rigs_samples(card, clock):
    card.port = bare_port(twin_of("multimodal", WIRED), 0.5, lines=LINES, clock_hz=1e6)
    card.bit_clock_hz = 1e6
    with ni_rig(card, clock, WIRED, chip="multimodal", input=FREE_RUNNING) as rig:
        rig.run(0.5)
    simulated = simulate("multimodal", WIRED, 0.5)
    assert_same_start(rig.items, simulated, "potential", 440)
    assert_same_start(rig.items, simulated, "chemical", 7)


def test_a_daisy_chain_on_a_gated_clock_keeps_the_chosen_channels(card, clock):
    chosen = {"potential": {"channels": [9, 2]}}
    card.port, card.bit_clock_hz = bare_port(twin_of("array16", chosen), 0.5, lines=LINES), 156_250
    with ni_rig(card, clock, chosen, chip="array16", input=GATED) as rig:
        rig.run(0.5)
    assert_same_start(rig.items, simulate("array16", chosen, 0.5), "potential", 470)


def test_analog_channels_have_their_own_scale_unit_and_stream(card, clock):
    card.volts = lambda channel, times_s: np.full(len(times_s), channel + 0.5)
    channels = [
        {
            "channel": "Dev1/ai0",
            "name": "O1",
            "unit": "uV",
            "per_volt": 100,
            "terminals": "diff",
            "range_v": 5,
        },
        {"channel": "Dev1/ai1", "unit": "nA", "per_volt": -20, "offset": 1},
        {"channel": "Dev1/ai2", "unit": "mV"},
    ]
    with ni_rig(card, clock, input=ANALOG | {"channels": channels}) as rig:
        rig.run(0.1)
        assert card.task_on("Dev1/ai0").attributes["Dev1/ai0"] == (TerminalConfiguration.DIFF.value, 5)
    potential, chemical = rig.items.blocks()[0], rig.items.blocks("chemical")[0]
    assert [(c.name, c.unit) for c in potential.stream.channels] == [("O1", "V"), ("ai2", "V")]
    assert potential.values[0] == pytest.approx([50e-6, 2.5e-3])
    assert chemical.stream.channels[0].unit == "A"
    assert chemical.values[0, 0] * 1e9 == pytest.approx(-29)


def test_the_rate_that_the_card_gives_is_recorded(card, clock):
    with ni_rig(card, clock, input=ANALOG | {"rate_hz": 30_000}) as rig:
        rig.run(0.2)
    last = rig.items.blocks()[-1]
    assert last.stream.rate_hz == pytest.approx(100e6 / 3333, rel=1e-12)
    np.testing.assert_allclose(last.values[:, 0], last.times_s, atol=1e-7)


def test_the_converter_clock_follows_its_setting_and_sets_the_recorded_rate(card, clock):
    card.timebase_hz = 80.4e6
    wiring = {"counter": "Dev1/ctr0", "terminal": "/Dev1/PFI12"}
    with ni_rig(card, clock, chip="array16", input=GATED, converter_clock=wiring) as rig:
        assert card.task_on("Dev1/ctr0").attributes["terminal"] == "/Dev1/PFI12"
        assert rig.timeline.segment("potential").stream.rate_hz == pytest.approx(1.005e6 / 1024)
        rig.configure(potential={"clock_mhz": 4})
        assert rig.timeline.segment("potential").stream.rate_hz == pytest.approx(4.02e6 / 1024)
        rig.make_safe()
        assert card.task_on("Dev1/ctr0").started_s is not None
    assert not card.tasks


def test_the_fm_receivers_output_is_filtered_and_referred_to_the_electrode(card, clock):
    card.volts = lambda _, t: np.sin(2 * np.pi * 10 * t) + np.sin(2 * np.pi * 3000 * t)
    channel = {"channel": "Dev1/ai0", "unit": "mV", "per_volt": 0.5}
    with ni_rig(card, clock, chip="fm", input=ANALOG | {"rate_hz": 40_000, "channels": [channel]}) as rig:
        rig.run(0.5)
        filtered = rig.items.blocks()[-4:]
        rig.configure(potential={"filter_hz": None})
        rig.run(0.2)
    full = rig.items.blocks()[-4:]
    assert (filtered[0].stream.rate_hz, full[0].stream.rate_hz) == (2000, 40_000)
    assert np.concatenate([b.values for b in filtered]).std() == pytest.approx(0.5e-3 / np.sqrt(2), rel=0.01)
    assert np.concatenate([b.values for b in full]).std() == pytest.approx(0.5e-3, rel=0.01)
    assert not rig.items.gaps()


def test_a_change_of_resolution_opens_a_segment_and_reads_the_new_frames(card, clock):
    change = {"potential": {"bits": 12}}
    before = framed_port(twin_of("multimodal"), 0.4, line=2)[:16_000]
    card.port = np.concatenate((before, framed_port(twin_of("multimodal", change), 0.5, line=2)))
    with ni_rig(card, clock, chip="multimodal", input=FRAMED) as rig:
        rig.run(0.5)
        rig.configure(**change)
        rig.run(0.6)
    assert rig.items.causes() == ["start", "settings"]
    expected = simulate("multimodal", change, 0.5).counts()[:100]
    after = np.concatenate([b.counts for b in rig.items.blocks() if b.segment.cause == "settings"])
    np.testing.assert_array_equal(after[:100], expected)


@pytest.mark.parametrize(
    ("options", "change", "field"),
    [
        ({"chip": "array16", "input": FRAMED | {"clock_hz": 200e3}}, {"bits": 8}, "potential.gain"),
        ({"chip": "array16", "input": GATED | {"clock_hz": 200e3}}, {"bits": 8}, "potential.gain"),
        (
            {"chip": "array16", "input": GATED | {"potential": GATED["potential"] | {"slot_bits": 10}}},
            {"bits": 12},
            "potential.bits",
        ),
        ({"chip": "fm", "input": ANALOG}, {"filter_hz": 500}, "potential.filter_hz"),
    ],
)
def test_settings_that_the_wiring_cannot_carry_are_refused(card, clock, options, change, field):
    with ni_rig(card, clock, **options) as rig, pytest.raises(SettingError) as refusal:
        rig.configure(potential=change)
    assert refusal.value.field == field


@pytest.mark.parametrize(("edge", "samples"), [("rising", [50, 301]), ("both", [50, 60, 301, 420])])
def test_a_ttl_edge_falls_on_its_analog_sample(card, clock, edge, samples):
    card.port = np.zeros(1000, dtype=np.uint32)
    card.port[50:60] = card.port[301:420] = 1 << 7
    with ni_rig(card, clock, input=ANALOG, ttl=[LICK | {"edge": edge}]) as rig:
        rig.run(0.5)
    assert [event.time_s * 1000 for event in rig.items.events("lick")] == pytest.approx(samples)
    assert len(rig.items.counts()) == 500


def test_a_ttl_edge_beside_bare_words_falls_within_a_sample(card, clock):
    card.port, card.bit_clock_hz = bare_port(twin_of("array16"), 0.3, lines=LINES), 156_250
    card.port[160 * 123 + 40 :] |= 1 << 7
    with ni_rig(card, clock, chip="array16", input=GATED, ttl=[LICK]) as rig:
        rig.run(0.3)
    (event,) = rig.items.events("lick")
    assert rig.timeline.segment("potential").index_at(event.time_s) == 123


def test_a_ttl_edge_beside_frames_is_timed_by_the_bit_clock(card, clock):
    card.port = framed_port(twin_of("multimodal"), 1, line=2)
    card.port[round(0.8123 * 32_000) :] |= 1 << 7
    with ni_rig(card, clock, chip="multimodal", input=FRAMED, ttl=[LICK]) as rig:
        rig.run(1, step_s=0.02)
    (event,) = rig.items.events("lick")
    assert event.time_s == pytest.approx(0.8123, abs=0.001)


def test_a_floating_ttl_line_cannot_flood_the_recording(card, clock):
    card.port = np.arange(20_000, dtype=np.uint32) % 2 << 7
    with ni_rig(card, clock, input=ANALOG | {"rate_hz": 20_000}, ttl=[LICK]) as rig:
        rig.run(1)
    assert MAX_EDGES_PER_S <= len(rig.items.events("lick")) <= 2 * MAX_EDGES_PER_S
    assert len([event for event in rig.items.events() if "left out" in event.label]) == 1
    assert len(rig.items.counts()) == 20_000
