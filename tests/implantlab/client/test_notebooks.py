"""Arrays, data frames and plots of a session whose every value is known."""

import json
import shutil
import sys
import warnings
from datetime import UTC, datetime, timedelta

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from implantlab import LabError, open_recording
from implantlab.client import Client
from implantlab.recording import RecordingInfo, RecordingWriter
from implantlab.recording.table import Table
from implantlab.signals import Block, Channel, Event, Gap, Segment, Stream
from tests.labs import ROOT, ThreadLab, environment
from tests.server.api.things import upload
from tests.server.courses.school import QUIZ

BEGAN = datetime(2031, 3, 1, 12, tzinfo=UTC)
HOSTILE = "<img src=x onerror=alert(1)> $\\nope$"


def _ramp(segment, start_s, stop_s):
    """Channel a is 1 mV for each second of the session, and b is its negative."""
    start, stop = segment.index_at(start_s), segment.index_at(stop_s)
    volts = 1e-3 * (segment.time_of(start) + np.arange(stop - start) / segment.stream.rate_hz)
    columns = [(volts if each.name == "a" else -volts) / each.scale for each in segment.stream.channels]
    return Block(segment, start, np.rint(np.column_stack(columns)).astype(np.int16))


def _write(folder):
    """100 S/s with a gap at 1 to 1.5 s; nothing at 4 to 6 s; a new scale; from 8 s, 50 S/s without b."""

    def potential(rate_hz, scale, names):
        return Stream("potential", rate_hz, tuple(Channel(name, "V", scale) for name in names))

    first = Segment(0, potential(100, 1e-6, "ab"))
    second = Segment(1, potential(100, 5e-7, "ab"), 400, 6.0, "reconnected")
    third = Segment(2, potential(50, 1e-6, "a"), 600, 8.0, "settings")
    chemical = Segment(3, Stream("chemical", 10, (Channel("we", "A", 1e-12, 5e-12),)), 0, 2.0, "settings")
    writer = RecordingWriter(folder, RecordingInfo("bench", "pattern", True, BEGAN), segments=[first])
    for item in (
        _ramp(first, 0, 1),
        Gap(first, 100, 50, "link"),
        _ramp(first, 1.5, 4),
        Block(chemical, 0, np.arange(20, dtype=np.int16)[:, None]),
        _ramp(second, 6, 8),
        _ramp(third, 8, 10),
        Event(0.5, "long", duration_s=2),
        Event(3, HOSTILE),
        Event(9, "late"),
    ):
        writer.write(item)
    writer.close("complete")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("notebooks")) as lab:
        yield lab


@pytest.fixture(scope="module")
def ada(lab):
    with lab.person("ada").script() as client:
        yield client


@pytest.fixture(scope="module")
def session(lab, ada):
    file = upload(lab.person("ada")).json()
    made = ada.request("POST", f"/files/{file['id']}/session")
    shutil.rmtree(folder := lab.lab.sessions.folder(made["id"]))
    _write(folder)
    session = ada.session(made["id"])
    session.describe(
        name=HOSTILE,
        channels=[{"channel": "b", "name": "Fz", "bad": True}],
        montages=[{"name": "pairs", "pairs": [{"channel": "a", "reference": "b"}]}],
    )
    return session


@pytest.fixture(autouse=True)
def _no_warnings_and_no_window():
    matplotlib.use("agg")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This span")
        yield
    pyplot.close("all")


def ramp(start_s, stop_s, rate_hz=100):
    times_s = np.arange(round(start_s * rate_hz), round(stop_s * rate_hz)) / rate_hz
    lost = ((times_s >= 1) & (times_s < 1.5)) | ((times_s >= 4) & (times_s < 6))
    return np.where(lost, np.nan, 1e-3 * times_s)


