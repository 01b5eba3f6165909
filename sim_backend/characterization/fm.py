"""The bench tests of Irazoqui-Pastor, Mody and Judy."""

import math

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.fm import GAIN, INPUT_RANGE_V, MODULATION_RANGE_HZ
from implantlab.implants.fm_receiver import BASEBAND_RATE_HZ, DEVIATION_HZ
from sim_backend.characterization.analyser import Analyser, decades, decibels, response_plot
from sim_backend.characterization.probe import GROUNDED, Probe, sine
from sim_backend.characterization.results import (
    Conflict,
    Curve,
    Findings,
    Plot,
    Result,
    Suite,
    at_least,
    near,
    near_db,
)
from sim_backend.circuits.transmitter import FmAmplifier, Oscillator
from sim_backend.seeds import generator

_FULL_BAND = {"filter_hz": None}
_ALONE = "the amplifier alone"


def _amplifier(seed: int) -> Findings:
    rng = generator(seed, "analyser")
    analyser = Analyser(lambda rate_hz: FmAmplifier(rate_hz, rng))
    hz, gains = analyser.response(100, 2e6)
    yield Result("Gain", near(44), gains[0], "V/V", "entered", "III-A", _ALONE)
    yield Result(
        "Bandwidth",
        near(10),
        bench.falls_to_hz(hz, gains, gains[0] / math.sqrt(2)) / 1e3,
        "kHz",
        "entered",
        "III-A",
        _ALONE,
    )
    note = "One pole at 10 kHz would give 440 kHz. A second pole and a zero are fitted."
    yield Result(
        "Unity gain",
        near(250),
        bench.falls_to_hz(hz, gains, 1) / 1e3,
        "kHz",
        "calibrated",
        "III-A",
        _ALONE,
        note=note,
    )
    # Long enough for a tone this small to stand clear of the noise.
    at_carrier = float(np.mean([analyser.gain(2e6) for _ in range(10)]))
    yield Result("Gain at 2 MHz", near_db(-20), decibels(at_carrier), "dB", "calibrated", "III-A", _ALONE)
    density = analyser.noise(gains[0], 1e5)
    noise_uv = 1e6 * bench.integrated_noise(*density, 0.1, 2e4)
    yield Result(
        "Amplifier noise",
        near(8),
        noise_uv,
        "µVrms",
        "entered",
        "III-A",
        _ALONE,
        note="Taken as rms up to 20 kHz.",
    )
    yield response_plot({"": (hz, gains)})


def _oscillator(seed: int) -> Findings:
    oscillator = Oscillator(generator(seed, "phase noise"))
    carrier = oscillator.process(np.zeros(4 * BASEBAND_RATE_HZ))
    sidebands_dbc = 10 * math.log10(float(carrier.var()) / abs(carrier.mean()) ** 2)
    note = "The paper gives no offset frequency. This is the whole power of both sidebands."
    yield Result(
        "Phase noise",
        near_db(-34),
        sidebands_dbc,
        "dBc",
        "entered",
        "III-A",
        "the oscillator alone",
        note=note,
    )
    shifts_hz = []
    for sign in (1, -1):
        carrier = oscillator.process(np.full(1000, sign * 2 * GAIN * INPUT_RANGE_V))
        shifts_hz.append(
            float(np.angle(carrier[1:] / carrier[:-1]).mean()) * BASEBAND_RATE_HZ / (2 * math.pi)
        )
    range_mhz = (shifts_hz[0] - shifts_hz[1]) / (2 * DEVIATION_HZ) * MODULATION_RANGE_HZ / 1e6
    note = "The overdriven oscillator's swing at baseband, scaled back up."
    yield Result(
        "Modulation range", near(300), range_mhz, "MHz", "entered", "III-A", "the oscillator alone", note=note
    )


def _correlation(seed: int) -> Findings:
    def percent(peak_uv: float) -> float:
        trace = Probe("fm", seed, source=sine(peak_uv, 100), potential=_FULL_BAND).record(0.5)
        return 100 * bench.correlation(np.sin(2 * math.pi * 100 * trace.times_s), trace.first, max_lag=4)

    found = {peak_uv: percent(peak_uv) for peak_uv in (5, 10, 15, 30, 100, 15_000)}
    condition = "input against demodulated output"
    note = "The paper does not define its amplitudes. They are read as peaks, in the full band."
    conflict = Conflict(
        f"With 8 µV of noise it holds only for 10 µV rms, which gives {percent(10 * math.sqrt(2)):.0f}%.",
        near(63),
    )
    yield Result(
        "Correlation at 10 µV",
        at_least(70),
        found[10],
        "%",
        "predicted",
        "III-A",
        condition,
        note=note,
        conflict=conflict,
    )
    yield Result(
        "Correlation at 30 µV",
        at_least(90),
        found[30],
        "%",
        "predicted",
        "III-A",
        condition,
        note="It follows from the amplifier's noise.",
    )
    conflict = Conflict("The results give 90% only from 30 µV.", near(77))
    yield Result(
        "Correlation at 15 µV",
        at_least(90),
        found[15],
        "%",
        "predicted",
        "Abstract",
        condition,
        conflict=conflict,
    )
    yield Result(
        "Correlation at 15 mV",
        at_least(90),
        found[15_000],
        "%",
        "entered",
        "Abstract",
        condition,
        note="The input range is set to it.",
    )
    curve = Curve("", list(found), list(found.values()))
    yield Plot("Correlation against amplitude", "Input (µV, peak)", "Correlation (%)", [curve], log="x")


