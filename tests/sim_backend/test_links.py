import numpy as np
import pytest
from numpy.testing import assert_array_equal

from implantlab.analysis.bench import bit_error_rate, tone_amplitude
from implantlab.implants.framed import DAMAGED, FramedReceiver
from implantlab.timeline import Timeline
from sim_backend.characterization.probe import GROUNDED, Probe, Trace, sine
from sim_backend.links import cage, inductive, load_shift
from sim_backend.links.coils import Loop, mutual_inductance_h
from sim_backend.links.radios import WinerLink
from sim_backend.multimodal import MultimodalTwin
from sim_backend.settings import MultimodalSettings
from tests.sim_backend.rigs import gaps, times_of


@pytest.mark.parametrize(
    ("separation_mm", "offset_mm"), [(2, 0), (10, 11), (10, 20), (5, 40), (35, 11), (150, 100)]
)
def test_mutual_inductance_agrees_with_neumanns_double_integral(separation_mm, offset_mm):
    ring = np.exp(2j * np.pi * np.arange(400) / 400)
    distance = np.hypot(np.abs(25 * ring[:, None] - 10 * ring - offset_mm), separation_mm)
    alignment = (ring[:, None] * ring.conj()).real
    neumann_h = 1e-7 * 100 * (2 * np.pi) ** 2 * 25 * 10 * np.mean(alignment / distance) * 1e-3
    assert mutual_inductance_h(Loop(25e-3, 10), Loop(10e-3, 10), separation_mm, offset_mm) == pytest.approx(
        neumann_h, rel=1e-3
    )


def test_squaring_the_carrier_and_flipping_bits_give_the_same_error_rate():
    rng, link = np.random.default_rng(0), inductive.LinkState(supply_v=0, eye=1.5)
    sent = rng.permutation(np.arange(10_000) % 2).astype(np.uint8)
    by_carrier = load_shift.demodulate(load_shift.modulate(sent, link.eye, rng))
    flipped = load_shift.BitErrors(rng, link.bit_error_rate).apply(np.packbits(sent).tobytes())
    for received in (by_carrier, np.unpackbits(np.frombuffer(flipped, dtype=np.uint8))):
        assert bit_error_rate(sent, received) == pytest.approx(0.0668, rel=0.15)


def test_a_bit_error_costs_one_frame():
    lost = gaps(Probe("multimodal", 0, source=GROUNDED, link={"separation_mm": 38}).run(120))
    assert {(gap.stream.name, gap.length, gap.cause) for gap in lost} - {("chemical", 1, DAMAGED)} == {
        ("potential", 16, DAMAGED)
    }


def test_a_twins_bits_decode_to_what_its_device_writes():
    settings, timeline = MultimodalSettings(), Timeline()
    for stream in settings.streams():
        timeline.open(stream)
    receiver = FramedReceiver(timeline, settings.link.layouts(settings.streams()))
    for sent in MultimodalTwin(settings, seed=3).transmit(2):
        receiver.feed(sent.telemetry)
    assert_array_equal(
        Trace.of(timeline.drain(), "potential").values, Probe("multimodal", 3).record(2).values
    )


@pytest.mark.parametrize(
    ("model", "weak", "strong"),
    [("multimodal", {"offset_mm": 30}, {"offset_mm": 0}), ("fm", {"coil_power_w": 30}, {"coil_power_w": 60})],
)
def test_a_brown_out_shows_in_the_link_stream_and_the_events(model, weak, strong):
    probe = Probe(model, 0)
    up = probe.record(0.5, "link")
    items = probe.set(link=weak).run(0.5)
    down = Trace.of(items, "link")
    assert down.channel("supply").max() < 3.1 < up.channel("supply").min()
    assert down.channel("power_drawn").max() == 0 < up.channel("power_drawn").min()
    assert Trace.of(items, "potential").lost > 0.98
    assert probe.set(link=strong).record(0.3, settle_s=0.2).lost == 0
    assert (times_of(probe, "brown-out"), times_of(probe, "power restored")) == ([0.5], [1.0])


def cage_states(minutes=10, **link):
    home, settings = cage.Cage(0), WinerLink(**link)
    states = [home.step(tick * cage.TICK_S, settings) for tick in range(round(60 * minutes / cage.TICK_S))]
    return cage.CageState(*np.array(states).T)


def test_the_rat_roams_and_rears_inside_the_cage_and_never_loses_power():
    states = cage_states(60)
    assert 0.1 < np.abs(states.x).max() < 0.15
    assert 0.1 < np.abs(states.y).max() < 0.14
    assert 0.14 < states.height.max() < 0.18
    assert set(states.antenna) == {1, 2}
    assert states.powered.all()


def test_without_supercapacitors_a_rearing_rat_browns_out():
    states = cage_states(supercapacitors=False)
    assert states.powered[states.height > 0.14].mean() == 0
    assert states.powered[states.height < 0.07].mean() > 0.99


def test_the_loop_holds_the_rectifier_and_tuning_saves_drive():
    both, open_loop, untuned = (
        cage_states(**off) for off in ({}, {"power_control": False}, {"resonance_tuning": False})
    )
    assert np.median(np.abs(both.supply - 4.5)) < 0.02 < np.median(np.abs(open_loop.supply - 4.5))
    assert np.median(both.drive) < np.median(untuned.drive)


def test_the_fm_chips_four_transmitters_each_carry_their_own_input_and_draw_their_own_power():
    probe = Probe("fm", 0)
    probe.run(0.013)
    items = probe.set(potential={"channels": 4}, source=sine(500, 20, frequency_step_hz=10)).run(0.05)
    assert sum(gap.length for gap in gaps(items)) <= 4
    items = probe.run(0.3)
    trace = Trace.of(items, "potential")
    found = [
        [tone_amplitude(column[:-200], trace.rate_hz, hz) for hz in (20, 30, 40, 50)]
        for column in trace.values.T
    ]
    assert np.argmax(found, axis=1).tolist() == [0, 1, 2, 3]
    assert np.diag(found) == pytest.approx(500e-6, rel=0.07)
    assert Trace.of(items, "link").channel("power_drawn") == pytest.approx(4 * 5.8e-3)
