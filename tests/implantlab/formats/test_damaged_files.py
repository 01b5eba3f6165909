"""Files that are damaged, but of which something can be read."""

import struct

import edfio
import numpy as np
import pytest
import soundfile

from implantlab.formats import FormatError
from tests.implantlab.formats.files import assert_close, marks, missing, read, told
from tests.implantlab.formats.test_import import xdf, xdf_stream

RAMP = np.arange(40.0)


@pytest.fixture
def edf(tmp_path):
    """Reads an EDF+ file of four records, once a function has damaged its bytes."""
    signal = edfio.EdfSignal(RAMP, 10, label="x", physical_dimension="mV")
    edfio.Edf([signal], annotations=[edfio.EdfAnnotation(1.25, 0.5, "go")]).write(path := tmp_path / "a.edf")

    def read_damaged(damage):
        path.write_bytes(damage(path.read_bytes()))
        signals, file = read(path)
        return signals["x"], file

    return read_damaged


@pytest.mark.parametrize(
    ("damage", "expected", "notice"),
    [
        (lambda data: data[:-3], RAMP[:30] * 1e-3, "cut short"),
        (lambda data: data[:168] + b" " * 16 + data[184:], RAMP * 1e-3, "start is unknown"),
        (lambda data: data[:168] + b"00.00.00" + data[176:], RAMP * 1e-3, "start is unknown"),
        (lambda data: data[:236] + b" " * 8 + data[244:], RAMP * 1e-3, "never closed"),
        (lambda data: data[:236] + b"0".ljust(8) + data[244:], RAMP * 1e-3, "never closed"),
        (lambda data: data.replace(b"mV ", "μV".encode("cp932")), RAMP * 1e-6, "micro sign"),
        (lambda data: data.replace(b"mV ", "μV".encode("gbk")), RAMP * 1e-6, "micro sign"),
        (lambda data: data.replace(b"1.25\x150.5", b"1,25\x150,5"), RAMP * 1e-3, "comma"),
        (
            lambda data: data.replace(b"+3\x14\x14", b"+5\x14\x14"),
            np.insert(RAMP, 30, [np.nan] * 20) * 1e-3,
            "claims to be continuous",
        ),
    ],
)
def test_a_damaged_edf_opens_and_says_what_was_done(edf, damage, expected, notice):
    found, file = edf(damage)
    assert_close(found, expected, step=1e-6)
    assert [(event.time_s, event.duration_s) for event in file.events] == [(1.25, 0.5)]
    assert notice in told(file)


def test_an_annotation_that_cannot_be_read_is_counted(edf):
    _, file = edf(lambda data: data.replace(b"+1.25", b"+1:25"))
    assert (file.events, file.notices) == ([], ["1 annotation(s) with no readable onset were left out."])


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0x7FFFF000, 0xFFFFFFFF])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
def test_a_wav_written_through_a_pipe_is_read_to_its_end(tmp_path, size, subtype):
    soundfile.write(path := tmp_path / "a.wav", np.column_stack([RAMP, -RAMP]) / 64, 8000, subtype)
    whole, data = read(path)[0], path.read_bytes()
    at = data.index(b"data") + 4
    path.write_bytes(
        data[:4] + struct.pack("<I", size) + data[8:at] + struct.pack("<I", size) + data[at + 4 :]
    )
    found, file = read(path)
    assert found["1"].tolist() == whole["1"].tolist()
    assert "through a pipe" in told(file)


def eeg(indices, first_s=50.0, rate_hz=100, number=1):
    return xdf_stream(
        number, f"eeg{number}", "float32", rate_hz, [(first_s + at / rate_hz, at) for at in indices]
    )


@pytest.mark.parametrize("lost", [[400], range(300, 450), range(100, 130, 3)])
def test_any_loss_in_an_xdf_is_a_gap_and_markers_stay_on_their_samples(tmp_path, lost):
    kept = [at for at in range(900) if at not in lost]
    (tmp_path / "a.xdf").write_bytes(xdf(eeg(kept), xdf_stream(2, "marks", "string", 0, [(58.0, b"go")])))
    signals, file = read(tmp_path / "a.xdf")
    assert (file.signals[0].rate_hz, missing(signals["Cz"]), marks(file)) == (100, list(lost), [(8, "go")])


@pytest.mark.parametrize("ending", [b"\x04", b"\x04\x99\0", b"\x04\x99\0\0\0\x03\0\x01", bytes(4096)])
def test_an_xdf_that_was_cut_keeps_its_whole_chunks(tmp_path, ending):
    (tmp_path / "a.xdf").write_bytes(xdf(eeg(range(50))) + ending)
    signals, file = read(tmp_path / "a.xdf")
    assert (len(signals["Cz"]), "cut short" in told(file)) == (50, True)


def test_xdf_streams_on_other_clocks_are_never_passed_off_as_aligned(tmp_path):
    late = xdf_stream(3, "marks", "string", 0, [(9e5, b"go")])
    (tmp_path / "a.xdf").write_bytes(xdf(eeg(range(300)), eeg(range(99), 1.7e9, 50, 2), late))
    _, file = read(tmp_path / "a.xdf")
    assert ([each.start_s for each in file.signals], file.events) == (pytest.approx([0, 0], abs=1e-6), [])
    assert "'eeg2' is on a clock of its own" in told(file)
    assert "1 marker(s) cannot be aligned" in told(file)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ndf", struct.pack(">4sIII", b" ndf", 16, 16, 0), "no messages of the receiver's clock"),
        ("a.txt", b"Sample Rate = 1e999 Hz\nuV\n1\n2\n", "no possible rate"),
        (
            "a.txt",
            b'"CHANNEL","1"\n"Waveform"\n""\n"a"\n"V"\n"START",0,1\n1\n"START",1e308,1\n2\n',
            "366 days",
        ),
        ("a.xdf", xdf(eeg([*range(50), 3e38])), "no possible time"),
    ],
    ids=["no clock", "endless rate", "endless pause", "endless stamp"],
)
def test_an_impossible_number_is_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FormatError, match=message):
        read(tmp_path / name)
