"""Files that other programs wrote, and files that should not be trusted."""

import io
import struct
import zipfile
from datetime import UTC, datetime

import edfio
import h5py
import numpy as np
import pynwb
import pytest
import soundfile

from implantlab.formats import EXPORT_FORMATS, FormatError, import_file, open_file
from tests.implantlab.formats.files import assert_close, exported, imported, read
from tests.implantlab.recording.sessions import noise, plain, three_streams, values_of


def refused(path, message, **options):
    """Import must fail with the message, name the file but not its folder, and leave nothing behind."""
    before = set(path.parent.iterdir())
    with pytest.raises(FormatError, match=message) as caught:
        import_file(path, path.with_name("imported"), **{"rate_hz": 100.0, "unit": "uV"} | options)
    assert str(caught.value).startswith(options.get("name", path.name))
    assert str(path.parent) not in str(caught.value)
    assert set(path.parent.iterdir()) == before


def xdf_chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf_stream(number, name, kind, rate_hz, samples, *, count=None):
    header = (
        f"<info><name>{name}</name><type>x</type><channel_count>1</channel_count><nominal_srate>{rate_hz}"
        f"</nominal_srate><channel_format>{kind}</channel_format><desc><channels><channel><label>Cz</label>"
        "<unit>microvolts</unit></channel></channels></desc></info>"
    )
    data = b"".join(
        struct.pack("<Bd", 8, time_s)
        + (bytes([1, len(value)]) + value if kind == "string" else struct.pack("<f", value))
        for time_s, value in samples
    )
    key = struct.pack("<I", number)
    return xdf_chunk(2, key + header.encode()) + xdf_chunk(
        3, key + struct.pack("<BI", 4, count or len(samples)) + data
    )


def xdf(*streams):
    return b"XDF:" + xdf_chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams)


@pytest.fixture(params=["edf", "bdf", "nwb", "bci2000", "npz", "npy", "wav", "xdf"])
def binary(request, tmp_path):
    path = tmp_path / f"export.{request.param}"
    if request.param in EXPORT_FORMATS:
        return exported(plain(tmp_path / "session", noise(300)), request.param)[0]
    if request.param == "npy":
        np.save(path, noise(300))
    elif request.param == "wav":
        soundfile.write(path, noise(300), 8000)
    else:
        path.write_bytes(xdf(xdf_stream(1, "eeg", "float32", 10, [(at / 10, at) for at in range(99)])))
    return path


