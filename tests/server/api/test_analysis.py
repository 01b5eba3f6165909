import numpy as np
import pytest
from scipy.io import wavfile

from implantlab import LabError
from implantlab.analysis.registry import analyses
from tests.labs import ThreadLab
from tests.server.api.things import upload

PROTOCOL = """
rig: multimodal
seed: 5
pace: fast
steps:
  - set: {source: {mains_uv: 100}}
  - record:
      steps:
        - wait_s: 15
        - repeat:
            times: 3
            steps: [action: close_eyes, action: add_bolus, wait_s: 4, action: open_eyes, wait_s: 21]
        - action: {name: induce_seizure, duration_s: 8}
        - wait_s: 12
        - set: {link: {separation_mm: 60}}
        - wait_s: 4
        - set: {link: {separation_mm: 25}, potential: {gain: 2}}
        - wait_s: 4
"""


@pytest.fixture(scope="module")
def ada(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("analysis")) as lab:
        yield lab.person("ada")


@pytest.fixture(scope="module")
def script(ada):
    with ada.script() as script:
        request = script._lab.request

        def checked(method, path, *body, **query):
            """These routes write their JSON themselves, so nothing else holds it to the documented form."""
            reply = request(method, path, *body, **query)
            if "/analysis/" in path:
                assert analyses()[path.split("/")[-1]].result.model_validate(reply).model_dump() == reply
            return reply

        script._lab.request = checked
        yield script


@pytest.fixture(scope="module")
def session(script):
    return script.run(PROTOCOL).sessions[0]


def test_the_spectrum_shows_alpha_and_hum_and_the_notch_removes_only_the_hum(session):
    raw, notched = (session.analyse("spectrum", start_s=15, stop_s=19, notch_hz=hz) for hz in (None, 60))
    alpha = [
        next(band["power"][0] for band in each["bands"] if band["name"] == "alpha") for each in (raw, notched)
    ]
    assert raw["frequencies_hz"][raw["density"][0].argmax()] == pytest.approx(60, abs=0.1)
    assert notched["frequencies_hz"][notched["density"][0].argmax()] == pytest.approx(11, abs=0.6)
    assert alpha[1] == pytest.approx(alpha[0], rel=0.02)


def test_a_gap_is_null_over_time_and_a_change_of_rate_does_not_end_the_analysis(session):
    for name, key in (("spectrogram", "density"), ("band_power", "power"), ("filtered", "maximum")):
        reply = session.analyse(name)
        times_s, empty = reply["times_s"], np.isnan(reply[key][0]).reshape(len(reply["times_s"]), -1)[:, 0]
        assert empty[np.abs(times_s - 104) < 1.5].all(), name
        assert not empty[(np.abs(times_s - 104) > 3.5) & (times_s > 1) & (times_s < 109)].any(), name


def test_the_seizure_and_the_boluses_are_found(session):
    (seizure,) = session.analyse("seizures")["seizures"]
    assert (seizure["start_s"], seizure["stop_s"]) == pytest.approx((90, 98), abs=0.6)
    found = session.analyse("transients", baseline_s=10)
    assert [(each["kind"], round(each["time_s"])) for each in found["transients"]] == [
        ("step", time_s) for time_s in (15, 40, 65)
    ]
    assert (found["stream"], found["baseline"].shape) == ("chemical", found["values"].shape)


def test_calibration_takes_its_boluses_from_actions_or_from_labelled_events(session):
    line = session.analyse("calibration")
    assert line["slope_per_um"] == pytest.approx(100e-12, rel=0.05)
    by_label = session.analyse("calibration", label="close_eyes", concentration_um=2)
    assert by_label["slope_per_um"] == pytest.approx(line["slope_per_um"] / 2)


def test_alpha_power_rises_after_the_eyes_close(session):
    reply = session.analyse("average", label="close_eyes", before_s=3, after_s=3, low_hz=8, high_hz=13)
    mean, lags_s = reply["mean"][0], reply["lags_s"]
    assert (reply["events"], reply["channels"][0]["unit"], reply["counts"].min()) == (3, "V²", 3)
    assert mean[lags_s > 1].mean() > 10 * mean[lags_s < -1].mean()


