import errno
import os
import threading

import numpy as np
import pytest

from implantlab import open_recording
from implantlab.recording import RecordingWriter
from implantlab.signals import Block
from server.worker import messages as m
from tests.labs import until
from tests.server.worker.by_hand import Card, SteppedRig


@pytest.fixture
def make_rig(tmp_path):
    rigs = []

    def make(**card):
        rigs.append(SteppedRig(tmp_path, Card(**card)))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.acquisition.close()


def counts(recording):
    return np.concatenate(
        [item.counts[:, 0] for item in recording.read("potential") if isinstance(item, Block)]
    )


def gaps(recording):
    return [(gap.length, gap.cause) for gap in recording.gaps("potential")]


def test_markers_follow_a_fast_and_jittery_device_for_an_hour_and_both_rates_are_stored(make_rig):
    jitter = np.random.default_rng(0)
    rig = make_rig(speed=1 + 50e-6, delay_s=lambda: jitter.exponential(0.01))
    rig.record()
    errors = []
    for _ in range(12):
        rig.run(300, step_s=0.1)
        errors.append(rig.mark() * 1000 - rig.card.sample_at(rig.card.now_s))
    assert np.abs(errors).max() <= 2

    (stored,) = rig.stop().segments("potential")
    assert stored.segment.stream.rate_hz == 1000
    assert stored.measured_rate_hz == pytest.approx(1000.05, abs=0.002)


def test_a_session_begun_later_has_its_own_time_and_each_marker_on_its_sample(make_rig):
    rig = make_rig()
    rig.run(20)
    rig.record()
    rig.run(1.5)
    time_s = rig.mark()
    samples = counts(rig.stop())
    assert samples[0] == 20_000
    assert samples[round(time_s * 1000)] == 21_499


def test_a_silent_device_is_stalled_within_two_seconds_and_leaves_one_gap(make_rig):
    rig = make_rig()
    rig.record()
    rig.run(1)
    rig.card.while_silent = "lose"
    rig.run(2)
    assert rig.state == "stalled"
    rig.run(7.99)
    rig.card.while_silent = None
    rig.run(1.01)
    assert rig.state == "acquiring"
    recording = rig.stop()
    assert (recording.state, gaps(recording)) == ("complete", [(10_000, "device silent")])
    assert len(counts(recording)) == 2000


def test_a_device_that_comes_back_counting_from_zero_opens_a_labelled_segment(make_rig):
    rig = make_rig()
    rig.record()
    rig.run(1)
    rig.card.plugged_in = False
    rig.run(3)
    assert rig.state == "offline"
    rig.card.plugged_in = True
    rig.run(3)
    recording = rig.stop()
    first, second = recording.segments("potential")
    assert (second.segment.start, second.segment.cause) == (first.stop, "reconnected")
    assert second.segment.start_s == pytest.approx(first.stop / 1000, abs=0.002)
    assert len(counts(recording)) + sum(length for length, _ in gaps(recording)) == pytest.approx(7000, abs=1)
    assert counts(recording)[999:1001].tolist() == [999, 0]


def test_stopping_keeps_samples_that_come_late(make_rig):
    rig = make_rig()
    rig.record()
    rig.run(1)
    rig.card.while_silent = "keep"
    rig.run(0.5)
    rig.acquisition.sessions.end_recording("complete", None)
    rig.run(0.5)
    rig.card.while_silent = None
    recording = rig.stop()
    assert (counts(recording).tolist(), gaps(recording)) == (list(range(1500)), [])


def test_stopping_does_not_wait_for_a_device_that_stays_silent(make_rig):
    rig = make_rig()
    rig.record()
    rig.run(1)
    rig.card.while_silent = "lose"
    rig.run(0.5)
    rig.acquisition.sessions.end_recording("complete", None)
    rig.run(1.6)
    rig.acquisition.sessions.recorder.join()
    assert gaps(open_recording(rig.folder)) == [(500, "device silent")]


def test_a_full_disk_ends_the_session_visibly_and_keeps_what_was_written(make_rig, monkeypatch):
    rig = make_rig()
    rig.record()
    rig.run(1)
    until(lambda: open_recording(rig.folder).duration_s == 1)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    rig.run(1)
    rig.acquisition.sessions.recorder.join()
    rig.run(0.01)
    (ending,) = [report for report in rig.reports if isinstance(report, m.Recorded)]
    assert (ending.state, os.strerror(errno.ENOSPC) in ending.reason) == ("failed", True)
    assert counts(open_recording(rig.folder))[:1000].tolist() == list(range(1000))
    rig.run(1)
    assert rig.state == "acquiring"


def test_a_stuck_disk_never_holds_up_the_device_and_its_overflow_is_a_stated_gap(make_rig, monkeypatch):
    rig = make_rig()
    rig.record()
    stuck, freed, sync = threading.Event(), threading.Event(), RecordingWriter.sync
    monkeypatch.setattr(RecordingWriter, "sync", lambda writer: (stuck.set(), freed.wait(60), sync(writer)))
    monkeypatch.setattr("server.worker.recorder.MAX_QUEUED_BYTES", 4000)
    stuck.wait(30)
    rig.run(5)
    freed.set()
    recording = rig.stop()
    assert (len(counts(recording)), gaps(recording)) == (2000, [(3000, "disk too slow")])