@pytest.mark.parametrize("span", [(0, 8), (0.3, 0.7), (1.2, 2), (3, 5), (5, 7), (4.5, 5.5), (1.1, 1.2)])
def test_each_row_is_at_its_time_in_volts_wherever_the_span_begins_and_ends(session, span):
    asked = {"start_s": span[0], "stop_s": span[1]}
    values, frame = session.to_numpy(**asked), session.to_dataframe(**asked)
    assert values.dtype == np.float64
    np.testing.assert_allclose(values, np.column_stack([ramp(*span), -ramp(*span)]), atol=1e-12)
    np.testing.assert_array_equal(frame.to_numpy(), values)
    np.testing.assert_allclose(frame.index, span[0] + np.arange(len(values)) / 100)
    assert (frame.index.name, frame.attrs["units"]) == ("time_s", {"a": "V", "b": "V"})


def test_channels_come_in_the_order_asked_by_name_label_or_position(session):
    expected = np.column_stack([-ramp(0, 1), ramp(0, 1)])
    for channels in (["b", "a"], ["Fz", "a"], np.array([1, 0])):
        np.testing.assert_allclose(session.to_numpy(stop_s=1, channels=channels), expected)
    assert list(session.to_dataframe(stop_s=1, channels="Fz")) == ["Fz"]
    np.testing.assert_allclose(session.to_numpy("pairs", stop_s=1, channels=[0])[:, 0], 2 * ramp(0, 1), 1e-6)


@pytest.mark.parametrize("mask", [[False, True], np.array([False, True])])
def test_booleans_are_a_mask_and_not_the_positions_0_and_1(session, mask):
    np.testing.assert_allclose(session.to_numpy(stop_s=1, channels=mask), -ramp(0, 1)[:, None])


@pytest.mark.parametrize("span", [(0.001, 0.002), (9.999, None)])
def test_a_span_between_two_samples_is_not_taken_for_a_gap(session, span):
    for method in (session.to_numpy, session.to_dataframe):
        with pytest.raises(LabError, match="no sample"):
            method(start_s=span[0], stop_s=span[1])


def test_a_montage_is_nan_while_none_of_its_pairs_is_recorded(session):
    values = session.to_dataframe("pairs", start_s=7)["a-b"]
    np.testing.assert_allclose(values, [*2 * ramp(7, 8), *[np.nan] * 100], 1e-6)


def test_the_time_for_which_a_channel_was_off_is_listed_as_a_gap(lab, session):
    local = open_recording(lab.lab.sessions.folder(session.id))
    for raw in (session.to_mne(start_s=8), local.to_mne(start_s=8)):
        marks = [(each["description"], each["onset"], each["duration"]) for each in raw.annotations]
        assert marks == [("BAD_gap: channel off (b)", 0, 2), ("late", 1, 0)]
    assert list(session.to_mne(start_s=8, channels="a").annotations.description) == ["late"]
    with pytest.warns(UserWarning, match="This span"):
        filled = session.to_spikeinterface(start_s=7, fill_gaps=True)
    assert filled.get_annotation("gaps") == [{"start_s": 8, "duration_s": 2, "cause": "channel off (b)"}]


def test_a_stream_that_began_late_keeps_the_sessions_time_and_its_unit(session):
    frame = session.to_dataframe("chemical")
    assert (len(frame), frame["we"].first_valid_index(), frame.attrs["units"]) == (40, 2, {"we": "A"})
    assert frame.loc[3.0, "we"] == pytest.approx(15e-12)


def test_a_change_of_rate_is_kept_in_a_frame_and_warned_of_in_an_array(session):
    frame = session.to_dataframe(start_s=7)
    np.testing.assert_allclose(frame["a"], np.concatenate([ramp(7, 8), ramp(8, 10, 50)]))
    np.testing.assert_allclose(frame.index, 1e3 * frame["a"])
    assert frame["b"].isna().tolist() == [False] * 100 + [True] * 100
    with pytest.warns(UserWarning, match="recorded at 50 to 100 S/s") as warned:
        values = session.to_numpy(start_s=7, stop_s=9.5)
    assert warned[0].filename == __file__
    np.testing.assert_allclose(values[:, 0], ramp(7, 9.5))
    assert len(session.to_numpy(start_s=8)) == 100


