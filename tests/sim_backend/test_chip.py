"""A chip in a file: its errors, its twin, its bench tests, and its file fitted back from recordings."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from implantlab.analysis.bench import tone_amplitude
from implantlab.settings import SettingError
from server.cli.fit import fit
from server.cli.simulate import simulate
from server.errors import Invalid
from sim_backend.characterization import characterize
from sim_backend.characterization.probe import GROUNDED, WIRED, Probe, Trace, load_twin, sine
from sim_backend.chip.files import ChipFileError, parse_chip, read_chip
from sim_backend.chip.fitting import fit_files
from sim_backend.chip.recordings import FitError

EXAMPLE = Path(__file__).parents[2] / "examples" / "chip" / "chip.toml"
TEXT = EXAMPLE.read_text(encoding="utf-8")


def variant(folder, **values):
    """The example with other values, on wires."""
    text = TEXT.partition("[link]")[0].replace("[amplifier]\n", "[amplifier]\nnominal_gain_db = 46\n")
    for key, value in values.items():
        text = re.sub(rf"(?m)^{key} = .*$", f"{key} = {value}", text)
    (path := folder / "hidden.toml").write_text(text, encoding="utf-8")
    return str(path)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("gain_db = 46", "gain_db = 46 dB", 6, "not valid TOML"),
        ("gain_db = 46", 'gain_db = "46"', 6, 'amplifier.gain_db is "46", but must be a valid number'),
        ("gain_db = 46", "gain_db = nan", 6, "amplifier.gain_db is NaN"),
        ("gain_db = 46", "gain = 46", 6, "amplifier.gain is not a known field"),
        ("noise_uv = 2.2", "", 5, "amplifier.noise_uv is missing"),
        ("highpass_hz = 0.5", "highpass_hz = 400", 7, "must be below lowpass_hz"),
        ("bits = 12", "bits = 24", 19, "converter.bits is 24, but must be at most 16"),
        ("current_ua = 9", "current_ua = -9", 23, "converter.current_ua is -9"),
        ("channels = 4", "channels = 8", 27, "the wireless link carries 64 kb/s"),
        ("[converter]", "[adc]", 18, "adc is not a known field"),
    ],
)
def test_a_bad_file_is_refused_with_the_line_and_the_cause(old, new, line, words):
    with pytest.raises(ChipFileError, match=f"^mine.toml, line {line}: .*{words}"):
        parse_chip(TEXT.replace(old, new), "mine.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same_chip(tmp_path, encoding):
    (tmp_path / "chip.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_chip(tmp_path / "chip.toml") == read_chip(EXAMPLE)


def test_the_twin_has_the_files_link_and_the_same_samples_whatever_the_steps():
    whole, stepped = Probe(str(EXAMPLE), 3), Probe(str(EXAMPLE), 3)
    items = [item for _ in range(40) for item in stepped.run(1 / 64)]
    assert_array_equal(Trace.of(items, "potential").values, (trace := whole.record(40 / 64)).values)
    assert (trace.values.shape[1], trace.rate_hz, trace.lost) == (4, 1000, 0)
    assert whole.set(link={"separation_mm": 45}).record(0.2).lost == 1
    with pytest.raises(SettingError, match="at most 3"):
        whole.set(potential={"channels": [4]})


@pytest.mark.parametrize(("rate_hz", "bits", "channels"), [(20, 16, 1), (30_000, 16, 64), (333.3, 6, 3)])
def test_a_tone_comes_through_any_converter(tmp_path, rate_hz, bits, channels):
    chip = variant(tmp_path, rate_hz=rate_hz, bits=bits, channels=channels, highpass_hz=0.01, lowpass_hz=1e4)
    hz = rate_hz / 20
    trace = Probe(chip, 0, source=sine(1000, hz)).record(max(10 / hz, 0.04))
    expected_v = 1e-3 / np.hypot(1, hz / 1e4)
    assert tone_amplitude(trace.values.mean(axis=1), rate_hz, hz) == pytest.approx(expected_v, rel=0.03)


def test_the_bench_tests_read_the_file_back_and_set_the_chip_beside_the_papers():
    report = characterize(str(EXAMPLE))
    assert {(result.basis, result.verdict) for result in report.results} == {("entered", "pass")}
    (table,) = report.tables
    twin = {row[0]: float(row[2]) for row in table.rows}
    assert table.columns[2:4] == ["This twin", "Mollazadeh 2009"]
    assert twin["Lower corner"] == pytest.approx(0.5, rel=0.1)
    assert 200 < twin["Upper corner"] < 300  # The converter's averaging lowers it.
    assert 2 < twin["Noise"] < 3


def recorded(folder, model, tones, suffix=".edf", **settings):
    def record(name, seconds, source):
        simulate(
            model, seconds, folder / f"{name}{suffix}", json.dumps({"source": source, **settings}), seed=7
        )
        return folder / f"{name}{suffix}"

    paths = [record(f"tone{hz}", max(8 / hz, 1), sine(400, hz)) for hz in tones]
    return record("grounded", 20, GROUNDED), [(path, 400) for path in paths]


@pytest.mark.parametrize(
    "hidden",
    [
        {"gain_db": 43.5, "highpass_hz": 1.7, "lowpass_hz": 180, "noise_uv": 6.5},
        {"gain_db": 52, "highpass_hz": 12, "lowpass_hz": 420, "noise_uv": 1.4, "flicker_corner_hz": 300},
    ],
)
def test_a_hidden_chips_gain_corners_and_noise_are_recovered_from_its_exports(tmp_path, hidden):
    grounded, tones = recorded(tmp_path, variant(tmp_path, **hidden), (1.3, 9, 47, 190, 410))
    arguments = [f"{path}:{peak_uv}" for path, peak_uv in tones]
    fit(grounded, arguments, tmp_path / "found.toml", nominal_gain_db=46, bits=12)
    found = read_chip(tmp_path / "found.toml")
    assert found.amplifier.gain_db == pytest.approx(hidden["gain_db"], abs=0.1)
    for key in ("highpass_hz", "lowpass_hz", "noise_uv"):
        assert getattr(found.amplifier, key) == pytest.approx(hidden[key], rel=0.1), key
    assert (found.channels, found.converter.range_v) == (4, pytest.approx(0.6, rel=0.02))


def test_a_fitted_twin_of_a_built_in_implant_behaves_as_that_does(tmp_path):
    settings = {"potential": {"bias_ua": 0.2}, "link": WIRED}
    found = fit_files(
        *recorded(tmp_path, "multimodal", (0.4, 11, 150, 390), ".npz", **settings), name="found"
    )
    (chip := tmp_path / "found.toml").write_text(found.toml(), encoding="utf-8")
    assert found.values["amplifier"]["highpass_hz"] == pytest.approx(0.24, rel=0.1)
    for source in (GROUNDED, sine(300, 260)):
        original = Probe("multimodal", 1, source=source, **settings).record(10).first.std()
        assert Probe(str(chip), 1, source=source).record(10).first.std() == pytest.approx(original, rel=0.05)


def test_recordings_that_allow_no_fit_are_refused_and_an_unseen_corner_is_noted(tmp_path):
    def saved(name, values):
        np.save(tmp_path / f"{name}.npy", values + np.random.default_rng(0).normal(0, 2e-3, 4000))
        return tmp_path / f"{name}.npy"

    def attempt(*tones):
        return fit_files(quiet, [(path, 500) for path in tones], name="x", rate_hz=1000, unit="V")

    waves = {
        hz: 0.1 * np.sinc(hz / 1000) * np.sin(2 * np.pi * hz * np.arange(4000) / 1000) for hz in (5, 20, 80)
    }
    quiet, (slow, middle, fast) = saved("quiet", 0), (saved(hz, wave) for hz, wave in waves.items())
    for tones, words in (
        ((slow, fast), "at least three tones"),
        ((slow, slow, fast), "three must lie well apart"),
        ((slow, middle, quiet), "quiet.npy has no tone"),
        ((slow, middle, saved("clipped", np.clip(waves[80], -0.04, 0.04))), "clipped.npy has a THD of"),
    ):
        with pytest.raises(FitError, match=words):
            attempt(*tones)
    found = attempt(slow, middle, fast)
    assert found.values["amplifier"]["gain_db"] == pytest.approx(46.02, abs=0.05)
    assert "high-pass corner is only known to lie below 1 Hz" in found.toml()
    with pytest.raises(Invalid, match="applied peak in µV"):
        fit(quiet, ["tone.edf"], tmp_path / "chip.toml")


def test_a_quiet_amplifier_runs_on_an_electrode_whose_noise_buries_its_flicker(tmp_path):
    chip = variant(tmp_path, noise_uv=0.01, flicker_corner_hz=0.1)
    assert np.isfinite(
        Probe(chip, 0, electrodes={"material": "pedot", "impedance_kohm": 1e4}).record(0.1).values
    ).all()


def from_a_bench(folder, spoil=lambda volts: volts, **options):
    """The fit of a chip that is no twin, with a gain of 200 and a 12-bit converter on 3.3 V."""
    times_s, rng, step_v = np.arange(8000) / 1000, np.random.default_rng(0), 3.3 / 4096

    def saved(hz):
        gain = 200 * np.sinc(hz / 1000) * hz / np.hypot(hz, 2) / np.hypot(1, hz / 300)
        volts = 500e-6 * gain * np.sin(2 * np.pi * hz * times_s) + rng.normal(0, 1e-3, len(times_s))
        np.save(folder / f"{hz}.npy", np.round(spoil(volts) / step_v) * step_v)
        return folder / f"{hz}.npy"

    tones = [(saved(hz), 500) for hz in (2, 30, 310)]
    return fit_files(saved(0), tones, name="x", **{"rate_hz": 1000, "unit": "V", "bits": 12} | options)


def test_an_output_that_rests_at_half_the_supply_gives_the_same_converter(tmp_path):
    found = from_a_bench(tmp_path, lambda volts: volts + 1.65)
    assert found.values["converter"]["range_v"] == pytest.approx(1.65)
    assert found.values == from_a_bench(tmp_path).values


def test_a_dead_channel_does_not_lower_the_fitted_noise(tmp_path):
    found = from_a_bench(tmp_path, lambda volts: np.column_stack((volts, 0 * volts)))
    assert found.values["amplifier"] == from_a_bench(tmp_path).values["amplifier"]
    assert "never change: 1 in all" in found.toml()


@pytest.mark.parametrize("hz", [50, 59.93])
def test_hum_is_not_taken_for_the_chips_noise(tmp_path, hz):
    chip = variant(tmp_path, channels=1)

    def saved(name, source, hum_v=0):
        trace = Probe(chip, 0, source=source).record(10)
        hum = np.round(hum_v / trace.step * np.sin(2 * np.pi * hz * trace.times_s)) * trace.step
        np.save(tmp_path / f"{name}.npy", trace.first + hum)
        return tmp_path / f"{name}.npy"

    tones = [(saved(each, sine(400, each)), 400) for each in (1, 30, 310)]
    for hum_v in (0, 30e-6):
        found = fit_files(saved("quiet", GROUNDED, hum_v), tones, name="x", rate_hz=1000, unit="V")
        assert found.values["amplifier"]["noise_uv"] == pytest.approx(2.2, rel=0.1)
        assert ("a line at" in found.toml()) == bool(hum_v)


def test_a_fit_that_is_in_doubt_says_why(tmp_path):
    usual = from_a_bench(tmp_path).toml()
    assert "add a fourth" in usual
    assert "THD" not in usual
    assert "30.npy has a THD of" in from_a_bench(tmp_path, lambda volts: volts.clip(-0.085, 0.085)).toml()
    assert "leave out --nominal-gain-db" in from_a_bench(tmp_path, nominal_gain_db=46).toml()
    with pytest.raises(FitError, match=r"a gain of -33\.9.* Check their unit"):
        from_a_bench(tmp_path, unit="uV")


@pytest.mark.parametrize(("low", "high", "flicker"), [(0.01, 10, 100), (0.001, 1, 100), (0.001, 1e6, 1e5)])
def test_the_bench_tests_count_the_noise_of_any_band(tmp_path, low, high, flicker):
    chip = variant(tmp_path, highpass_hz=low, lowpass_hz=high, flicker_corner_hz=flicker, rate_hz=40)
    assert not characterize(chip).misses


@pytest.mark.parametrize("sharpness", [1, 1.1])
def test_close_corners_keep_their_order(tmp_path, sharpness):
    def saved(hz):
        gain = 200 * np.sinc(hz / 1000) * (hz / np.hypot(hz, 40) / np.hypot(1, hz / 42)) ** sharpness
        volts = 500e-6 * gain * np.sin(2 * np.pi * hz * np.arange(4000) / 1000)
        np.save(tmp_path / f"{hz}.npy", volts + np.random.default_rng(0).normal(0, 1e-4, 4000))
        return tmp_path / f"{hz}.npy"

    tones = [(saved(hz), 500) for hz in (11, 41, 90, 170)]
    found = fit_files(saved(0), tones, name="x", rate_hz=1000, unit="V")
    amplifier = parse_chip(found.toml(), "found").amplifier
    assert (amplifier.highpass_hz, amplifier.lowpass_hz) == pytest.approx((40, 42), rel=0.1)
    assert "The corners are so close" in found.toml()


def test_a_converter_too_coarse_for_the_tones_still_gets_its_report(tmp_path):
    report = characterize(variant(tmp_path, bits=4, noise_lsb=0, range_v=50, channels=1))
    assert len(report.results) == 4
    assert "a step of the converter is 31324 µV" in report.tables[0].note


def test_theta_that_will_clip_is_announced_with_a_remedy_that_works(tmp_path, capsys):
    rat = {"source": {"kind": "brain", "site": "hippocampus"}}
    simulate("array16", 0.1, tmp_path / "rat.npz", json.dumps(rat))
    assert "so it will clip. Raise potential.full_scale_mv to 4 " in capsys.readouterr().err
    for full_scale_mv, clips in ((2.13, True), (4, False)):
        probe = Probe("multimodal", 0, **rat, potential={"full_scale_mv": full_scale_mv})
        trace = probe.record(60)
        assert (np.mean(np.abs(trace.first / trace.step) >= 511) > 1e-3) == clips
        assert [event.label for event in probe.events].count("theta will clip") == clips
        names = [figure.name for figure in load_twin("multimodal").figures(probe.settings)]
        assert ("Theta clips unless (±)" in names) == clips