def _receiver(seed: int) -> Findings:
    hz, gains = np.concatenate((np.arange(10.0, 130, 10), decades(150, 800))), []
    probe = Probe("fm", seed)
    for frequency_hz in hz.tolist():
        trace = probe.set(source=sine(1000, frequency_hz)).record(0.25, settle_s=0.05)
        gains.append(bench.tone_amplitude(trace.first, trace.rate_hz, frequency_hz) / 1e-3)
    note = "Where the gain leaves the ripple band."
    yield Result(
        "Chebyshev corner",
        near(100),
        bench.falls_to_hz(hz, gains, gains[0]),
        "Hz",
        "entered",
        "III-B",
        "the receiver's filter",
        note=note,
    )
    order = -math.log(gains[-1] / gains[-2]) / math.log(hz[-1] / hz[-2])
    yield Result(
        "Chebyshev order, from its slope", near(2), order, "", "entered", "III-B", "the receiver's filter"
    )
    yield response_plot({"": (hz, np.array(gains))})


def _threshold(seed: int) -> Findings:
    probe, snr_db = Probe("fm", seed, source=sine(1000, 217), potential=_FULL_BAND), {}
    for cm in (25, 100, 200, 400, 600, 800, 1000):
        trace = probe.set(link={"distance_cm": cm}).record(0.5, settle_s=0.01)
        snr_db[cm] = bench.dynamic_performance(trace.first[np.isfinite(trace.first)], trace.rate_hz).sndr_db
    note = "Above the FM threshold, twice the distance costs 6 dB."
    yield Result(
        "Fall in SNDR from 4 to 8 m",
        at_least(8),
        snr_db[400] - snr_db[800],
        "dB",
        "check",
        "",
        "1 mV in the full band",
        note=note,
    )
    curve = Curve("", list(snr_db), list(snr_db.values()))
    yield Plot("The FM threshold, with 1 mV at the input", "Distance (cm)", "SNDR (dB)", [curve], log="x")


def _power(seed: int) -> Findings:
    probe, drawn_mw = Probe("fm", seed, source=GROUNDED), {}
    link = probe.record(0.1, "link")
    drawn_w = link.channel("power_drawn")[0]
    yield Result("Power", near(5.8), 1e3 * drawn_w, "mW", "entered", "V, table", "the whole transceiver")
    path_loss = (4 * math.pi * link.channel("distance")[0] * 3.2e9 / 299_792_458) ** 2
    sent_w = link.channel("radio_power")[0] * path_loss
    note = "The power at the receiver, times the loss of free space."
    yield Result(
        "Transmit power", near(16), sent_w * 1e6, "µW", "entered", "V, table", "into the antenna", note=note
    )
    yield Result(
        "Efficiency",
        near(0.3, percent=17),
        100 * sent_w / drawn_w,
        "%",
        "entered",
        "V, table",
        "sent over drawn",
        note="The paper gives one digit.",
        repeats=True,
    )
    conflict = Conflict("The table's 16 µW is −18 dBm, and agrees with its efficiency.", near_db(-18))
    yield Result(
        "Transmit power, by the text",
        near_db(-36),
        10 * math.log10(sent_w / 1e-3),
        "dBm",
        "predicted",
        "III-A",
        "into the antenna",
        conflict=conflict,
    )
    for watts in range(20, 101, 5):
        link = probe.set(link={"coil_power_w": watts}).record(0.1, "link")
        drawn_mw[watts] = 1e3 * link.channel("power_drawn")[0]
    curve = Curve("", list(drawn_mw), list(drawn_mw.values()))
    yield Plot("Power against the coil's drive", "Drive (W)", "Drawn (mW)", [curve])


SUITE = Suite(
    "FM transceiver",
    "Irazoqui-Pastor, Mody and Judy",
    {
        "Amplifier": _amplifier,
        "Oscillator": _oscillator,
        "Correlation": _correlation,
        "Receiver's filter": _receiver,
        "FM threshold": _threshold,
        "Power": _power,
    },
    given=("the 3.2 GHz carrier", "the 2 MHz power field"),
)