@pytest.mark.parametrize(
    ("even", "hundredths"),
    [
        (True, [*range(25, 90), *[90] * 10, *range(100, 245)]),
        (False, [*range(30, 100, 10), *range(100, 200), *range(200, 250, 10)]),
    ],
)
def test_a_span_that_begins_and_ends_between_slow_samples_has_no_false_gap(tmp_path, even, hundredths):
    """The rates are 10, 100 and 10 S/s. A segment's last sample is held for its own period."""
    slow, fast = (Stream("potential", rate_hz, (Channel("a", "V", 1e-6),)) for rate_hz in (10, 100))
    segments = [
        Segment(0, slow),
        Segment(1, fast, 10, 1.0, "settings"),
        Segment(2, slow, 110, 2.0, "settings"),
    ]
    writer = RecordingWriter(
        tmp_path / "s", RecordingInfo("bench", "pattern", True, BEGAN), segments=segments[:1]
    )
    for each in segments:
        writer.write(_ramp(each, each.start_s, each.start_s + 1))
    writer.close("complete")
    table = Table(open_recording(tmp_path / "s"), "potential", 0.25, 2.45, None, even=even)
    np.testing.assert_allclose(np.concatenate(list(table.pieces()))[:, 0], 1e-5 * np.array(hundredths))
    assert (table.stretches[0].start_s, table.gaps()) == (pytest.approx(hundredths[0] / 100), [])


def test_no_more_is_fetched_than_was_asked(session, monkeypatch):
    responses = []
    monkeypatch.setitem(session._lab._http.event_hooks, "response", [responses.append])
    session.to_numpy(start_s=2, stop_s=3, channels=["a"])
    assert 800 < sum(each.num_bytes_downloaded for each in responses) < 1100


@pytest.mark.parametrize(
    ("asked", "error", "words"),
    [
        ({"stream": "spikes"}, LabError, "The streams are: potential, chemical, pairs"),
        ({"channels": ["c"]}, LabError, "Its channels are a, b"),
        ({"channels": [2]}, ValueError, "positions are 0 to 1"),
        ({"channels": [True]}, ValueError, "each of the 2 channels"),
        ({"channels": [False, False]}, ValueError, "at least one"),
        ({"channels": []}, ValueError, "at least one"),
        ({"start_s": 11}, LabError, "lasts 10 s"),
        ({"start_s": 2, "stop_s": 1}, LabError, "must be later"),
        ({"start_s": -1}, LabError, "start_s"),
    ],
)
def test_a_wrong_request_is_told_the_way_out(session, asked, error, words):
    for method in (session.to_numpy, session.to_dataframe, session.plot):
        with pytest.raises(error, match=words):
            method(**asked)


def test_a_channel_twice_and_too_large_an_array_are_refused(session, monkeypatch):
    with pytest.raises(ValueError, match="twice"):
        session.to_numpy(stop_s=1, channels=["b", "Fz"])
    monkeypatch.setattr("server.api.values.MAX_VALUES", 199)
    with pytest.raises(LabError, match=r"That is 200 values.*Narrow"):
        session.to_numpy(stop_s=1)


def test_mne_gets_the_values_names_date_events_and_gaps(lab, session):
    raw = session.to_mne(start_s=1.2, stop_s=7)
    np.testing.assert_allclose(raw.get_data()[0], ramp(1.2, 7))
    assert (raw.ch_names, raw.info["bads"], raw.info["sfreq"]) == (["a", "Fz"], ["Fz"], 100)
    assert raw.info["meas_date"] == BEGAN + timedelta(seconds=1.2)
    marks = {each["description"]: (each["onset"], each["duration"]) for each in raw.annotations}
    assert marks == {
        "long": pytest.approx((0, 1.3)),
        "BAD_gap: link": pytest.approx((0, 0.3)),
        HOSTILE: pytest.approx((1.8, 0)),
        "BAD_gap: reconnected": pytest.approx((2.8, 2)),
    }
    local = open_recording(lab.lab.sessions.folder(session.id)).to_mne(start_s=1.2, stop_s=7)
    assert list(local.annotations.description) == list(raw.annotations.description)
    for start_s, stop_s, onset_s in ((5, 7, 0), (3.5, 5, 0.5)):
        (lost,) = session.to_mne(start_s=start_s, stop_s=stop_s).annotations
        assert (lost["description"], lost["onset"], lost["duration"]) == ("BAD_gap: not recorded", onset_s, 1)


