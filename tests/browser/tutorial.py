"""The steps of docs/tutorial.md in the real dashboard. `make pictures` takes its pictures with this."""

import io
import tempfile
from pathlib import Path

from playwright.sync_api import expect

from tests.browser.driving import Tab, chromium
from tests.labs import PASSWORD, ROOT, ThreadLab

VIEWPORT = {"width": 1200, "height": 830}


def follow(tab, person, look=lambda name: None, linger=lambda seconds: None):
    """Does what the guide says, and gives the session. `look` is called at each picture of the tutorial."""

    def told(title):
        expect(tab.page.get_by_label("Guide", exact=True)).to_contain_text(title)

    def press_what_is_outlined(name):
        expect(tab.page.locator("[data-next]")).to_have_text(name)
        tab.page.locator("[data-next]").click()

    tab.open("").sees("New here?")
    look("lab")
    tab.click("Guide me")
    press_what_is_outlined("Take rig")
    tab.sees_live_traces()
    tab.field("Session name").fill("First light")
    linger(10)
    look("take")
    press_what_is_outlined("Record")
    linger(2)
    press_what_is_outlined("Add a bolus")
    linger(3)
    press_what_is_outlined("Close eyes")
    told("Pull the coils apart.")
    linger(5)
    look("rig-page")
    tab.enter("Coil separation", 70)
    told("Bring the coil back.")
    linger(1)
    tab.enter("Coil separation", 25)
    tab.field("Coil separation").blur()
    told("Stop the recording.")
    linger(3)
    look("gap")
    press_what_is_outlined("Stop recording")
    press_what_is_outlined("Release")
    tab.link("Go to your session").click()
    expect(tab.page.locator("[data-next]")).to_have_text("Export")
    tab.until(lambda: tab.pixels("series-0"))
    tab.click("Close the guide")
    tab.panel("Analysis")
    tab.click("Analyse")
    tab.page.locator(".analysis canvas, .analysis [role=alert]").first.wait_for()
    linger(0.5)
    look("session")
    return person.ok("GET", "/sessions", q="First light")["items"][0]


def take_pictures():
    from PIL import Image

    def look(name):
        # A palette keeps a picture near 50 kB.
        picture = Image.open(io.BytesIO(tab.page.screenshot())).convert("RGB")
        small = picture.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        small.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)

    with tempfile.TemporaryDirectory() as folder, ThreadLab(Path(folder)) as lab, chromium() as browser:
        admin = lab.person("admin", "admin", PASSWORD)
        with Tab(browser, lab.url, viewport=VIEWPORT) as tab:
            follow(
                tab.sign_in("admin"), admin, look, lambda seconds: tab.page.wait_for_timeout(1000 * seconds)
            )


if __name__ == "__main__":
    take_pictures()
