"""What Lee et al. 2016 describe in words and pictures: noise by block, power scheduling and the downlink.

The paper's text gives one number for these, so the other rows are checks of what it says.
"""

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.winer7 import WinerPotential
from sim_backend.characterization.analyser import Analyser, noise_plot
from sim_backend.characterization.probe import GROUNDED, WIRED, Probe, Trace, sine
from sim_backend.characterization.results import Findings, Result, Table, at_least, at_most, near
from sim_backend.circuits.charge_sampling import lna_design

BATTERY = {"power": "battery", "distance_cm": 150, "rat_moves": False}

_BLOCKS = ("Amplifier", "Sampler", "Receiver", "Power carrier")
_DISTANCES_CM = (30, 120, 360)


def band_noise_uv(trace: Trace) -> float:
    arrived = trace.values[np.isfinite(trace.first)]
    return 1e6 * float(np.mean([bench.band_noise(column, trace.rate_hz, 1, 1e4) for column in arrived.T]))


def noise_by_block(seed: int) -> Findings:
    """The view of the paper's figure 14a: each set-up adds one block's noise to that of the last."""
    alone = Analyser.of(lna_design(WinerPotential(highpass_hz=10)), seed)
    densities = {"Amplifier": alone.noise(alone.gain(300), 1e4)}
    amplifier_uv = 1e6 * bench.integrated_noise(*densities["Amplifier"], 1, 1e4)

    def measure(label: str, **link: object) -> float:
        # The same seed gives each set-up the same amplifier noise, so small differences stand out.
        probe = Probe("winer7", seed, source=GROUNDED, potential={"highpass_hz": 10}, link=BATTERY | link)
        trace = probe.record(0.4, settle_s=0.06)
        if link.get("distance_cm", 120) == 120:
            densities[label] = bench.noise_density(trace.first, trace.rate_hz, resolution_hz=20)
        return band_noise_uv(trace)

    wired_uv, powers = measure("With the sampler, wired", **WIRED), {}
    for cm in _DISTANCES_CM:
        radio_uv = measure("With the radio", distance_cm=cm)
        powered_uv = measure("With inductive power", distance_cm=cm, power="inductive")
        powers[cm] = np.diff(np.square([0, amplifier_uv, wired_uv, radio_uv, powered_uv])).clip(0)
    close, best, far = (100 * each / each.sum() for each in powers.values())

    dominates = "The paper says that the receiver's noise dominates, most of all far away."
    with_carrier = "The paper counts the carrier's harmonics as the receiver's noise."
    for name, target, share, condition, note in (
        ("The radio's share of the noise power", at_least(50), far[2], "360 cm", dominates),
        (
            "The radio's noise over the next block's",
            at_least(1),
            best[2:].sum() / best[:2].max(),
            "120 cm",
            with_carrier,
        ),
        ("The power carrier's share of the noise power", at_least(50), close[3], "30 cm", ""),
    ):
        unit = "%" if "share" in name else "×"
        yield Result(name, target, share, unit, "check", "IV-D", f"inductive power at {condition}", note=note)
    yield Table(
        ["Distance (cm)", *_BLOCKS, "In all"],
        [[str(cm), *(f"{x**0.5:.2f}" for x in (*each, each.sum()))] for cm, each in powers.items()],
        "Each block's noise in µVrms at the input, from 1 Hz to 10 kHz. The sampler's includes what it folds "
        "down from above half its rate.",
    )
    yield noise_plot(densities)


def power_scheduling(seed: int) -> Findings:
    power_uw, gains = {}, {}
    for scheduled in (False, True):
        chip = {"power_scheduling": scheduled}
        items = Probe("winer7", seed, source=sine(1000, 8000), potential=chip, link=BATTERY).run(0.06)
        trace = Trace.of(items, "potential")
        power_uw[scheduled] = 1e6 * Trace.of(items, "link").channel("channel_power").mean()
        gains[scheduled] = bench.tone_amplitude(trace.first[100:], trace.rate_hz, 8000)
    note = "The paper does not say whether scheduling was on. It is taken as off."
    yield Result(
        "Power a channel", near(19.3), power_uw[False], "µW", "entered", "Table I", "8 kHz", note=note
    )
    saved, lost_db = 100 * (1 - power_uw[True] / power_uw[False]), 20 * np.log10(gains[False] / gains[True])
    condition = "the widest band, with most amplifiers asleep"
    yield Result("A channel's power saved", at_least(15), saved, "%", "check", "III-A", condition)
    yield Result("Gain lost at 8 kHz by scheduling", at_most(3), lost_db, "dB", "check", "III-A", condition)


def downlink(seed: int) -> Findings:
    """A new gain is sent at a depth that is too small, and then again at one that suffices."""
    link = {"rat_moves": False, "ask_depth_percent": 1}
    probe = Probe("winer7", seed, source=sine(500, 1000), potential={"gm_us": 25.7}, link=link)
    before = probe.record(0.06)
    unheard = probe.set(potential={"gm_us": 50}).record(0.1)
    heard = probe.set(link={"ask_depth_percent": 5}).record(0.05, settle_s=0.06)
    for name, target, trace, depth in (
        ("Samples withheld after a missed write", at_least(100), unheard, 1),
        ("Samples withheld after a write", at_most(0), heard, 5),
    ):
        condition = f"a resting rat, and a depth of {depth}%"
        yield Result(name, target, 100 * trace.lost, "%", "check", "II-B", condition)
    ticks = [float(np.std(np.nan_to_num(trace.first))) / trace.step for trace in (before, heard)]
    condition = "from 25.7 to 50 µS, read from the pulses' widths"
    yield Result(
        "Change of gain by the downlink", near(1.946), ticks[1] / ticks[0], "×", "check", "II-A", condition
    )
