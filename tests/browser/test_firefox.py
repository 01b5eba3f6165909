"""Sign-in, live view and recording in Firefox. Every other browser test runs in Chromium."""

import shutil

import pytest

from server.api.pages import STATIC
from tests.labs import PASSWORD, until
from tests.services import free_port

# No name is looked up, so Firefox's own services cannot be reached.
OFFLINE = {"network.dns.disabled": True, "network.proxy.type": 0, "dom.ipc.processPrelaunch.enabled": False}
TRACES = """
const canvas = document.querySelector("canvas[aria-label^='Traces of']");
if (!canvas?.width) return 0;
const hex = getComputedStyle(canvas).getPropertyValue("--series-0").trim();
const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const { data } = canvas.getContext("2d").getImageData(20, 0, canvas.width - 20, canvas.height);
let count = 0;
for (let at = 0; at < data.length; at += 4) count += wanted.every((v, n) => Math.abs(data[at + n] - v) < 40);
return count;
"""


@pytest.fixture
def firefox(tmp_path):
    from marionette_driver.marionette import Marionette

    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        pytest.skip("Firefox is not on PATH")
    assert (STATIC / "index.html").is_file(), "The dashboard has not been built. Run `make web`."
    options = {
        "headless": True,
        "prefs": OFFLINE | {"layout.frame_rate": 10},
        "workspace": str(tmp_path),
        "gecko_log": str(tmp_path / "log"),
    }
    browser = Marionette("127.0.0.1", free_port(), bin=program, app="fxdesktop", **options)
    try:
        browser.start_session()
        browser.timeout.implicit = 45
        browser.set_window_rect(width=1280, height=800)
        yield browser
    finally:
        browser.instance.close(clean=True)


def test_a_person_signs_in_watches_and_records(firefox, lab, ada):
    def click(name):
        firefox.find_element("xpath", f"//button[normalize-space()='{name}' and not(@disabled)]").click()

    def drawn():
        return firefox.execute_script(TRACES, sandbox=None)

    firefox.navigate(f"{lab.url}/#/rigs/pattern")
    firefox.find_element("name", "name").send_keys("ada")
    firefox.find_element("name", "password").send_keys(PASSWORD)
    click("Sign in")
    click("Take rig")
    first = until(drawn)
    until(lambda: drawn() != first)
    click("Record")
    (session,) = until(lambda: ada.ok("GET", "/sessions")["items"])
    ada.reach(session, 0.2)
    click("Stop recording")
    assert ada.ended(session)["state"] == "complete"
    firefox.find_element("link text", "Open session").click()
    firefox.find_element("xpath", "//button[normalize-space()='Export']")
    until(drawn)
