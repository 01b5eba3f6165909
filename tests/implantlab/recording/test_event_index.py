"""The index of events gives what reading them all gives, and reads only what it must."""

import numpy as np
import pytest

from implantlab.recording import (
    RecordingWriter,
    add_event,
    change_event,
    compress,
    event_index,
    open_recording,
    remove_event,
)
from implantlab.signals import Event
from tests.implantlab.recording.sessions import INFO
from tests.implantlab.recording.test_damage import SEGMENT, flip


def write(writer, count, seed):
    random = np.random.default_rng(seed)
    for time_s in np.round(random.uniform(-1, 100, count), 1).tolist():
        kind = "marker" if random.random() < 0.01 else "rule"
        writer.write(Event(time_s, 'a "label" \ud800' * (kind == "marker"), kind, 5.0 * (time_s % 10 == 0)))
    writer.sync()


@pytest.fixture
def parsed(monkeypatch):
    """The lines that have been parsed."""
    lines, parse = [], event_index._parsed
    monkeypatch.setattr(event_index, "_parsed", lambda line: lines.append(line) or parse(line))
    return lines


def test_it_agrees_with_the_whole_list_through_growth_edits_and_damage(tmp_path):
    writer = RecordingWriter(tmp_path, INFO, segments=[SEGMENT])
    write(writer, 2500, 0)
    early = open_recording(tmp_path)
    steps = [
        lambda: write(writer, 100, 1),
        lambda: change_event(tmp_path, "r7", Event(50.0, "moved", "marker")),
        lambda: remove_event(tmp_path, "r8"),
        lambda: change_event(tmp_path, add_event(tmp_path, Event(3.0, "added")), Event(50.0, "changed")),
        lambda: remove_event(tmp_path, add_event(tmp_path, Event(3.0, "gone"))),
        lambda: flip(tmp_path / "events.jsonl", -40),
    ]
    for step in steps:
        step()
        everything = list((recording := open_recording(tmp_path)).events().items())
        assert list(recording.select_events()) == everything
        assert (
            list(recording.select_events(kinds=["marker"], start_s=42, stop_s=70).page(1, 99))
            == [
                (key, e) for key, e in everything if e.kind == "marker" and 42 - e.duration_s <= e.time_s < 70
            ][1:]
        )
    assert (recording.select_events().n_damaged, recording.select_events().get("r8")) == (1, None)
    assert list(early.select_events()) == list(early.events().items())


def test_paging_reads_each_event_once_and_a_stored_index_spares_the_first_reading(tmp_path, parsed):
    writer = RecordingWriter(tmp_path, INFO, segments=[SEGMENT])
    write(writer, 12_000, 0)
    pages = [list(open_recording(tmp_path).select_events().page(at, 1000)) for at in range(0, 12_000, 1000)]
    assert (len({key for page in pages for key, _ in page}), len(parsed)) == (12_000, 2 * 12_000)

    compress(tmp_path)
    write(writer, 10, 1)
    for lines in (10, 12_010):
        event_index._kept.cache_clear(), parsed.clear()
        found = open_recording(tmp_path).select_events()
        assert (len(found), len(parsed)) == (12_010, lines)
        flip(tmp_path / "events.index", 1000)

    shown = [event for _, event in found.spread(40)]
    for kind in ("marker", "rule"):
        times_s = [event.time_s for event in shown if event.kind == kind]
        assert (len(times_s) <= 20, np.diff([0, *times_s, 100]).max() < 11) == (True, True)