def test_spikeinterface_gets_microvolts_in_a_segment_for_each_unbroken_stretch(session):
    recording = session.to_spikeinterface(stop_s=8, positions_um={"a": (0, 0), "Fz": (0, 50)})
    segments = range(recording.get_num_segments())
    assert [(recording.get_times(each)[0], recording.get_num_samples(each)) for each in segments] == [
        (0, 100),
        (1.5, 250),
        (6, 200),
    ]
    np.testing.assert_allclose(recording.get_traces(2, return_in_uV=True)[:, 0], 1e6 * ramp(6, 8))
    assert recording.get_channel_locations().tolist() == [[0, 0], [0, 50]]
    assert [each["cause"] for each in recording.get_annotation("gaps")] == ["link", "reconnected"]
    assert [each["time_s"] for each in recording.get_annotation("events")] == [0.5, 3]

    filled = session.to_spikeinterface(stop_s=8, fill_gaps=True)
    np.testing.assert_allclose(filled.get_traces()[:, 0], np.arange(800) * 10, rtol=1e-6)
    assert not session.to_spikeinterface("chemical").has_scaleable_traces()
    with pytest.raises(LabError, match="b lacks samples"):
        session.to_spikeinterface(start_s=8)


@pytest.mark.parametrize(
    ("method", "module"), [("to_mne", "mne"), ("to_spikeinterface", "spikeinterface.core")]
)
def test_a_missing_library_is_named_with_its_command(session, monkeypatch, method, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}$"):
        getattr(session, method)()


def test_a_plot_has_true_values_and_lifts_the_pen_where_samples_are_missing(session):
    figure = session.plot(stop_s=8, channels=["Fz"])
    figure.canvas.draw()
    (axes,) = figure.axes
    times_s, values = axes.lines[0].get_data()
    drawn = np.isfinite(values)
    np.testing.assert_allclose(values[drawn], -times_s[drawn])
    assert np.nanmax(np.diff(np.where(drawn, times_s, np.nan))) == pytest.approx(0.01)
    assert (axes.get_ylabel(), [text.get_text() for text in axes.texts]) == ("Fz (mV)", ["long", HOSTILE])
    shaded = [path.get_extents().intervalx.tolist() for path in axes.collections[0].get_paths()]
    assert shaded == [[1, 1.5], [4, 6]]
    assert [label.get_text() for label in session.plot().axes[0].get_yticklabels()] == ["a", "Fz"]


def test_what_people_wrote_stays_text_in_a_repr_and_no_secret_shows(lab, ada, session):
    rig, file = ada.create_rig("pattern", name=HOSTILE), next(ada.files())
    file.name = HOSTILE
    run = ada.run({"name": HOSTILE, "rig": rig.id, "steps": [{"wait_s": 0}]})
    for thing in (session, rig, file, run, session.detect(wait=False)):
        assert ("<img" in thing._repr_html_(), "&lt;img" in thing._repr_html_()) == (False, True), thing
    assert "50 to 100" in session._repr_html_()
    assert repr(session).endswith("complete, 10 s>")
    assert run.to_dataframe().empty
    with Client("https://proxy:hunter2@127.0.0.1", "ilab_secret") as client:
        assert repr(client) == "<Client of https://127.0.0.1>"


