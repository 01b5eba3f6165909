"""Laws that hold for every setting: energy, time, and noise as a voltage."""

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from implantlab.analysis.bench import band_noise, tone_amplitude
from implantlab.settings import SettingError, merge
from sim_backend.characterization.probe import GROUNDED, WIRED, Probe, Trace, sine
from sim_backend.circuits import channels
from sim_backend.links import cage, inductive
from sim_backend.links.radios import FmLink, WinerLink
from sim_backend.settings import Array16Settings
from tests.sim_backend.rigs import times_of

COILS = st.fixed_dictionaries(
    {
        "mode": st.just("wireless"),
        "separation_mm": st.floats(2, 50),
        "offset_mm": st.floats(0, 30),
        "coil_diameter_mm": st.floats(5, 100),
        "coil_turns": st.integers(1, 40),
        "coil_wire_um": st.floats(5, 400),
        "detuning_percent": st.floats(-10, 10),
    }
)
TWO_CHANNELS = {"channels": [0, 1]}


@given(st.sampled_from(["multimodal", "array16"]), COILS, st.floats(0.1, 8))
@example("array16", {"mode": "wireless", "separation_mm": 40}, 8)
def test_a_chip_on_the_coils_never_draws_more_than_it_receives(model, link, bias_ua):
    potential = {"bias_ua": bias_ua} | (TWO_CHANNELS if model == "array16" else {})
    try:
        probe = Probe(model, 0, source=GROUNDED, potential=potential, link=link)
    except SettingError:
        assume(False)
    items = probe.run(0.07)
    readings = Trace.of(items, "link")
    drawn_w, heat_w = readings.channel("power_drawn"), readings.channel("clamp_heat")
    assert (drawn_w + heat_w <= readings.channel("received_power")).all()
    assert drawn_w.all() or Trace.of(items, "potential").lost == 1


@given(COILS, st.floats(1e-5, 1e-2))
def test_the_coils_give_what_the_field_puts_in_less_their_own_loss(values, power_w):
    try:
        link = merge(inductive.Coils(), values)
    except SettingError:
        assume(False)
    reader = inductive.MULTIMODAL_READER
    state, tank, emf_v = inductive.link_state(link, reader, power_w), reader.tank(link), reader.emf_v(link)
    assume(state.received_w > 0)
    # The same circuit, solved afresh with a resistor that takes the same power.
    load_ohm = state.coil_v**2 / 2 / state.received_w
    across_ohm = 1 / (1 / load_ohm + 1j / tank.reactance_ohm / (1 + tank.detuning) ** 2)
    current_a = emf_v / (complex(tank.resistance_ohm, tank.reactance_ohm) + across_ohm)
    assert abs(current_a * across_ohm) == pytest.approx(state.coil_v, rel=1e-5)
    spent_w = state.coil_loss_w + state.regulation_loss_w + state.clamp_heat_w + state.drawn_w
    assert spent_w == pytest.approx(emf_v * current_a.real / 2, rel=1e-5)


@pytest.mark.parametrize("off", ["", "power_control", "resonance_tuning", "supercapacitors"])
def test_the_headstage_spends_only_what_it_receives_or_has_stored(off):
    home, link = cage.Cage(1), WinerLink(**{off: False} if off else {})
    states = cage.CageState(*np.array([home.step(tick * cage.TICK_S, link) for tick in range(6000)]).T)
    stored_j = np.diff(0.1 * states.supercapacitors**2 / 2)
    spare_j = (states.received_power - states.power_drawn - states.clamp_heat)[1:] * cage.TICK_S
    assert (stored_j <= spare_j + 1e-8).all()


@given(st.floats(0, 100), st.floats(-40, -15))
def test_the_fm_chip_sends_less_than_it_draws_and_draws_less_than_it_harvests(coil_power_w, transmit_dbm):
    link = FmLink(coil_power_w=coil_power_w, transmit_dbm=transmit_dbm, distance_cm=5)
    assert link.received_w <= link.sent_w <= link.drawn_w <= link.harvested_w


def range_mm(bias_ua=0.108, **link):
    for mm in np.arange(2, 150, 0.5).tolist():
        patch = {"potential": TWO_CHANNELS | {"bias_ua": bias_ua}, "link": {"mode": "wireless", **link}}
        patch["link"]["separation_mm"] = mm
        chosen = merge(Array16Settings(), patch)
        if inductive.link_state(chosen.link, inductive.ARRAY16_READER, chosen.power_w).supply_v < 3.1:
            break
    return mm - 0.5


def test_the_range_follows_from_the_load_the_coil_and_its_tuning():
    assert range_mm() == 40.5
    assert 30 < range_mm(bias_ua=8) < 39
    assert range_mm(detuning_percent=5) < range_mm(coil_wire_um=50) < 40.5 < range_mm(coil_diameter_mm=30)
    assert range_mm(coil_turns=1, coil_wire_um=10) < 5


def test_the_clamp_holds_close_coils_and_shows_its_heat():
    close, far = (Probe("multimodal", 0, link={"separation_mm": mm}).record(0.2, "link") for mm in (2, 35))
    assert close.channel("coil_voltage") == pytest.approx(7)
    assert close.channel("clamp_heat").min() > 10e-3
    assert far.channel("clamp_heat").max() == 0


