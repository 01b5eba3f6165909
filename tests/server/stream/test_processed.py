import asyncio
import json
import threading

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus

from implantlab import wire
from implantlab.analysis import AnalysisError, Conditioning, Spikes, condition
from implantlab.signals import Block, Channel, Event, Gap, Segment, Stream
from server.stream import channel, processed, processors
from server.stream.processors import Filtering, Recipe, processor
from tests.labs import until

RATE_HZ = 20_000
SEGMENT = Segment(
    0, Stream("potential", RATE_HZ, tuple(Channel(n, "V", 1e-6) for n in "abc"), limits=(-999, 999))
)
LINK = Segment(1, Stream("link", 10, (Channel("supply", "V", 1.0),), "float32"))
NOISE = np.random.default_rng(0).normal(0, 10, (RATE_HZ, 3)).astype(np.int16)
HIGHPASS = Conditioning(highpass_hz=300)


def through(options, items, *, channels=(), batch=7, admit=lambda load: None, raw=False):
    """What a processor makes of these items: messages, and `(header, counts)` for rows."""
    segments = [wire.segment_message(each) for each in (SEGMENT, LINK)]
    description = {"type": "description", "acquisition": "a", "state": "acquiring", "problem": None}
    frames = [wire.encode_message(0, description | {"segments": segments})]
    for number, item in enumerate(items, 2):
        if isinstance(item, Block):
            frames.append(wire.encode_samples(number, item))
        else:
            message = wire.gap_message(item) if isinstance(item, Gap) else wire.event_message(item)
            frames.append(wire.encode_message(number, message))
    work = processor(Recipe("potential", options, frozenset(channels)), admit)
    made = [data for at in range(0, len(frames), batch) for data in work.process(frames[at : at + batch])]
    return made if raw else list(map(read, made))


def read(data):
    frame = wire.decode_header(data)
    return (
        wire.decode_message(data)
        if frame.kind == wire.Kind.MESSAGE
        else (frame, wire.decode_counts(frame, data))
    )


def blocks(counts, start=0):
    return [Block(SEGMENT, start + at, counts[at : at + 200]) for at in range(0, len(counts), 200)]


def messages(found, kind):
    return [each for each in found if isinstance(each, dict) and each["type"] == kind]


def rows(found):
    return [each for each in found if isinstance(each, tuple)]


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_filtered_frames_are_the_analyses_values_under_the_same_numbers(batch):
    options = Conditioning(highpass_hz=300, notch_hz=50, reference="average")
    signal = [*blocks(NOISE[:2000]), Gap(SEGMENT, 2000, 50, "lost"), *blocks(NOISE[2000:4000] + 500, 2050)]
    items = [*signal[:3], Block(LINK, 0, np.float32([[3.3]])), *signal[3:]]
    found = through(options, items, batch=batch)
    wanted = np.concatenate([trace.values for trace in condition(signal, options)])
    got = np.concatenate([counts for frame, counts in rows(found) if frame.segment == 0])
    np.testing.assert_array_equal(got, wanted.astype(np.float32))
    assert [(frame.number, frame.start) for frame, _ in rows(found)] == [
        (number, item.start) for number, item in enumerate(items, 2) if isinstance(item, Block)
    ]
    assert rows(found)[3][1] == np.float32(3.3)
    assert [gap["cause"] for gap in messages(found, "gap")] == ["lost"]
    assert wire.read_segment(messages(found, "segment")[0]).stream.to_values(got)[5, 1] == got[5, 1]


def test_the_average_is_of_the_channels_asked_for_and_clipping_is_told_before_its_samples():
    counts = np.int16([[100, 300, 900]] * 400)
    counts[250:253, 0], counts[300, 2] = 999, 999
    found = through(Conditioning(reference="average"), blocks(counts), channels="ab", batch=1)
    np.testing.assert_allclose(rows(found)[0][1][0], [-100e-6, 100e-6], rtol=1e-6)
    assert found[-2] == {"type": "clipped", "stream": "potential", "spans": [["a", 250, 3], ["b", 250, 3]]}


@pytest.mark.parametrize("row_s", [None, 0.001])
def test_a_viewer_that_resumes_just_before_clipped_samples_is_told_of_them(row_s):
    counts, view = NOISE[:1000].copy(), channel.Channel("rig")
    counts[250, 0] = 999
    for data in through(HIGHPASS, blocks(counts), batch=1, raw=True):
        processed._pass_on(view, data)
    view.notify({"type": "heartbeat"})

    async def resumed():
        frames = view.watch(channel.View(row_s=row_s, acquisition="a", after=2))
        await anext(frames)
        return read(await anext(frames))

    assert asyncio.run(resumed()) == {"type": "clipped", "stream": "potential", "spans": [["a", 250, 1]]}


def test_samples_that_cannot_be_processed_are_a_gap_with_the_reason_and_never_come_raw():
    found = through(Conditioning(highpass_hz=15_000), blocks(NOISE[:2000]))
    assert not rows(found)
    assert sum(gap["length"] for gap in messages(found, "gap")) == 2000
    assert messages(found, "gap")[0]["cause"].startswith("not filtered: highpass_hz is 15000")

    room = iter([True, False, True])

    def admit(_):
        if not next(room):
            raise AnalysisError("no room")

    found = through(HIGHPASS, blocks(NOISE[:600]), batch=1, admit=admit)
    assert [frame.start for frame, _ in rows(found)] == [0, 400]
    assert [(gap["start"], gap["cause"]) for gap in messages(found, "gap")] == [
        (200, "not filtered: no room")
    ]


