"""The bench tests that `multimodal` and `array16` share: their amplifier, their link and the EEG."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.delta_sigma import Potential
from implantlab.signals import Floats
from sim_backend.characterization.analyser import Analyser, decibels, response_plot
from sim_backend.characterization.probe import GROUNDED, Probe, Trace
from sim_backend.characterization.results import (
    Curve,
    Findings,
    Plot,
    Result,
    at_least,
    at_most,
    near,
    near_db,
)
from sim_backend.circuits.amplifier import AmplifierDesign

Design = Callable[[float], AmplifierDesign]
"""A chip's amplifier at a bias, in µA."""

BUDGET = "The link stream's power, which is a sum of currents."
TEN_BITS = "The paper gives no resolution here. It is taken as the 10 bits of the 2009 paper's channel test."


def response(design: Design, highpass_hz: float, place: str, seed: int, *, repeats: bool = False) -> Findings:
    sweeps = {f"{bias:g} µA": Analyser.of(design(bias), seed).response(0.03, 3e4) for bias in (0.1, 1, 8)}
    lowest, _, highest = (bench.fit_band(*sweep) for sweep in sweeps.values())
    alone, gain_db = "the amplifier alone", decibels(highest.gain)
    yield Result("Midband gain", near_db(39.6), gain_db, "dB", "entered", place, alone, repeats=repeats)
    yield Result(
        "Lowest high-pass corner", near(highpass_hz), highest.highpass_hz, "Hz", "entered", place, alone
    )
    yield Result(
        "Low-pass corner at 0.1 µA",
        near(140),
        lowest.lowpass_hz,
        "Hz",
        "calibrated",
        place,
        alone,
        repeats=repeats,
    )
    note = "From the published capacitors and transistor size, as the input pair leaves weak inversion."
    yield Result(
        "Low-pass corner at 8 µA",
        near(8.2),
        highest.lowpass_hz / 1e3,
        "kHz",
        "predicted",
        place,
        alone,
        note=note,
        repeats=repeats,
    )
    yield response_plot(sweeps)


class AmplifierNoise(NamedTuple):
    spectrum: tuple[Floats, Floats]
    rms_uv: float
    nef: float
    thermal_nv: float
    corner_hz: float


def amplifier_noise(design: Design, bias_ua: float, seed: int, *, top_hz: float = np.inf) -> AmplifierNoise:
    """The total from 0.1 Hz to `top_hz`, and the white and flicker parts fitted to the density."""
    analyser = Analyser.of(design(bias_ua), seed)
    band = bench.fit_band(*analyser.response(0.1, 3e4))
    hz, density = spectrum = analyser.noise(band.gain, 30 * band.lowpass_hz)
    noise_v = bench.integrated_noise(hz, density, 0.1, top_hz)
    nef = bench.noise_efficiency_factor(
        noise_v, Potential(bias_ua=bias_ua).amplifier_current_a, band.lowpass_hz
    )
    fitted = (hz > band.lowpass_hz / 200) & (hz < 2 * band.lowpass_hz)
    unfiltered = density[fitted] * (1 + (hz[fitted] / band.lowpass_hz) ** 2)
    inverse = 1 / hz[fitted]
    # A density's scatter is in proportion to it, so a first fit gives the weights of the second.
    rough = np.polyval(np.polyfit(inverse, unfiltered, 1), inverse)
    flicker, white = np.polyfit(inverse, unfiltered, 1, w=1 / np.abs(rough)).tolist()
    return AmplifierNoise(spectrum, 1e6 * noise_v, nef, 1e9 * max(white, 0) ** 0.5, flicker / white)


