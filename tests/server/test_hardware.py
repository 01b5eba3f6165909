"""Real drivers behind a real server: stand-in benches at one end, and exports at the other."""

import io
import multiprocessing
import threading
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from itertools import groupby
from typing import ClassVar

import numpy as np
import pytest

from implantlab.formats import open_file
from implantlab.recording import open_recording
from server.drivers import load_driver, read_lab_file
from server.errors import Invalid
from server.worker.acquisition import Acquisition
from server.worker.messages import Record, Start, Status
from tests.hw_backend.base_station import Station, telemetry
from tests.hw_backend.ni_card import StandInCard
from tests.hw_backend.rigs import Clock
from tests.hw_backend.telemetry import framed_port, twin_of
from tests.labs import until

FRAMED = """
[[rigs]]
id = "bench"
driver = "nidaq"
[rigs.options]
chip = "multimodal"
server = "{address}"
timeout_s = 2
input = {{ kind = "framed", data = "Dev1/port0/line2", clock = "/Dev1/PFI0" }}
"""
POTENTIOSTAT = """
[[rigs]]
id = "{id}"
driver = "nidaq"
[rigs.options]
server = "{address}"
timeout_s = 2
input = {{ kind = "analog", rate_hz = 1000, channels = [{{ channel = "{channel}" }}] }}
[[rigs.options.outputs]]
channel = "Dev1/ao0"
setting = "chemical.holding_mv"
points = [[0, 0], [1000, 1]]
min_v = 0
max_v = 0.8
safe_v = 0
"""
WINER = """
[[rigs]]
id = "cage"
driver = "serial"
options = {{ chip = "winer7", port = "{port}" }}
"""


@pytest.fixture
def card():
    with StandInCard() as card:
        yield card


def exported(person, session):
    assert session["state"] == "complete"
    response = person.get(f"/sessions/{session['id']}/export", params={"format": "npz"})
    with np.load(io.BytesIO(response.raise_for_status().content)) as arrays:
        return dict(arrays)


def state(person, rig):
    return person.ok("GET", f"/rigs/{rig}")["state"]


def replayed(ada, model, path, channels, duration_s):
    """A session of the simulated rig replaying a file, and a twin's settings for the same."""
    upload = ada.post("/files", files={"file": (path.name, path.read_bytes())}).raise_for_status().json()
    settings = {"source": {"kind": "replay", "file": upload["id"], "channels": channels}}
    ada.take(model, **settings)
    session = ada.record(model, duration_s)
    ada.ok("POST", f"/rigs/{model}/stop")
    return session, settings


def test_real_eeg_on_a_cards_data_line_exports_what_the_simulated_rig_gives(card, make_lab, test_data):
    ada, path = make_lab(FRAMED.format(address=card.address)).person("ada"), test_data / "eeg" / "S002R02.edf"
    simulated, settings = replayed(ada, "multimodal", path, ["O1.."], 1)
    with open_file(path) as file:
        twin = twin_of("multimodal", settings, seed=simulated["seed"], files=lambda _: file.signals)
        card.port = framed_port(twin, 1.5, line=2)
    real = ada.record("bench", 1)

    expected, found = exported(ada, simulated), exported(ada, real)
    assert (real["simulated"], len(found["potential"]), len(found["chemical"])) == (False, 977, 16)
    assert found["potential"].std() > 20e-6
    for name in ("potential", "potential_rate_hz", "chemical", "chemical_rate_hz"):
        np.testing.assert_array_equal(found[name], expected[name])


def test_real_eeg_as_winer7_pulses_on_a_port_exports_what_the_simulated_rig_gives(
    make_lab, tmp_path, test_data
):
    path = test_data / "eeg" / "S002R02.edf"
    with Station(tmp_path / "station") as station, open_file(path) as file:
        ada = make_lab(WINER.format(port=station.port)).person("ada")
        simulated, settings = replayed(ada, "winer7", path, [], 0.5)
        parts = telemetry(
            twin_of("winer7", settings, seed=simulated["seed"], files=lambda _: file.signals), 0.6
        )
        sender = threading.Thread(target=lambda: until(lambda: station.commands) and station.send(parts))
        sender.start()
        real = ada.record("cage", 0.5)
        sender.join()

    expected, found = exported(ada, simulated), exported(ada, real)
    assert (found["potential"].shape, found["potential_rate_hz"]) == ((10_740, 8), 21_480)
    assert found["potential"].std(axis=0).min() > 5e-6
    np.testing.assert_array_equal(found["potential"], expected["potential"])


def test_outputs_keep_their_limits_and_go_safe_on_hand_over_crash_and_shutdown(card, make_lab):
    lab = make_lab(POTENTIOSTAT.format(id="bench", address=card.address, channel="Dev1/ai0"))
    ada, bob = lab.person("ada"), lab.person("bob")
    ada.take("bench", chemical={"holding_mv": 600})
    ada.ok("POST", "/rigs/bench/start")
    until(lambda: card.levels["Dev1/ao0"] == pytest.approx(0.6))
    refusal = ada.refused(422, "PATCH", "/rigs/bench/settings", {"chemical": {"holding_mv": 900}})
    assert (refusal["field"], refusal["limit"]) == ("chemical.holding_mv", 800)

    ada.ok("DELETE", "/rigs/bench/lease")
    assert card.levels["Dev1/ao0"] == 0

    written = len(card.writes)
    with bob.socket("bench"):
        (worker,) = multiprocessing.active_children()
        worker.kill()
        until(lambda: len(card.writes) > written and state(bob, "bench") == "acquiring")
    bob.take("bench")
    assert {volts for _, volts in card.writes[written:]} == {0}

    bob.record("bench")
    assert card.levels["Dev1/ao0"] == pytest.approx(0.6)
    lab.stop()
    assert (card.levels["Dev1/ao0"], card.tasks) == (0, {})