def test_a_winding_too_thick_for_its_coil_is_refused():
    with pytest.raises(SettingError, match="fewer turns or thinner wire") as caught:
        Probe("multimodal", 0, link={"coil_diameter_mm": 2, "coil_turns": 100})
    assert (caught.value.field, caught.value.limit) == ("link.coil_turns", 25)


def supply_noise_v(**potential):
    traces = [
        Probe("multimodal", 0, source=GROUNDED, potential=potential, link={"mode": mode}).record(20)
        for mode in ("wireless", "wired")
    ]
    wireless_v, wired_v = (band_noise(trace.first, trace.rate_hz, 2, 40) for trace in traces)
    return np.sqrt(wireless_v**2 - wired_v**2)


def test_supply_noise_is_the_same_voltage_at_any_gain_and_resolution_and_follows_the_psrr(monkeypatch):
    usual_v = supply_noise_v()
    for potential in ({"gain": 4}, {"bits": 12}, {"full_scale_mv": 0.5}):
        assert supply_noise_v(**potential) == pytest.approx(usual_v, rel=0.15)
    monkeypatch.setattr(channels, "_PSRR_DB", channels._PSRR_DB - 20)
    assert supply_noise_v() == pytest.approx(10 * usual_v, rel=0.15)


@pytest.mark.parametrize(("chemical_gain", "potential"), [(16, {}), (64, {}), (3, {"gain": 4, "bits": 12})])
@pytest.mark.parametrize("changed", [False, True])
def test_both_streams_agree_on_when_a_thing_happened(chemical_gain, potential, changed):
    hz, converters = 1.3, {"chemical": {"gain": chemical_gain}, "potential": {"bias_ua": 8, **potential}}
    sources = {
        "source": sine(200, hz),
        "chemistry": {"kind": "sine", "amplitude_na": 0.5, "frequency_hz": hz},
    }
    probe = Probe("multimodal", 0, **sources, **({"chemical": {"gain": 5}} if changed else converters))
    probe.run(0.777)
    probe.set(**converters).run(5)
    items, leads_s = probe.run(20), []
    for name, highpass_rad in (("potential", np.arctan(0.24 / hz)), ("chemical", 0)):
        trace = Trace.of(items, name)
        angles = 2 * np.pi * hz * trace.times_s
        along, ahead = np.linalg.lstsq(np.column_stack((np.sin(angles), np.cos(angles))), trace.first)[0]
        leads_s.append((np.arctan2(ahead, along) - highpass_rad) / (2 * np.pi * hz))
    assert leads_s == pytest.approx([0, 0], abs=0.3e-3)


@pytest.mark.parametrize("model", ["multimodal", "array16", "winer7", "fm"])
def test_an_electrodes_resistance_adds_its_thermal_noise(model):
    potential = {
        "multimodal": {"bias_ua": 8},
        "array16": {"bias_ua": 8},
        "winer7": {},
        "fm": {"filter_hz": None},
    }
    densities = []
    for kohm in (1, 10_000):
        electrodes = {"material": "pedot", "impedance_kohm": kohm}
        probe = Probe(model, 0, source={"site": "scalp"}, potential=potential[model], electrodes=electrodes)
        trace = probe.record(2)
        densities.append(band_noise(trace.first, trace.rate_hz, 160, 300) ** 2 / 140)
    # WINeR-7 samples below twice its noise bandwidth, which folds some more into the band.
    assert (
        0.8 < (densities[1] - densities[0]) / (4 * 1.38e-23 * 310 * 1e7) < (1.7 if model == "winer7" else 1.2)
    )


def test_small_mismatched_electrodes_turn_common_mode_hum_into_signal():
    def hum_v(**electrodes):
        source = {"mains_common_mode_mv": 100, "mains_hz": 50}
        probe = Probe(
            "multimodal", 0, source=source, electrodes=electrodes, potential={"bias_ua": 8}, link=WIRED
        )
        trace = probe.record(4)
        return tone_amplitude(trace.first, trace.rate_hz, 50)

    # 10,000 µm² of platinum is 2 nF, against the amplifier's 20 pF.
    assert hum_v(area_um2=1e4) - hum_v(area_um2=1e4, mismatch_percent=0) == pytest.approx(200e-6, rel=0.05)
    assert hum_v(area_um2=1e4, material="pedot") < 20e-6


def test_a_heavier_load_browns_out_a_chip_at_the_edge_of_its_range():
    probe = Probe("array16", 0, potential=TWO_CHANNELS, link={"mode": "wireless", "separation_mm": 40})
    assert probe.record(0.5).lost == 0
    assert probe.set(potential={"bias_ua": 8}).record(0.5).lost == 1
    assert times_of(probe, "brown-out") == [0.5]


def test_close_coils_are_noisier_by_the_current_that_the_clamp_burns():
    def noise_and_heat(mm):
        link = {"mode": "wireless", "separation_mm": mm}
        items = Probe("array16", 0, source=GROUNDED, potential={"channels": [0, 1]}, link=link).run(4)
        return Trace.of(items, "potential").noise_lsb, Trace.of(items, "link").channel("clamp_heat")[0]

    noise_lsb, heat_w = np.array([noise_and_heat(mm) for mm in (2, 10, 25, 40)]).T
    assert noise_lsb == pytest.approx([5.8, 3.6, 2.3, 2.1], rel=0.05)
    assert heat_w == pytest.approx([0.277, 0.084, 0.010, 0], abs=1e-3)
    assert np.corrcoef(noise_lsb**2, heat_w)[0, 1] > 0.999