def rejection_and_distortion(design: Design, place: str, seed: int, *, repeats: bool = False) -> Findings:
    analyser, condition = Analyser.of(design(8), seed), "the worst from 1 Hz to 10 kHz, with 50 mV of offset"
    common_db, supply_db = analyser.worst_rejection_db("common_mode"), analyser.worst_rejection_db("supply")
    yield Result("CMRR", at_least(76), common_db, "dB", "entered", place, condition, repeats=repeats)
    yield Result("PSRR", at_least(76), supply_db, "dB", "entered", place, condition, repeats=repeats)
    thd = {mv: 100 * analyser.thd(1e3, mv * 1e-3 / 2) for mv in (2, 4, 6, 8, 9.4, 12, 16)}
    yield Result(
        "Amplifier THD",
        at_most(1),
        thd[9.4],
        "%",
        "calibrated",
        place,
        "9.4 mVpp",
        note="At 1 kHz.",
        repeats=repeats,
    )
    yield Plot("Amplifier distortion", "Input (mVpp)", "THD (%)", [Curve("", list(thd), list(thd.values()))])


def counted_rate_hz(probe: Probe, stream: str, seconds: float) -> float:
    """Samples that came over time that passed, whatever the stream declares."""
    return len(probe.record(seconds, stream).values) / seconds


def drawn_w(model: str, seed: int, **settings: Any) -> float:
    return float(Probe(model, seed, **settings).record(0.2, "link").channel("power_drawn").mean())


def reach_mm(probe: Probe, setting: str, start_mm: float, step_mm: float = 0.5) -> float:
    """Move the coils apart, and give the last place at which the supply is within 1% of its first value."""
    first_v = None
    for mm in np.arange(start_mm, 2 * start_mm + 20, step_mm).tolist():
        supply_v = probe.set(link={setting: mm}).record(0.07, "link").channel("supply")[-1]
        first_v = first_v or supply_v
        if supply_v < 0.99 * first_v or not probe.record(0.07, "link").channel("power_drawn")[-1]:
            return float(mm - step_mm)
    return np.inf


def error_rate(probe: Probe, seconds: float, place: str, condition: str) -> Result:
    """A damaged frame fails its CRC and leaves a gap. So rare are errors that a frame has only one."""
    layout = probe.settings.link.layouts(probe.settings.streams())[0]
    trace = probe.set(source=GROUNDED).record(seconds)
    bits_per_frame = layout.frame_bits(layout.samples)
    bits = len(trace.values) / layout.samples * bits_per_frame
    note = f"From the frames lost among {bits / 1e6:.1f} million bits."
    rate = trace.lost / bits_per_frame
    return Result("Bit error rate", at_most(1e-5), rate, "", "calibrated", place, condition, note=note)


def alpha(probe: Probe) -> Findings:
    """Eyes open and closed by turns, for 4 s each."""
    items = []
    for action in ("open_eyes", "close_eyes") * 12:
        probe.act(action)
        items += probe.run(4)
    trace = Trace.of(items, "potential")
    spectra = {}
    for label, first_s in (("Eyes open", 1), ("Eyes closed", 5)):
        starts = np.rint(np.arange(first_s, 92, 8) * trace.rate_hz).astype(int)
        spans = [trace.first[start : start + round(2.5 * trace.rate_hz)] for start in starts]
        each = [
            bench.noise_density(s, trace.rate_hz, resolution_hz=0.5) for s in spans if np.isfinite(s).all()
        ]
        spectra[label] = np.mean(each, axis=0)[:, :80]
    (hz, opened), (_, closed) = spectra.values()
    rise = (bench.integrated_noise(hz, closed, 8, 13) / bench.integrated_noise(hz, opened, 8, 13)) ** 2
    place, condition = "III-D", "wireless, 500 S/s and 10 bits, eyes closed and open for 4 s each"
    yield Result(
        "Alpha frequency", near(11), hz[np.argmax(closed / opened)], "Hz", "entered", place, condition
    )
    yield Result("Alpha power, closed over open", at_least(2), rise, "×", "check", place, condition)
    curves = [Curve(label, hz, 1e12 * density) for label, (_, density) in spectra.items()]
    yield Plot("Wireless EEG at O1", "Frequency (Hz)", "Density (µV²/Hz)", curves, log="y")