class Stepped:
    """A worker's acquisition of the potentiostat, on a clock that the card shares and the test moves."""

    settings: ClassVar = {"chemical": {"holding_mv": 600}}

    def __init__(self, folder):
        self.clock, self.reports = Clock(), []
        self.card = StandInCard(self.clock)
        (rig,) = tomllib.loads(
            POTENTIOSTAT.format(id="bench", address=self.card.address, channel="Dev1/ai0")
        )["rigs"]
        order = Start(
            rig="bench",
            driver="nidaq",
            options=rig["options"],
            settings=self.settings,
            seed=0,
            block_s=0.01,
            files_dir=folder,
        )
        driver = load_driver("nidaq", rig["options"])
        self.acquisition = Acquisition(
            order, driver, files=None, clock=self.clock, send=lambda *_: None, report=self.reports.append
        )

    @property
    def states(self):
        shown = ((each.state, each.problem) for each in self.reports if isinstance(each, Status))
        return [state for (state, _), _ in groupby(shown)]

    def run(self, seconds):
        for _ in range(round(seconds / 0.25)):
            self.clock.now_s += 0.25
            self.acquisition.step()


@pytest.fixture
def stepped(tmp_path):
    stepped = Stepped(tmp_path)
    with stepped.card, closing(stepped.acquisition):
        yield stepped


def test_a_session_outlasts_unplugging_and_silence_and_can_be_stopped_while_silent(stepped, tmp_path):
    card, acquisition = stepped.card, stepped.acquisition
    acquisition.sessions.record(Record(session="s", folder=tmp_path / "s", started_at=datetime.now(UTC)))
    stepped.run(1)
    card.plugged = False
    stepped.run(3)
    card.plugged = True
    stepped.run(3)
    card.pause()
    stepped.run(10)
    card.resume()
    stepped.run(2)
    card.pause()
    stepped.run(2)
    acquisition.sessions.end_recording("complete", None)
    stepped.run(2)
    acquisition.sessions.recorder.join()

    assert stepped.states == [
        "acquiring",
        "offline",
        "offline",
        "acquiring",
        "stalled",
        "acquiring",
        "stalled",
    ]
    recording = open_recording(tmp_path / "s")
    assert [each.segment.cause for each in recording.segments("potential")] == ["start", "reconnected"]
    (signal,) = recording.signals()
    volts = signal.read(0, signal.n_samples)
    edges_s = (np.flatnonzero(np.diff(np.isnan(volts))) + 1) / 1000
    assert [*edges_s, len(volts) / 1000] == pytest.approx([1, 5.25, 7, 17, 19, 21], abs=0.002)
    # The stand-in's input is its own clock, so nothing that it took since the reconnection is missing.
    taken = volts[round(edges_s[1] * 1000) :]
    np.testing.assert_allclose(taken[~np.isnan(taken)], np.arange(5250, 9000) / 1000, atol=1e-5)


def test_a_hand_over_during_an_outage_leaves_the_outputs_safe_when_the_card_is_back(stepped):
    stepped.run(0.25)
    stepped.card.plugged = False
    stepped.run(0.25)
    stepped.acquisition.make_safe()
    assert stepped.acquisition.unsafe
    stepped.card.plugged, stepped.card.writes = True, []
    stepped.run(3)
    assert stepped.states == ["acquiring", "offline", "acquiring"]
    assert {volts for _, volts in stepped.card.writes} == {0}
    assert not stepped.acquisition.unsafe
    stepped.acquisition.configure(stepped.settings)
    assert stepped.card.levels["Dev1/ao0"] == pytest.approx(0.6)


def test_a_wrong_channel_or_a_missing_driver_leaves_the_lab_running_and_shows_the_remedy(card, make_lab):
    others = (
        '[[rigs]]\nid = "absent"\ndriver = "acme"\n'
        '[[rigs]]\nid = "board"\ndriver = "brainflow"\noptions = { board = "synthetic" }\n'
    )
    ada = make_lab(POTENTIOSTAT.format(id="typo", address=card.address, channel="Dev1/ai99") + others).person(
        "ada"
    )
    ada.take("typo")
    assert "Dev1/ai99" in ada.refused(503, "POST", "/rigs/typo/start")["detail"]
    for rig, remedy in {"typo": "implantlab doctor", "absent": "Install its package"}.items():
        shown = ada.ok("GET", f"/rigs/{rig}")
        assert (shown["state"], remedy in shown["problem"]) == ("offline", True)
    (stream,) = ada.record("board", 0.2)["streams"]
    assert (stream["n_samples"], len(stream["channels"])) == (50, 16)


def test_a_mistake_in_the_lab_file_names_its_rig_and_key(tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(POTENTIOSTAT.format(id="bench", address="bench-pc:31763", channel="ai0"))
    with pytest.raises(Invalid, match=r"rig 'bench'.*input\.channels\.0\.channel is \"ai0\".*Dev1/ai0"):
        read_lab_file(path)


@pytest.mark.parametrize("drivers", [["pattern", "pattern"], ["fm"]])
def test_a_built_in_rig_can_be_declared_only_once_and_with_its_own_driver(tmp_path, drivers):
    path = tmp_path / "lab.toml"
    path.write_text("".join(f'[[rigs]]\nid = "pattern"\ndriver = "{driver}"\n' for driver in drivers))
    with pytest.raises(Invalid, match="another rig has"):
        read_lab_file(path)