def test_the_correlation_at_no_lag_is_that_of_the_two_series_returned(session):
    reply = session.analyse("correlation", stop_s=89, max_lag_s=5)
    assert reply["lags_s"].tolist() == list(range(-5, 6))
    assert reply["r"][5] == pytest.approx(np.corrcoef(reply["power"], reply["level"])[0, 1])


def test_no_detections_are_an_empty_list_and_not_an_array(session):
    seizures = session.analyse("seizures", stop_s=15)["seizures"]
    assert (type(seizures), len(seizures)) == (list, 0)


def test_a_real_recordings_spikes_come_with_waveforms_and_rates(ada, script, test_data):
    file = (
        upload(ada, (test_data / "spikes" / "starling_trial1.wav").read_bytes(), "starling.wav", unit="uV")
        .raise_for_status()
        .json()
    )
    session = script.session(ada.ok("POST", f"/files/{file['id']}/session")["id"])
    reply = session.analyse("spikes", threshold=11, points=13)
    (unit,) = reply["spikes"]
    true_s = np.loadtxt(test_data / "spikes" / "starling_trial1_spike_times.csv", skiprows=1)
    assert unit["times_s"] == pytest.approx(true_s, abs=5e-4)
    assert reply["waveform_times_s"][unit["waveforms"].mean(axis=0).argmax()] == 0
    assert unit["rates_hz"].mean() == pytest.approx(unit["rate_hz"], rel=1e-3) == 18 / 13.28


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("spikes", {}, "need at least 3000"),
        ("spikes", {"threshold": 1}, "threshold is .1., but must be at least 2"),
        ("spectrum", {"start_s": 103, "stop_s": 105}, "No stretch without gaps"),
        ("spectrum", {"start_s": 500}, "no sample in that span"),
        ("spectrum", {"highpass_hz": 900}, "highpass_hz is 900"),
        ("spectrum", {"reference": "Cz"}, "no channel 'Cz'"),
        ("band_power", {"low_hz": 20, "high_hz": 10}, "must be less than high_hz"),
        ("calibration", {"stop_s": 10}, "two or more concentrations"),
        ("calibration", {"label": "drop"}, "The labels are: .*add_bolus"),
        ("correlation", {"with_stream": "heat"}, "no stream 'heat'"),
        ("spectrum", {"maxhz": 40}, "maxhz is not an option of this analysis. Did you mean max_hz"),
        ("spectrum", {"colour": "red"}, "Its options are window_s, max_hz, stream"),
        ("spectrum", {"max_hz": "nan"}, "max_hz is"),
        ("average", {"label": "close_eyes", "low_hz": 8}, "high_hz is missing"),
        ("transients", {"stream": "link", "baseline_s": 20, "smoothing_s": 9}, "20 to 10,000 times"),
    ],
)
def test_what_cannot_be_analysed_is_refused_with_the_way_out(session, name, options, words):
    with pytest.raises(LabError, match=words) as caught:
        session.analyse(name, **options)
    assert caught.value.status == 422


def test_a_file_shows_where_it_clips_and_a_misspelt_query_is_refused(ada, tmp_path):
    counts = np.zeros(1000, dtype=np.int16)
    counts[[300, 700]] = 32767, -32768
    wavfile.write(tmp_path / "loud.wav", 1000, counts)
    file = upload(ada, (tmp_path / "loud.wav").read_bytes(), "loud.wav", unit="uV").json()
    session = ada.ok("POST", f"/files/{file['id']}/session")
    route = f"/sessions/{session['id']}"
    assert ada.ok("GET", f"{route}/envelope", points=1000, _="1")["clipped"] == [[300, 700]]
    assert len(ada.ok("GET", f"{route}/envelope", points=7)["clipped"][0]) == 2
    for part in ("envelope", "samples", "gaps", "analysis/spectrum"):
        assert "Did you mean stream?" in ada.refused(422, "GET", f"{route}/{part}", streams="x")["detail"]