def test_a_protocol_is_found_by_a_file_first_and_then_by_a_shipped_name(ada, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ada.check_protocol("crosstalk")["name"] == "16-channel crosstalk"
    (tmp_path / "crosstalk").write_text("{name: mine, rig: pattern, steps: [wait_s: 0]}")
    assert ada.check_protocol("crosstalk")["name"] == "mine"
    with pytest.raises(LabError, match=r"There is no file crostalk\. The shipped protocols are .*crosstalk"):
        ada.run("crostalk")


def test_subjects_schedules_alerts_and_review_from_a_script(lab, ada, session, tmp_path):
    rat = ada.add_subject("rat", group="control")["id"]
    assert ada.change_subject(rat, group=None)["group"] is ada.subject(rat)["group"] is None
    assert ada.impedances(subject_id=rat) == []
    ada.rig("fm").set_up(subject_id=rat)
    assert ada.rig("fm").setup["subject_id"] == rat
    ada.rig("fm").set_up(subject_id=None)
    ada.delete_subject(rat)
    assert ada.subjects() == []

    start = datetime.now(UTC) + timedelta(days=1)
    made = ada.schedule("fm", start, start + timedelta(hours=2), duration_s=60, every_s=3600)
    assert ada.schedules(mine=True) == [ada.get_schedule(made["id"])]

    ada.alert_settings(muted=["test"])
    assert ada.alert_settings(mail=None)["muted"] == ["test"]
    ada.send_test_alert()
    ada.mark_alerts_read()
    assert (ada.request("GET", "/alerts")["unread"], next(ada.alerts())["kind"]) == (0, "test")
    assert "seizures" in {each["kind"] for each in ada.detectors()}
    assert "spectrum" in {each["name"] for each in ada.analyses()}
    assert [(gap["start_s"], gap["cause"]) for gap in session.gaps()] == [(1, "link")]
    assert sum(day["lost_s"].get("link", 0) for day in session.days()) == 0.5
    assert isinstance(ada.rig("fm").days(1), list)

    ben = lab.person("ben").script()
    detection = session.detect(wait=False)
    event = detection.add_event(2.0, label="missed")
    detection.save_events(tmp_path / "events.csv")
    assert "missed" in (tmp_path / "events.csv").read_text(encoding="utf-8")
    ada.save_event_rates(tmp_path / "rates.csv", by="day")
    assert "events" in (tmp_path / "rates.csv").read_text(encoding="utf-8")
    detection.remove_event(event["id"])
    detection.share(["ben"])
    assert (detection.events(), [each.id for each in ben.detections()]) == ([], [detection.id])
    detection.cancel()
    detection.delete()
    assert detection.id not in [each.id for each in session.detections()]
    ben.close()


def test_a_sessions_plot_can_be_handed_in_and_fetched_again(ada, session, tmp_path):
    course = ada.course(ada.create_course("Implants", seats=1).id)
    assert ada.check_exercise(QUIZ)["name"] == "Quiz"
    assert "dopamine-calibration" in str(ada.exercise_library())
    exercise = course.add_exercise(QUIZ)
    exercise.start()
    exercise.hand_in({}, plots=[session.plot(stop_s=1)])
    (plot,) = exercise.work()["plots"]
    assert exercise.download_plot(plot["id"], tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_notebook_runs_in_a_kernel(lab, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    path = ROOT / "examples" / "notebook" / "first-look.ipynb"
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text(encoding="utf-8"))["cells"])
    notebook, reader = nbformat.read(path, 4), lab.person("reader")
    folders = dict.fromkeys(("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"), tmp_path)
    variables = environment(IMPLANTLAB_URL=lab.url, IMPLANTLAB_TOKEN=reader.token, no_proxy="*", **folders)
    variables.pop("MPLBACKEND", None)
    NotebookClient(notebook, timeout=200, startup_timeout=200).execute(cwd=tmp_path, env=variables)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [kind for output in outputs for kind in output.get("data", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert (shown.count("image/png"), shown.count("text/html") >= 3) == (2, True)
    assert "channel 7 peaks at 50 Hz" in printed
    assert "channel 8 peaks at 70 Hz" in printed
