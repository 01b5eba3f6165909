"""Run by test_lsl.py, inside a network namespace."""

import subprocess
import sys
import threading
import time
import uuid

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from hw_backend.lsl import Outlet
from hw_backend.timestamps import LOST
from implantlab.device import DeviceError
from implantlab.signals import Channel, Event, Stream
from implantlab.testing import check_contract
from implantlab.timeline import Timeline
from server.cli.doctor import doctor
from server.drivers import load_driver
from tests.hw_backend.namespace import require_namespace
from tests.hw_backend.rigs import Rig
from tests.labs import until

require_namespace()
pylsl = pytest.importorskip("pylsl")

RATE_HZ = 1000

# Sends one marker with the stamp that it is told, from a clock that is 1000 s ahead where that can be had.
MARKER_SENDER = """
import sys, pylsl
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(sys.argv[1], "Markers", 1, 0, "string", ""))
outlet.wait_for_consumers(20)
print(flush=True)
outlet.push_sample(["cue\\n<b>left</b>"], float(input()))
input()
"""


@pytest.fixture
def name():
    return f'Ada\'s "EEG" {uuid.uuid4().hex[:6]}'


def outlet_of(name, *, channels=1, rate_hz=RATE_HZ, values="int32", labels=None, units=None):
    info = pylsl.StreamInfo(name, "EEG", channels, rate_hz, values, uuid.uuid4().hex)
    if labels:
        info.set_channel_labels(labels)
        info.set_channel_units(units)
    return pylsl.StreamOutlet(info)


def push(outlet, numbers, origin_s=100.0):
    numbers = np.asarray(numbers)
    outlet.push_chunk(
        numbers[:, None].repeat(outlet.channel_count, 1), (origin_s + numbers / RATE_HZ).tolist()
    )


def lsl_rig(name, **options):
    return Rig("lsl", {"name": name, "search_s": 0.3} | options)


def test_a_stream_becomes_a_rig_with_its_labels_and_units_and_its_losses_as_gaps(name):
    outlet = outlet_of(name, channels=3, labels=["O1", "O1", "x"], units=["microvolts", "nA", "g"])
    with lsl_rig(name, jitter_ms=0) as rig:
        push(outlet, np.delete(np.arange(1000), range(200, 205)))
        rig.until(lambda: rig.reached == 1000)
    stream = rig.items.blocks()[0].stream
    expected = (Channel("O1", "V", 1e-6), Channel("O1-1", "A", 1e-9), Channel("x", "counts", 1))
    assert (stream.channels, stream.rate_hz, stream.dtype) == (expected, RATE_HZ, "int32")
    assert rig.items.gaps() == [(200, 5, LOST)]
    np.testing.assert_array_equal(rig.items.counts()[:, 0], rig.items.indices())


def test_an_inlet_that_overflows_leaves_a_gap_of_its_length(name):
    outlet = outlet_of(name, values="double64")
    with lsl_rig(name, buffer_s=1, unit="mV", per_count=2) as rig:
        push(outlet, range(100))
        rig.until(lambda: rig.reached == 100)
        for first in range(100, 3100, 500):
            push(outlet, range(first, first + 500))
            time.sleep(0.03)
        rig.clock.now_s = 3.1
        rig.until(lambda: rig.reached == 3100)
    assert rig.items.gaps()[0][::2] == (100, "buffer overflow")
    np.testing.assert_array_equal(rig.items.counts()[:, 0], rig.items.indices())
    assert rig.items.blocks()[0].values[1, 0] == pytest.approx(2e-3)


def test_silence_stalls_the_rig_and_a_sender_that_goes_and_returns_is_picked_up(name):
    outlet = outlet_of(name)
    with lsl_rig(name) as rig:
        push(outlet, range(100))
        rig.until(lambda: rig.reached == 100)
        rig.run(2, step_s=0.5)
        assert rig.state == "stalled"
        del outlet
        rig.until(lambda: rig.state == "offline")
        assert "Start its sender" in rig.connection.problem
        outlet = outlet_of(name)
        rig.run(2, step_s=2)
        reached = rig.reached
        push(outlet, range(100), origin_s=5)
        rig.until(lambda: rig.reached == reached + 100)
    assert (rig.items.causes(), len(rig.items.gaps())) == (["start", "reconnected"], 1)


def test_a_marker_from_another_clock_falls_on_its_sample(name):
    shifted = ["unshare", "--time", "--monotonic", "1000", "--fork", "--kill-child"]
    ahead_s = 0 if subprocess.run([*shifted, "true"], capture_output=True, check=False).returncode else 1000
    command = [*(shifted if ahead_s else ()), sys.executable, "-c", MARKER_SENDER, f"{name} cues"]
    outlet = outlet_of(name)
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as sender,
        lsl_rig(name, markers=[{"name": f"{name} cues"}]) as rig,
    ):
        try:
            origin_s = pylsl.local_clock()
            push(outlet, range(400), origin_s)
            rig.until(lambda: rig.run(0.001, 0.001) or rig.items.events("marker stream found"))
            sender.stdout.readline()
            print(origin_s + ahead_s + 0.25, file=sender.stdin, flush=True)
            rig.until(lambda: rig.items.events("cue <b>left</b>"))
        finally:
            sender.kill()
        rig.until(lambda: rig.items.events("marker stream lost"))
        assert rig.state != "offline"
    marker, first = rig.items.events("cue <b>left</b>")[0], rig.items.blocks()[0]
    assert (marker.kind, marker.time_s - first.times_s[0]) == ("marker", pytest.approx(0.25, abs=0.002))