def test_a_cut_or_empty_file_is_refused(binary):
    whole = binary.read_bytes()
    # The whole records of a longer piece of EDF are read.
    late = () if binary.suffix in (".edf", ".bdf") else (len(whole) // 2 + 1, len(whole) - 1)
    for size in (0, 3, 20, 300, *late):
        binary.write_bytes(whole[:size])
        refused(binary, "empty|cut short|No rows of numbers")


def test_a_damaged_file_opens_or_gives_our_own_error(binary):
    whole, random = binary.read_bytes(), np.random.default_rng(0)
    refusals = 0
    for _ in range(40):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[random.integers(0, min(1200, len(whole)), 12)] = random.choice(list(b"\0\xff-9e. "), 12)
        binary.write_bytes(damaged.tobytes())
        try:
            with open_file(binary, rate_hz=100.0) as file:
                file.summarize()
        except FormatError:
            refusals += 1
    assert refusals


def test_a_mislabelled_file_is_refused_under_the_users_name(binary):
    refused(binary, "ends in .csv, but the file holds", name="mine.csv")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.edf", b"time_s,uV\n0,1\n", "does not begin as EDF"),
        ("a.edf", b"<!DOCTYPE html><html>", "a web page"),
        ("a.csv", b"\x1f\x8b\x08", "Unpack it"),
        ("a.docx", b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "Save the sheet as CSV"),
        ("a.bin", np.random.default_rng(0).bytes(4000), "not text"),
        ("a.txt", b"Dear reader,\nthis is a letter.\n", "No rows of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, message)


def test_a_missing_file_is_named_without_its_path(tmp_path):
    refused(tmp_path / "gone.edf", "No such file")


def test_a_cancelled_import_leaves_nothing_and_a_full_folder_is_never_touched(session, tmp_path):
    def cancel(fraction):
        raise KeyboardInterrupt

    path, _ = exported(session, "edf")
    with pytest.raises(KeyboardInterrupt):
        import_file(path, tmp_path / "imported", progress=cancel)
    with pytest.raises(FormatError, match="not empty"):
        import_file(path, session.folder)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["export.edf", "session"]


def test_a_recording_folder_opens_like_a_file(session):
    signals, file = read(session.folder)
    assert (list(signals), len(file.events)) == (["E1", "E2", "WE", "supply", "errors"], 2)
    assert_close(signals["E2"], values_of(three_streams())[:, 1])


def test_a_rate_and_a_unit_are_asked_for_and_never_guessed(tmp_path):
    np.save(path := tmp_path / "a.npy", noise(50))
    for options, missing in [
        ({}, ("rate_hz", "unit")),
        ({"rate_hz": 10.0}, ("unit",)),
        ({"unit": "mV"}, ("rate_hz",)),
        ({"rate_hz": 0.0, "unit": "mV"}, ("rate_hz",)),
        ({"rate_hz": 10.0, "unit": "furlongs"}, ("unit",)),
    ]:
        with pytest.raises(FormatError) as caught:
            import_file(path, tmp_path / "imported", **options)
        assert caught.value.missing == missing
    assert read(path, rate_hz=10.0)[1].signals[0].unit == "counts"
    assert_close(values_of(imported(path, rate_hz=10.0, unit="mV").read("potential")), noise(50) * 1e-3)


def test_the_files_own_rate_and_unit_win_with_notice(session):
    _, file = read(exported(session, "bci2000")[0], rate_hz=5.0, unit="nA")
    assert (file.signals[0].rate_hz, file.signals[0].unit, len(file.notices)) == (976.5625, "V", 2)


@pytest.mark.parametrize(
    "array", [noise(50), np.asfortranarray(noise(50)), noise(50).T, noise(50).astype(">f8")]
)
def test_an_array_reads_the_same_in_any_layout(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert read(tmp_path / "a.npy", rate_hz=1.0)[0]["1"].tolist() == noise(50)[:, 1].tolist()


def test_a_compressed_archive_gives_its_rate_names_and_unit(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", data=noise(50), fs=250, ch_names=["Fz", "Cz"], unit="uV", gain=3)
    signals, file = read(tmp_path / "a.npz")
    assert_close(signals["Cz"], noise(50)[:, 1] * 1e-6)
    assert (file.signals[0].rate_hz, file.notices) == (250, ["Arrays left out: 'gain'."])


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickles_are_refused(tmp_path, save):
    with (tmp_path / "upload").open("wb") as file:
        save(file, np.array([{"a": 1}, None]))
    refused(tmp_path / "upload", "pickled")


def test_an_archive_that_unpacks_hugely_is_refused_before_unpacking(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(1000))
        archive.filelist[0].file_size = 1 << 31
    (tmp_path / "a.npz").write_bytes(buffer.getvalue())
    refused(tmp_path / "a.npz", "would unpack to")


@pytest.mark.parametrize(
    ("subtype", "top"), [("PCM_U8", 2**7), ("PCM_16", 2**15), ("PCM_24", 2**23), ("FLOAT", 1)]
)
def test_a_sound_file_gives_its_own_counts(tmp_path, subtype, top):
    soundfile.write(tmp_path / "a.wav", np.array([[0.5, -1.0], [0.25, 0.0]]), 44100, subtype)
    signals, file = read(tmp_path / "a.wav")
    assert [each.tolist() for each in signals.values()] == [[top / 2, top / 4], [-top, 0]]
    assert file.signals[0].rate_hz == 44100


def test_an_edf_that_was_never_closed_is_read_with_notice(tmp_path):
    signal = edfio.EdfSignal(np.arange(30.0), 10, label="x", physical_dimension="mV")
    edfio.Edf([signal]).write(path := tmp_path / "a.edf")
    path.write_bytes(path.read_bytes()[:236] + b"-1      " + path.read_bytes()[244:-3])
    signals, file = read(path)
    assert_close(signals["x"], signal.data[:20] * 1e-3)
    assert "never closed" in file.notices[0]


def test_bci2000_gains_and_rates_may_carry_units(tmp_path):
    lines = [
        "BCI2000V= 1.1 HeaderLen= 400 SourceCh= 2 StatevectorLen= 2 DataFormat= int32",
        "[ State Vector Definition ]",
        "Target 9 0 0 3",
        "[ Parameter Definition ]",
        "Source int SamplingRate= 0.5kHz % % %",
        "Source list SourceChGain= 2 0.195muV 2mV",
        "Source list SourceChOffset= { a b } 10 0",
        "Source list ChannelNames= 2 A%201 B",
    ]
    frames = struct.pack("<iiHiiH", 110, 1, 0, 10, -1, 300 << 3)
    (tmp_path / "a.dat").write_bytes("\r\n".join([*lines, ""]).encode().ljust(400) + frames)
    signals, file = read(tmp_path / "a.dat")
    assert_close(np.array([signals["A 1"], signals["B"]]), [[19.5e-6, 0], [2e-3, -2e-3]])
    assert [(event.time_s, event.label) for event in file.events] == [(0.002, "Target 300")]


def test_xdf_markers_stay_on_their_samples_through_drift_and_a_break(tmp_path):
    indices = [*range(3000), *range(4000, 5000)]
    samples = [(900 + at / 100.1, float(at == 4500)) for at in indices]
    marks = [(900 + 4500 / 100.1, b"go")]
    streams = xdf_stream(1, "eeg", "float32", 100, samples), xdf_stream(2, "marks", "string", 0, marks)
    (tmp_path / "a.xdf").write_bytes(xdf(*streams))
    signals, file = read(tmp_path / "a.xdf")
    assert (np.nanargmax(signals["Cz"]), np.nanmax(signals["Cz"]), np.isnan(signals["Cz"]).sum()) == (
        4500,
        1e-6,
        1000,
    )
    assert file.events[0].time_s * file.signals[0].rate_hz == pytest.approx(4500)


@pytest.mark.parametrize("time_s", [5, 305])
def test_xdf_markers_that_all_miss_the_samples_are_told(tmp_path, time_s):
    eeg = xdf_stream(1, "eeg", "float32", 10, [(at / 10, at) for at in range(99)])
    (tmp_path / "a.xdf").write_bytes(xdf(eeg, xdf_stream(2, "marks", "string", 0, [(time_s, b"go")])))
    assert any("another clock" in each for each in read(tmp_path / "a.xdf")[1].notices) == (time_s > 10)


def test_an_xdf_chunk_cannot_announce_more_than_it_holds(tmp_path):
    (tmp_path / "a.xdf").write_bytes(xdf(xdf_stream(1, "eeg", "float32", 10, [(0, 1)], count=2**31)))
    refused(tmp_path / "a.xdf", "announces 2,147,483,648 samples")


@pytest.fixture
def nwb(tmp_path):
    file = pynwb.NWBFile("by another lab", "id", datetime(2020, 1, 2, tzinfo=UTC))
    times_s = np.array([10, 10.5, 11, 11.5, 13, 13.5])
    file.add_acquisition(
        pynwb.TimeSeries(
            name="pH", data=np.arange(6.0), unit="mV", conversion=2.0, offset=1.0, timestamps=times_s
        )
    )
    file.add_acquisition(
        pynwb.TimeSeries(name="late", data=np.arange(4), unit="amperes", starting_time=11.0, rate=4.0)
    )
    file.add_trial(12.0, 12.5)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    return tmp_path / "a.nwb"


def test_nwb_series_keep_their_calibration_and_their_place_in_time(nwb):
    recording = imported(nwb)
    assert_close(
        values_of(recording.read("pH"), "pH")[:, 0], np.array([1, 3, 5, 7, np.nan, np.nan, 9, 11]) * 1e-3
    )
    assert recording.segments("late")[0].segment.start_s == 1
    assert [(e.time_s, e.duration_s, e.label) for e in recording.events().values()] == [(2, 0.5, "trials")]
    assert recording.info.started_at == datetime(2020, 1, 2, 0, 0, 10, tzinfo=UTC)


@pytest.mark.parametrize("way", ["link", "storage", "virtual", "sparse"])
def test_an_hdf5_file_cannot_reach_outside_itself_or_unpack_hugely(nwb, way):
    other = nwb.with_name("other.h5")
    with h5py.File(other, "w") as file:
        file["data"] = np.arange(4)
    with h5py.File(nwb, "r+") as file:
        series = file["acquisition/late"]
        del series["data"]
        if way == "link":
            series["data"] = h5py.ExternalLink(str(other), "data")
        elif way == "storage":
            series.create_dataset("data", (4,), "u1", external=[(str(other), 0, 4)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((4,), "i8")
            layout[:] = h5py.VirtualSource(str(other), "data", (4,))
            series.create_virtual_dataset("data", layout)
        else:
            series.create_dataset("data", (10**12,), "i2", chunks=(1000,))
    refused(nwb, "would unpack to" if way == "sparse" else "refers to another file")
