"""The example implant is one module and one entry point, and every part of the lab takes it up.

Implants are found once in each process, so all that knows of the example runs in a process of its own.
"""

import io
import json
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from implantlab.implants.framed import FrameLayout, encode_frames
from implantlab.implants.words import bits_of
from implantlab.testing import check_contract
from tests.browser.driving import Tab, chromium
from tests.hw_backend.base_station import Station
from tests.hw_backend.ni_card import StandInCard
from tests.labs import PASSWORD, ROOT, ProcessLab, implantlab, until

EXAMPLE = ROOT / "examples" / "implant"
LAB_FILE = """
[[rigs]]
id = "on-a-station"
driver = "serial"
options = {{ chip = "thermometer", port = "{port}" }}

[[rigs]]
id = "on-a-card"
driver = "nidaq"
[rigs.options]
chip = "thermometer"
server = "{address}"
timeout_s = 2
input = {{ kind = "framed", data = "Dev1/port0/line0", clock = "/Dev1/PFI0" }}
"""
FAULTY = """[implantlab.implants]
broken = no_such_package:IMPLANT
mistaken = json:loads
fm = implantlab_thermometer:IMPLANT
serial = implantlab_thermometer:IMPLANT
Upper.Case = implantlab_thermometer:IMPLANT
"""
COUNTS = np.arange(-100, 100, dtype=np.int16)[:, None]
FRAMES = encode_frames(COUNTS, FrameLayout("temperature", 1, 12, 10), number=0, counter=0)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The variables of a process that has the example's wheel, and a package of faulty registrations."""
    folder = tmp_path_factory.mktemp("packages")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=EXAMPLE, check=True)
    (wheel,) = folder.glob("*.whl")
    (faulty := folder / "faulty-1.0.dist-info").mkdir()
    (faulty / "METADATA").write_text("Name: faulty\nVersion: 1.0\n")
    (faulty / "entry_points.txt").write_text(FAULTY)
    return {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, wheel, folder)))}


@pytest.fixture(scope="module")
def served(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with Station(folder / "station") as station, StandInCard() as card:
        lab_file = LAB_FILE.format(port=station.port, address=card.address)
        with ProcessLab(folder, lab_file, **installed) as lab:
            yield SimpleNamespace(ada=lab.person("ada", password=PASSWORD), station=station, card=card)


def recorded_kelvin(person, rig):
    session = person.record(rig, 0.25)
    person.ok("POST", f"/rigs/{rig}/stop")
    response = person.get(f"/sessions/{session['id']}/export", params={"format": "npz"})
    with np.load(io.BytesIO(response.raise_for_status().content)) as arrays:
        return arrays["temperature"]


def test_it_is_a_shared_rig_and_a_model_of_private_rigs(served):
    ada = served.ada
    assert ada.ok("GET", "/rigs/thermometer")["title"] == "Thermometer"
    assert "thermometer" in ada.ok("GET", "/lab")["models"]
    rig = ada.ok("POST", "/rigs", {"model": "thermometer"})["id"]
    ada.take(rig, body={"core_k": 312})
    kelvin = recorded_kelvin(ada, rig)
    assert (kelvin.shape, kelvin.mean()) == ((50, 1), pytest.approx(312, abs=0.1))


def test_it_has_a_characterization_page(served):
    assert "thermometer" in served.ada.ok("GET", "/lab")["characterized_models"]
    assert "1 of 1 figures reproduced" in served.ada.get("/rigs/thermometer/characterization").text


def test_the_dashboard_shows_it_with_no_drawing_of_its_own(served):
    served.ada.take("thermometer")
    served.ada.ok("POST", "/rigs/thermometer/start")
    with chromium() as browser, Tab(browser, served.ada.url) as tab:
        tab.sign_in("ada").open("rigs/thermometer").sees_live_traces()
        tab.sees("Core temperature, sent in frames.")
        tab.sees("0.05 K")
        tab.enter("Rate", 500)
        tab.sees("500 S/s")
        tab.link("Characterization").click()
        tab.link("Download").wait_for()
    served.ada.ok("POST", "/rigs/thermometer/stop")


def test_a_base_station_decodes_it(served):
    station = served.station
    sender = threading.Thread(target=lambda: until(lambda: station.commands) and station.send(FRAMES))
    sender.start()
    kelvin = recorded_kelvin(served.ada, "on-a-station")
    sender.join()
    np.testing.assert_allclose(kelvin, 310 + 0.01 * COUNTS[:50], atol=1e-4)
    assert list(station.settings()) == ["temperature.rate_hz"]


def test_a_card_decodes_it_and_refuses_a_rate_that_its_line_cannot_carry(served):
    # Each frame is followed by an idle line until the next, 50 ms later at 8 kb/s.
    line = np.concatenate([bits_of(frame.ljust(50, b"\0")) for frame in FRAMES])
    served.card.port = line.astype(np.uint32)
    np.testing.assert_allclose(recorded_kelvin(served.ada, "on-a-card"), 310 + 0.01 * COUNTS[:50], atol=1e-4)
    faster = {"temperature": {"rate_hz": 1000}}
    refusal = served.ada.refused(422, "PATCH", "/rigs/on-a-card/settings", faster)
    assert "Lower the sample rate of temperature" in refusal["detail"]


def test_simulate_takes_it(installed, tmp_path):
    done = implantlab("simulate", "thermometer", "--seconds", 2, "--out", tmp_path / "a.npz", **installed)
    assert done.returncode == 0, done.stderr
    with np.load(tmp_path / "a.npz") as arrays:
        kelvin = arrays["temperature"]
    assert (kelvin.shape, kelvin.mean()) == ((400, 1), pytest.approx(310.15, abs=0.02))


def test_characterize_takes_it(installed):
    done = implantlab("characterize", "thermometer", "--json", **installed)
    assert done.returncode == 0, done.stderr
    (result,) = json.loads(done.stdout)["models"][0]["results"]
    assert (result["name"], result["measured"]) == ("Noise", pytest.approx(50, rel=0.1))


def test_its_twin_keeps_the_contract(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    from implantlab_thermometer import IMPLANT

    check_contract(IMPLANT.load_twin()(), change={"temperature": {"rate_hz": 500}})


def test_an_implant_that_does_not_load_is_an_offline_rig_that_says_why(served):
    for name, words in (("broken", "No module named 'no_such_package'"), ("mistaken", "not an Implant")):
        rig = served.ada.ok("GET", f"/rigs/{name}")
        assert (rig["state"], words in rig["problem"]) == ("offline", True)


def test_a_name_that_is_taken_or_cannot_be_a_rigs_is_left_out(served):
    assert served.ada.ok("GET", "/rigs/fm")["title"] == "FM transceiver"
    assert served.ada.ok("GET", "/rigs/on-a-station")["simulated"] is False
    assert {"serial", "Upper.Case"}.isdisjoint(served.ada.ok("GET", "/lab")["models"])