@pytest.mark.parametrize("batch", [1, 10, 1000])
def test_each_spike_is_sent_once_with_a_share_of_the_waveforms_and_a_stimulus_is_none(batch):
    planted, counts = [4100, 4399, 9000, 12_000, 15_001], NOISE.copy()
    counts[:, 1] -= sum(300 * np.exp(-(((np.arange(RATE_HZ) - at) / 4) ** 2)) for at in planted).astype(
        np.int16
    )
    items = blocks(counts)
    items.insert(59, Event(0.6, "stimulus", "truth", 0.0002))
    found = through(Spikes(threshold=6), items, batch=batch)
    assert not rows(found)
    reports = messages(found, "spikes")
    assert sum(each["length"] for each in reports) == RATE_HZ
    a, b, _ = zip(*(each["channels"] for each in reports), strict=True)
    assert [index for each in b for index in each["indices"]] == [4100, 4399, 9000, 15_001]
    assert not any(each["indices"] for each in a)
    assert 5e-6 < a[-1]["noise"] < 10e-6
    waveforms = np.array([w["scale"] * np.array(w["counts"]) for each in b for w in each["waveforms"]])
    assert waveforms.argmin(axis=1).tolist() == [reports[0]["peak"]] * 3
    assert waveforms.min(axis=1) == pytest.approx(-200e-6, rel=0.2)


def frames_of(socket):
    while True:
        if isinstance(data := socket.recv(30), bytes):
            yield read(data)


def first(socket, wanted):
    return next(each for each in frames_of(socket) if wanted(each))


def is_rows(found):
    return isinstance(found, tuple)


def test_viewers_share_a_view_which_outlives_a_restart_resumes_and_gives_way(lab, ada, ben, monkeypatch):
    made, make = [], Filtering.__init__
    monkeypatch.setattr(Filtering, "__init__", lambda *given: made.append(make(*given)))
    monkeypatch.setattr(processed, "MOST_OF_ALL", 60_000)
    ada.take("pattern")
    query = "filtered=potential&reference=average&channels=ch2&channels=ch6"
    with ada.socket("pattern", query) as early, ben.socket("pattern", f"{query}&row_s=0.01") as zoomed:
        assert json.loads(early.recv(30))["acquisition"] is None
        ada.ok("POST", "/rigs/pattern/start")
        np.testing.assert_allclose(first(early, is_rows)[1][0], [-2e-6, 2e-6], rtol=1e-5)
        assert first(zoomed, is_rows)[0].kind == wire.Kind.ENVELOPE
        ada.ok("POST", "/rigs/pattern/stop")
        ada.ok("POST", "/rigs/pattern/start")
        name = first(early, lambda each: not is_rows(each) and each["type"] == "description")["acquisition"]
        frame, _ = first(early, is_rows)
        assert frame.start == 0
        with ada.socket("pattern", f"{query}&acquisition={name}&after={frame.number}") as resumed:
            assert first(resumed, is_rows)[0].start == frame.rows
        assert len(made) == 1

        with ben.socket("pattern", "filtered=potential&reference=median") as other:
            gap = first(other, lambda each: is_rows(each) or each["type"] == "gap")
            assert "all the live views that it can" in gap["cause"]
            early.close()
            zoomed.close()
            assert first(other, is_rows)[1].dtype == np.float32
            monkeypatch.setattr(processed, "_LINGER_S", 0)
    views = lab._server.config.app.state.viewers.processed._views
    until(lambda: all(recipe.options.reference == "average" for _, recipe in list(views)))


def test_a_view_whose_filters_are_loading_holds_up_no_other(ada, monkeypatch):
    loading, loaded = threading.Event(), threading.Event()
    monkeypatch.setattr(processors, "load_filters", lambda: (loading.set(), loaded.wait(60)))
    ada.take("pattern")
    ada.ok("POST", "/rigs/pattern/start")
    with ada.socket("pattern", "filtered=potential&notch_hz=50") as slow:
        try:
            assert loading.wait(30)
            with ada.socket("pattern", "filtered=potential&reference=median") as other:
                first(other, is_rows)
        finally:
            loaded.set()
        first(slow, is_rows)


def test_a_faulty_query_is_refused_with_its_cause(ada):
    for query, words in {
        "highpass_hz=300": "needs filtered",
        "filtered=potential": "at least one of",
        "filtered=other&notch_hz=50": "Its streams are potential",
        "filtered=potential&highpass_hz=nan": "must be a number",
        "filtered=potential&highpass_hz=30&lowpass_hz=4": "less than lowpass_hz",
        "filtered=potential&notch_hz=50&spikes=potential": "one for each",
        "threshold=4": "needs spikes",
        "spikes=potential&threshold=high": "threshold",
        "filtered=potential&reference=ch0": "median",
        "history_s=31": "at most 30",
        "spikes=potential&threshold=2": "at least 3",
    }.items():
        with pytest.raises(InvalidStatus) as refusal:
            ada.socket("pattern", query)
        assert refusal.value.response.status_code == 422
        assert words in json.loads(bytes(refusal.value.response.body))["detail"]