def test_markers_outlive_a_sender_that_goes_before_its_clock_is_measured(name, monkeypatch):
    monkeypatch.setattr("hw_backend.lsl.markers.correction", lambda *_: None)  # It is quick on loopback.
    outlet = outlet_of(name)
    cues = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name} cues", "Markers", 1, 0, "string", ""))
    with lsl_rig(name, markers=[{"name": f"{name} cues"}]) as rig:
        rig.until(lambda: rig.run(0.01, 0.01) or cues.have_consumers())
        cues.push_sample(["go"])
        push(outlet, range(400), pylsl.local_clock() - 0.2)
        for _ in range(10):
            time.sleep(0.02)
            rig.step()
        cues = None
        rig.until(lambda: rig.items.events("marker stream lost"))
    assert len(rig.items.events("go")) == 1


def test_no_stream_two_streams_and_a_stream_of_text_are_each_refused_with_a_remedy(name):
    with pytest.raises(DeviceError, match=r"No LSL stream.*doctor --network"):
        lsl_rig(name, search_s=0.1)
    outlets = [outlet_of(name, rate_hz=0, values="string")]
    with pytest.raises(DeviceError, match="no steady rate"):
        lsl_rig(name)
    outlets += [outlet_of(name), outlet_of(name)]
    with pytest.raises(DeviceError, match=r"2 LSL streams.*source_id"):
        lsl_rig(name)


def test_the_driver_keeps_the_contract(name):
    outlet, done = outlet_of(name, values="float32"), threading.Event()

    def send():
        began_s, sent = pylsl.local_clock(), 0
        while not done.wait(0.01):
            due = int((pylsl.local_clock() - began_s) * RATE_HZ)
            push(outlet, range(sent, due), began_s)
            sent = due

    threading.Thread(target=send, daemon=True).start()
    try:
        check_contract(load_driver("lsl", {"name": name, "search_s": 0.3}), run_s=0.1)
    finally:
        done.set()


def test_doctor_lists_streams_when_asked_to_look_on_the_network(name, monkeypatch):
    monkeypatch.setattr("hw_backend.lsl.driver._SEARCH_S", 0.3)
    outlet, app = outlet_of(name, channels=4), typer.Typer()
    app.command()(doctor)
    assert name not in CliRunner().invoke(app, []).output
    assert (
        f"{name} (EEG, on {outlet.get_info().hostname()}): 4 channels"
        in CliRunner().invoke(app, ["--network"]).output
    )


def inlet_of(name):
    (info,) = pylsl.resolve_byprop("name", name, timeout=10)
    inlet = pylsl.StreamInlet(info, recover=False, as_numpy=True)
    inlet.open_stream(10)
    return inlet


def test_an_outlet_sends_physical_values_with_their_times_and_follows_new_segments():
    timeline, outlet = Timeline(), Outlet("bench")

    def begin(rate_hz, scale):
        timeline.open(Stream("potential", rate_hz, (Channel("O1", "V", scale),)), cause="settings")

    def publish():
        outlet.publish(timeline.drain(), segments=timeline.segments, now_s=0)

    begin(RATE_HZ, 2e-6)
    publish()
    inlet, events = inlet_of("bench-potential"), inlet_of("bench-events")
    timeline.write("potential", np.array([[1], [2]], dtype=np.int16))
    timeline.skip("potential", 10, "link errors")
    begin(RATE_HZ, 5e-6)
    timeline.write("potential", np.array([[3]], dtype=np.int16))
    timeline.mark(Event(0.012, "bolus"))
    publish()
    values, stamps_s = inlet.pull_chunk(timeout=10, max_samples=3)
    assert values[:, 0] == pytest.approx([2, 4, 15])
    assert stamps_s - stamps_s[0] == pytest.approx([0, 0.001, 0.012], abs=1e-6)
    assert (inlet.info().get_channel_labels(), inlet.info().get_channel_units()) == (["O1"], ["microvolts"])
    label, stamp_s = events.pull_sample(10)
    assert (label[0], stamp_s) == (b"bolus", pytest.approx(stamps_s[2], abs=1e-6))

    begin(250, 5e-6)
    publish()
    assert inlet_of("bench-potential").info().nominal_srate() == 250
    outlet.close()
    assert not pylsl.resolve_byprop("name", "bench-potential", timeout=0.24)


def test_a_lab_offers_only_the_rigs_that_ask_for_an_outlet_and_can_record_one_back(make_lab):
    ada = make_lab(
        """
        [[rigs]]
        id = "pattern"
        driver = "pattern"
        lsl_outlet = true

        [[rigs]]
        id = "echo"
        driver = "lsl"
        options = { name = "pattern-potential", search_s = 0.3 }
        """
    ).person("ada")
    ada.take("pattern")
    ada.ok("POST", "/rigs/pattern/start")
    session = ada.record("echo")
    ada.reach(session, 0.5)
    offered = {info.name() for info in pylsl.resolve_streams(0.34) if "implantlab/" in info.source_id()}
    assert offered == {"pattern-potential", "pattern-events"}
    ada.ok("POST", "/rigs/pattern/stop")
    until(lambda: ada.ok("GET", "/rigs/echo")["state"] == "offline")
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    with ada.script() as client:
        blocks = list(client.session(session["id"]).blocks())
    indices = np.concatenate([np.arange(block.start, block.stop) for block in blocks])
    microvolts = np.concatenate([block.values for block in blocks]) * 1e6
    assert len(indices) > 200
    expected = (indices - indices[0])[:, None] + range(8)
    np.testing.assert_allclose(microvolts - microvolts[0, 0], expected, atol=1e-3)
