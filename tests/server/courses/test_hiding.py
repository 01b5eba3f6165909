"""A student asks for all that there is, and none of it holds a hidden value."""

import io
import json
import re
import zipfile
from contextlib import suppress
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from implantlab import wire
from implantlab.analysis.registry import analyses
from implantlab.formats import EXPORT_FORMATS
from server.api import PREFIX
from server.api.app import routed_app
from server.courses.definition import Definition
from server.drivers import LabFile, load_driver
from server.hosts.nats.spool import Spool
from server.worker import messages as m
from sim_backend.sources.settings import Beaker
from sim_backend.traits import MODELS_OF, Traits
from tests.labs import until
from tests.server.api.things import PLOT
from tests.server.courses.school import School
from tests.server.worker.protocol_run import ProtocolRun

HIDDEN = {
    "thermal_noise": 3.7182946,
    "flicker_noise": 2.9461738,
    "gain_error_percent": 17.395182,
    "reader_current": 0.82735194,
    "sensitivity_pa_per_um": 63.917284,
    "sample_um": 4.5829173,
    "alpha_hz": 8.6294735,
    "alpha_uv": 71.938462,
}
"""All that one twin has. They are set, so that no other number can match one by chance."""
EXERCISE = {
    "name": "Everything",
    "rig": "multimodal",
    "hidden": {name: {"low": value * 0.9, "high": value * 1.1} for name, value in HIDDEN.items()},
    "questions": [
        {"id": "dose", "text": "In pA?", "answer": "sample_um * sensitivity_pa_per_um", "tolerance": 1}
    ],
}
SOLUTION = {*HIDDEN.values(), HIDDEN["sample_um"] * HIDDEN["sensitivity_pa_per_um"]}
SECRETS = {
    *SOLUTION,
    HIDDEN["sample_um"] + 1,  # what the beaker holds after a bolus and the sample
    Beaker(sensitivity_pa_per_um=HIDDEN["sensitivity_pa_per_um"]).sensitivity_a_per_um(700),
}
PROTOCOL = """
seed: 1
pace: fast
steps:
  - record:
      steps:
        - {action: add_bolus}
        - {action: add_sample}
        - {action: close_eyes}
        - {action: measure_impedance}
        - measure: {duration_s: 1}
        - set: {link: {separation_mm: 90}}
        - wait_s: 0.2
"""


def secrets_in(content):
    """Those that stand in it in any SI unit: as text, whole or rounded to six digits, or as a double."""
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return {found for name in archive.namelist() for found in secrets_in(archive.read(name))}
    # NumPy stores text with four bytes a character.
    numbers = set(re.findall(rb"\d+\.\d+", content.replace(b"\0", b"")))
    digits = {f"{float(number):.9e}"[:11] for number in numbers}
    return {
        value
        for value in SECRETS
        if digits & {f"{value:.9e}"[:11], f"{value:.5e}"[:7] + "0000"}
        or any(np.float64(value * 10.0**power).tobytes()[2:] in content for power in (0, -3, -6, -9, -12))
    }


@pytest.mark.parametrize(
    "content",
    [b'{"a": 6.3917284e-11}', b"4.58292", np.array([8.6294735]).tobytes(), np.array("71.9385").tobytes()],
)
def test_the_search_finds_a_value_in_any_of_its_forms(content):
    assert secrets_in(content)


def _everything(ada, ids):
    """The reply to every GET route, for each thing of hers."""
    for path, operations in routed_app().openapi()["paths"].items():
        template = path.removeprefix(PREFIX)
        if "get" in operations and not template.endswith("/export"):
            analysis = analyses().get(template.removeprefix("/sessions/{id}/analysis/"))
            fields = analysis.options.model_fields if analysis else {}
            query = {name: 1 for name, field in fields.items() if field.is_required()}
            things = ids.get(template.split("/")[1], ["none"]) if "{" in template else [""]
            for each in things[:1] if analysis else things:
                yield ada.get(re.sub(r"{\w+}", each, template.replace("{plot}", ids["plot"])), params=query)
    for format in EXPORT_FORMATS:
        reply = ada.get(f"/sessions/{ids['sessions'][0]}/export", params={"format": format})
        assert reply.is_success, reply.text
        yield reply


