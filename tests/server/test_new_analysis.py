"""`examples/analysis` is one module and one entry point. Installed, it is offered everywhere."""

import os
import shutil
import tomllib

import pytest

from tests.labs import ROOT, ProcessLab

EXAMPLE = ROOT / "examples" / "analysis"
PROTOCOL = """
rig: pattern
pace: fast
rules: [{name: loose, channels: [0], when: {kind: jumps, size_uv: 100}, mark: jumped, refractory_s: 0}]
steps:
  - set: {potential: {channels: 2, rate_hz: 30000}}  # Its ramp falls once a second.
  - record:
      steps:
        - measure:
            duration_s: 2.5
            values:
              largest: {kind: largest_jump, size_uv: 100}
              jumps: {kind: detections, channels: [0], of: {kind: jumps, size_uv: 100}}
"""


def install(folder):
    """The example as an installer would leave it, beside an entry point that leads nowhere."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    ((group, points),) = project["entry-points"].items()
    lines = [f"{name} = {value}" for name, value in (points | {"absent": "no_such_module:ABSENT"}).items()]
    (info := folder / "implantlab_jumps-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: implantlab-jumps\nVersion: 1.0\n", encoding="utf-8")
    (info / "entry_points.txt").write_text("\n".join([f"[{group}]", *lines]), encoding="utf-8")
    shutil.copy(EXAMPLE / "implantlab_jumps.py", folder)
    return os.pathsep.join([str(ROOT), str(folder)])


def test_an_installed_analysis_is_reached_by_route_measure_rule_and_client(tmp_path):
    with ProcessLab(tmp_path, PYTHONPATH=install(tmp_path / "site")) as lab:
        ada = lab.person("ada")
        with ada.script() as script:
            run = script.run(PROTOCOL)
            (row,), (session,) = run.results, run.sessions
            channel = session.info["streams"][0]["channels"][0]["name"]
            reply = session.analyse("jumps", size_uv=100, channels=[channel])
            marks_s = [event.time_s for event in session.events() if event.label == "jumped"]
        path = "/sessions/{id}/analysis/jumps"
        assert ada.refused(422, "GET", path.format(id=session.id), size_uv=0)["field"] == "size_uv"
        assert "jumps" in [each["name"] for each in ada.ok("GET", "/analyses")]
        operation = ada.get(f"{lab.url}/openapi.json").json()["paths"][f"/api/v1{path}"]["get"]

    assert "size_uv" in [parameter["name"] for parameter in operation["parameters"]]
    assert marks_s
    assert [each["time_s"] for each in reply["detections"]] == pytest.approx(marks_s)
    assert (row["jumps.count"], row["largest"]) == (len(marks_s), reply["largest"])
    assert run.units["largest"] == "V"
    assert "The analysis absent (no_such_module:ABSENT) is left out" in "".join(lab.output)
