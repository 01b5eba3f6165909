"""The bench tests of a chip from a file. Its figures are entered, so none counts as reproduced."""

from collections.abc import Callable
from functools import partial

import numpy as np

from implantlab.analysis import AnalysisError, bench
from sim_backend.characterization import any_chip
from sim_backend.characterization.analyser import Analyser, decibels, noise_plot, response_plot
from sim_backend.characterization.probe import WIRED, Probe
from sim_backend.characterization.results import Findings, Result, Suite, Table, near, near_db
from sim_backend.chip.description import Chip
from sim_backend.chip.driver import TwinDriver
from sim_backend.chip.twin import chip_amplifier


def _amplifier(chip: Chip, seed: int) -> Findings:
    table, analyser = chip.amplifier, Analyser.of(chip_amplifier(chip), seed)
    analyser.peak_v = chip_amplifier(chip).swing_v / table.gain / 20
    sweep = analyser.response(table.highpass_hz / 3, 3 * table.lowpass_hz)
    band = bench.fit_band(*sweep)
    spectrum = analyser.noise(band.gain, 60 * table.lowpass_hz, bottom_hz=table.highpass_hz / 10)
    row = partial(Result, basis="entered", place="The file", condition="the amplifier alone")
    yield row("Midband gain", near_db(table.gain_db), decibels(band.gain), "dB")
    yield row("High-pass corner", near(table.highpass_hz), band.highpass_hz, "Hz")
    yield row("Low-pass corner", near(table.lowpass_hz), band.lowpass_hz, "Hz")
    yield row(
        "Amplifier noise", near(table.noise_uv), 1e6 * bench.integrated_noise(*spectrum, 0, np.inf), "µVrms"
    )
    yield response_plot({"": sweep})
    yield noise_plot({"": spectrum})


def _channel(driver: TwinDriver, seed: int) -> Findings:
    probe = Probe(driver, seed, potential={"channels": [0]}, link=WIRED)
    plan = any_chip.set_ups(probe.streams[0], driver.figures(probe.settings))
    try:
        readings = {"This twin": any_chip.read_twin(probe, plan)}
    except AnalysisError as error:
        step_uv, peak_uv = 1e6 * probe.streams[0].channels[0].scale, plan[1].source["amplitude_uv"]
        note = f"The largest tone is {peak_uv:g} µV peak, and a step of the converter is {step_uv:.5g} µV."
        yield Table(["Not measured"], [[str(error)]], note)
        return
    yield from any_chip.comparison(plan, readings, driver.chip.amplifier.current_ua)


def suite_of(driver: TwinDriver) -> Suite:
    tests: dict[str, Callable[[int], Findings]] = {"Amplifier": partial(_amplifier, driver.chip)}
    if driver.chip.converter.rate_hz >= any_chip.LEAST_RATE_HZ:
        tests["The whole channel, wired, beside the papers"] = partial(_channel, driver)
    return Suite(driver.chip.name, "The figures in its file", tests, given=())
