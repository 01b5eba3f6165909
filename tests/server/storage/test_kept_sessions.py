"""What the lab does with sessions on its disk: compressing them, and showing their damage."""

import numpy as np

from implantlab.signals import Block, Event, Gap
from tests.implantlab.recording.sessions import noise
from tests.implantlab.recording.test_compression import forms
from tests.implantlab.recording.test_damage import flip
from tests.server.storage.test_exports import SEGMENT, session_in


def test_a_session_is_compressed_as_it_grows_and_its_size_follows(make_lab, monkeypatch, disk):
    monkeypatch.setattr("implantlab.recording.volumes.VOLUME_BYTES", 100_000)
    monkeypatch.setattr("server.storage.compression._WORTH_A_JOB_WHILE_RECORDING_BYTES", 100_000)
    lab = make_lab(compress=False)  # The test does the rounds.
    ada, check = lab.person("ada"), lab.lab.compression.check
    ended, (growing, writer) = session_in(lab, ada, 60_000)[0], session_in(lab, ada, 60_000, "recording")
    with monkeypatch.context() as release:
        release.setattr("implantlab.recording.journal.FORMAT_VERSION", 1)
        old = session_in(lab, ada, 60_000)[0]
    writer.write(Block(SEGMENT, 60_000, noise(5000, 1)))
    writer.sync()
    folders = [lab.lab.sessions.folder(each) for each in (ended, growing, old)]
    before = ada.ok("GET", f"/sessions/{ended}/samples", start_s=9000, stop_s=13_000)

    disk.free = 200_000_000
    check()
    assert not any(".packed" in forms(folder) for folder in folders)
    disk.free = 10**12
    check()
    assert list(map(forms, folders)) == [[".packed"], [".packed", ".samples"], [".samples"]]
    assert ada.ok("GET", f"/sessions/{ended}/samples", start_s=9000, stop_s=13_000) == before
    assert ada.ok("GET", "/me")["used_bytes"] == ada.ok("GET", f"/sessions/{ended}")["size_bytes"] < 120_000


def test_old_sessions_are_reached_a_few_at_a_time(make_lab, monkeypatch):
    monkeypatch.setattr("server.storage.compression._AT_A_TIME", 2)
    lab = make_lab(compress=False)
    ada, compression, done = lab.person("ada"), lab.lab.compression, []
    sessions = [session_in(lab, ada, 10)[0] for _ in range(9)]
    compress = compression._compress
    monkeypatch.setattr(compression, "_compress", lambda *given: done.append(given[0]) or compress(*given))
    compression.check()
    compression.check()
    assert set(sessions[-2:]) <= set(done)
    assert len(done) <= 4
    for _ in range(10):
        compression.check()
    assert sorted(done) == sorted(sessions)


def test_every_route_shows_a_flipped_bit_as_a_gap(lab, ada):
    session, _ = session_in(lab, ada, 4000)
    folder, path = lab.lab.sessions.folder(session), f"/sessions/{session}"
    flip(folder / "0000.samples", 2 * 1500 + 1, 6)
    for route, key in (("samples", "gaps"), ("envelope", "gaps"), ("gaps", "items")):
        (folder / "damage.jsonl").unlink(missing_ok=True)
        gaps = ada.ok("GET", f"{path}/{route}")[key]
        assert [(gap["start"], gap["length"], gap["cause"]) for gap in gaps] == [(1024, 1024, "damaged")]
    (folder / "damage.jsonl").unlink()
    intact = np.delete(noise(4000, 1), slice(1024, 2048))
    assert np.allclose(ada.ok("GET", f"{path}/analysis/statistics")["mean"], intact.mean())


def test_many_gaps_and_events_are_paged_and_spread_over_a_plot(lab, ada):
    session, writer = session_in(lab, ada, 10, "recording")
    for start in range(10, 3010, 10):
        lost = 5 if start == 500 else 1
        writer.write(Gap(SEGMENT, start, lost, "lost"))
        writer.write(Block(SEGMENT, start + lost, noise(10 - lost, 1)))
        writer.write(Event(start, "fired", "rule"))
    writer.sync()
    page = ada.ok("GET", f"/sessions/{session}/gaps", offset=298, limit=5)
    assert (page["total"], [gap["start"] for gap in page["items"]]) == (300, [2990, 3000])
    envelope = ada.ok("GET", f"/sessions/{session}/envelope", points=3)
    assert (envelope["n_gaps"], [gap["start"] for gap in envelope["gaps"]]) == (300, [10, 500, 3000])
    page = ada.ok("GET", f"/sessions/{session}/events", spread=True, limit=3)
    assert (page["total"], [event["time_s"] for event in page["items"]]) == (300, [10, 1010, 2010])
