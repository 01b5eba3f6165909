"""The format that docs/formats.md adds, as written there, reached from every side of the product."""

import json
import os
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from tests.implantlab.formats.files import assert_close
from tests.labs import ROOT, ProcessLab, environment, implantlab
from tests.server.api.things import exported, table, upload

SECTION = (ROOT / "docs/formats.md").read_text(encoding="utf-8").split("## Adding a format")[1]


@pytest.fixture
def installed(tmp_path):
    """The environment of a process that has the page's package installed, and two faulty formats."""
    (module,) = re.findall(r"```python\n(.*?)```", SECTION, re.DOTALL)
    (project,) = re.findall(r"```toml\n(.*?)```", SECTION, re.DOTALL)
    ((group, points),) = tomllib.loads(project)["project"]["entry-points"].items()
    points |= {"absent": "no_such_module:FORMAT", "twice": "implantlab.formats.edf:EDF"}
    (package := tmp_path / "site" / "volts-1.dist-info").mkdir(parents=True)
    (package / "METADATA").write_text("Name: volts\nVersion: 1\n")
    lines = [f"[{group}]", *(f"{name} = {value}" for name, value in points.items())]
    (package / "entry_points.txt").write_text("\n".join(lines))
    (package.parent / "volts.py").write_text(module, encoding="utf-8")
    return {"PYTHONPATH": os.pathsep.join([str(ROOT), str(package.parent)])}


def test_the_commands_list_write_and_read_it(installed, tmp_path):
    assert ".npz, .volts" in implantlab("convert", "--help", COLUMNS=200, **installed).stdout
    (tmp_path / "a.csv").write_bytes(table())
    done = implantlab("convert", tmp_path / "a.csv", tmp_path / "a.volts", **installed)
    assert done.returncode == 0, done.stderr
    assert re.findall(r"format '(\w+)' is left out", done.stderr) == ["absent", "twice"]
    report = json.loads(implantlab("inspect", tmp_path / "a.volts", "--json", **installed).stdout)
    assert (report["format"], report["signals"][0]["rate_hz"]) == ("Volts", 250)
    assert report["signals"][0]["rms"] == pytest.approx(1e-4 / np.sqrt(2), rel=1e-4)


CLIENT = """
import sys
import volts
from implantlab import Client
Client(sys.argv[1], sys.argv[2], progress=False).session(sys.argv[3]).export(sys.argv[4])
"""


def test_the_lab_offers_it_and_its_jobs_export_and_import_it(installed, tmp_path):
    with ProcessLab(tmp_path, **installed) as lab:
        ada = lab.person("ada")
        status = ada.ok("GET", "/lab")
        assert status["export_formats"]["volts"] == status["import_formats"]["volts"] == "Volts"
        assert ", Volts." in upload(ada, bytes(range(256)), "a.bin").json()["detail"]
        session = ada.ok("POST", f"/files/{upload(ada).json()['id']}/session")
        assert "volts" in ada.refused(422, "GET", f"/sessions/{session['id']}/export", format="mat")["detail"]

        path = tmp_path / "a.volts"
        command = [sys.executable, "-c", CLIENT, ada.url, ada.token, session["id"], path]
        subprocess.run(command, env=environment(no_proxy="127.0.0.1", **installed), check=True)
        assert path.read_bytes().startswith(b"VOLTS")

        again = ada.ok("POST", f"/files/{upload(ada, path.read_bytes(), 'unnamed').json()['id']}/session")
        assert_close(
            exported(ada, again)["potential"][:, 0], 1e-4 * np.sin(np.arange(1000) * np.pi * 0.08), step=1e-9
        )
