"""A wheel built from the checkout, installed outside it, does a newcomer's whole first session."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.browser.driving import chromium
from tests.browser.first_session import first_session
from tests.browser.manual import read_the_manual
from tests.labs import ROOT, ProcessLab, environment

_NOT_SOURCE = shutil.ignore_patterns(".*_cache", ".git", ".venv", "__pycache__", "node_modules", "static")


@pytest.mark.timeout(480)
def test_an_installed_wheel_serves_the_whole_first_session(tmp_path, test_data):
    shutil.copytree(ROOT, tmp_path / "source", ignore=_NOT_SOURCE)
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        tmp_path / "source",
    ]
    subprocess.run(build, check=True, env=environment(PYTHONPATH=""))
    shutil.rmtree(tmp_path / "source")
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as contents:
        packages = {name.partition("/")[0] for name in contents.namelist() if ".dist-info" not in name}
    assert packages == {"implantlab", "server", "sim_backend", "hw_backend"}

    # Its libraries are borrowed from this environment, as a plain path, which leaves out the checkout.
    venv.create(home := tmp_path / "venv")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python = shutil.which("python", path=paths["scripts"])
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel]
    subprocess.run(pip, check=True, env=environment(PYTHONPATH=""))
    Path(paths["purelib"], "libraries.pth").write_text(sysconfig.get_path("purelib"))
    where = [python, "-c", "import server; print(server.__file__)"]
    assert subprocess.check_output(where, cwd=home, env=environment(PYTHONPATH=""), text=True).startswith(
        str(home)
    )

    command = [shutil.which("implantlab", path=paths["scripts"])]
    with ProcessLab(tmp_path, command=command, PYTHONPATH="") as lab, chromium() as browser:
        first_session(lab, browser, tmp_path, test_data / "eeg" / "S002R01.edf")
        read_the_manual(lab, browser, Path(paths["purelib"], "server", "static", "manual"))
        ada = lab.person("ada")
        assert len(ada.ok("GET", "/protocols/examples")) == 9
        assert "<svg" in ada.get("/rigs/fm/characterization").text