def test_no_route_stream_export_error_or_stored_file_gives_a_hidden_value_away(make_lab, monkeypatch):
    monkeypatch.setattr(Definition, "draw", lambda self, rng: dict(HIDDEN))
    school = School(lab := make_lab())
    ada, exercise = school.student("ada"), school.exercise(EXERCISE)
    said = []
    ada.event_hooks["response"] = [lambda reply: said.append((reply.url.path, reply.headers, reply.read()))]
    rig = ada.ok("POST", f"{exercise}/start")["rig"]
    run = ada.ok("POST", "/runs", {"rig": rig, "protocol": PROTOCOL})["id"]
    until(lambda: ada.ok("GET", f"/runs/{run}")["state"] == "complete")
    (session,) = ada.ok("GET", f"/runs/{run}")["sessions"]

    ada.take(rig)
    with ada.socket(rig) as socket:
        live = ada.ok("POST", "/sessions", {"rig": rig, "resume": True})["id"]
        for action in ("add_bolus", "add_sample", "flush_beaker"):
            ada.ok("POST", f"/rigs/{rig}/actions/{action}")
        frames = []
        while not frames or b"flush_beaker" not in frames[-1]:
            frame = socket.recv(30)
            frames.append(frame.encode() if isinstance(frame, str) else frame)
    said += [("the stream", {}, frame) for frame in frames]
    assert any(wire.decode_header(f).kind == wire.Kind.SAMPLES for f in frames if not f.startswith(b"{"))

    for patch in ({"chemistry": {"sensitivity_pa_per_um": 1}}, {"traits": {}}, {"link": {"coil_turns": -1}}):
        ada.refused(422, "PATCH", f"/rigs/{rig}/settings", patch)
    ada.refused(422, "POST", f"/rigs/{rig}/actions/add_sample", {"concentration_um": 1})
    ada.ok("POST", "/presets", {"rig": rig, "name": "copy"})
    ada.ok("POST", "/protocols/check", {"rig": rig, "protocol": PROTOCOL})
    plot = ada.ok("POST", f"{exercise}/plots", PLOT)["id"]
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"dose": 1}, "sessions": [session], "plots": [plot]})
    ada.ok("POST", f"/rigs/{rig}/stop")
    ids = {
        "rigs": [rig],
        "runs": [run],
        "sessions": [session, live],
        "courses": [school.id],
        "exercises": [exercise.rpartition("/")[2]],
        "detections": [ada.ok("POST", f"/sessions/{session}/detections", {"kind": "seizures"})["id"]],
        "plot": plot,
    }
    assert sum(reply.is_success for reply in _everything(ada, ids)) > 60

    for path in lab.lab.config.recordings_dir.rglob("*"):
        with suppress(OSError):  # A folder, or a file that compression has just replaced.
            said.append((path.name, {}, path.read_bytes()))
    said.append(("the audit log", {}, lab.person("root", "admin").get("/audit?limit=1000").content))
    leaks = {where: found for where, head, body in said if (found := secrets_in(body + str(head).encode()))}
    assert leaks == {}
    assert secrets_in(json.dumps(school.solution(exercise, ada)).encode()) >= SOLUTION

    # Nor is she told the published chip's figures, as if they were hers.
    figures = {(each["stage"], each["name"]) for each in ada.ok("GET", f"/rigs/{rig}")["figures"]}
    assert ("Amplifier", "Low-pass") in figures
    assert not figures & {("Amplifier", "Noise"), ("Power", "Supply"), ("Potentiostat", "Current for 1 µM")}
    ada.refused(404, "GET", f"/rigs/{rig}/characterization")


def test_a_subject_with_hidden_traits_logs_its_stimuli_and_no_ground_truth(tmp_path):
    steps = [{"action": "induce_seizure"}, {"wait_s": 0.2}, {"action": "stimulate"}, {"wait_s": 0.2}]
    protocol = {"pace": "fast", "steps": [{"record": {"steps": steps}}]}
    events = []
    for name, options in (("usual", {}), ("hidden", {"traits": {"threshold_ua": 500}})):
        (tmp_path / name).mkdir()
        run = ProtocolRun(tmp_path / name, protocol, load_driver("winer7", options)).play()
        events.append({event.label: event.data for event in run.events("truth")})
    usual, hidden = events
    assert "seizure onset" in usual
    assert usual["stimulus"].pop("chance_of_ending_seizure") > 0
    assert hidden == {"stimulus": usual["stimulus"]}


def test_an_agent_gives_a_twin_its_traits_and_no_other_option_of_the_labs(tmp_path):
    options = {"traits": {"focus": 3}, "stimulator": {"max_charge_nc": 1}}
    start = m.Start(
        rig="own", driver="winer7", options=options, settings={}, seed=0, block_s=1, files_dir=tmp_path
    )
    dispatch = SimpleNamespace(rig="own", files=[], order=SimpleNamespace(command=start))
    Spool(tmp_path, LabFile(), Mock(), "agent.a").prepare(dispatch)
    assert start.options == {"traits": {"focus": 3}}


def test_every_trait_names_its_twins():
    assert set(MODELS_OF) == set(Traits.model_fields)
