"""Real Chromium, and tabs that note every console error and every request to another host."""

import re
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.browser.install import chromium_on_path
from tests.labs import PASSWORD

PATIENCE_MS = 45_000
"""It only bounds a failure."""
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]

_SLOW_FRAMES = """{
  const [request, cancel] = [requestAnimationFrame.bind(window), cancelAnimationFrame.bind(window)];
  const [later, waiting] = [setTimeout.bind(window), new Set()];
  let inFrame = false;
  window.requestAnimationFrame = (draw) => {
    const run = (now) => {
      inFrame = true;
      try { draw(now); } finally { inFrame = false; }
    };
    if (!inFrame) return request(run);
    const id = -later(() => request((now) => waiting.delete(id) && run(now)), 120);
    waiting.add(id);
    return id;
  };
  window.cancelAnimationFrame = (id) => waiting.delete(id) || cancel(id);
}"""
"""Plots draw in software here. A loop that asks for each frame within the last gets about eight a second."""
_COUNT_PIXELS = """async (canvas, name) => {
  await new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)));
  const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`).trim();
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let at = 0; at < data.length; at += 4) {
    const inPlot = (at / 4) % canvas.width > 10;  // each lane has a swatch at the left edge
    count += inPlot && wanted.every((part, index) => Math.abs(data[at + index] - part) < 40);
  }
  return count;
}"""


@contextmanager
def chromium():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_on_path(), args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """One person's browser. Leaving it fails on any fault that was not expected."""

    def __init__(self, browser, url, *, slow_frames=True, **options):
        options = {"viewport": {"width": 1280, "height": 800}, "locale": "en-GB"} | options
        self.url, self.faults, self._expected = url, [], []
        self.context = browser.new_context(**options)
        self.context.set_default_timeout(PATIENCE_MS)
        if slow_frames:
            self.context.add_init_script(_SLOW_FRAMES)
        self.context.on("request", lambda request: self._requested(request.url))
        self.page = self.context.new_page()
        self.page.on("websocket", lambda socket: self._requested(socket.url))
        self.page.on("pageerror", lambda error: self.faults.append(f"Uncaught: {error.stack}"))
        self.page.on("console", self._logged)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.context.close()
        faults = [
            fault for fault in self.faults if not any(re.search(each, fault) for each in self._expected)
        ]
        assert failure or not faults, "\n".join(faults)

    def _requested(self, url):
        address = urlsplit(url.removeprefix("blob:"))
        if address.scheme != "data" and address.netloc != urlsplit(self.url).netloc:
            self.faults.append(f"A request to another host: {url}")

    def _logged(self, message):
        if message.type == "error":
            self.faults.append(f"{message.text} ({message.location['url']})")

    def expect_faults(self, *patterns):
        """Chromium logs every refused request as an error, also one that the page handles."""
        self._expected += patterns

    def sign_in(self, name):
        """By the API, for tests that are about something else."""
        body = {"name": name, "password": PASSWORD}
        assert self.context.request.post(f"{self.url}/api/v1/auth/login", data=body).ok
        return self

    def open(self, path):
        self.page.goto(f"{self.url}/#/{path}")
        return self

    def button(self, name):
        return self._top().get_by_role("button", name=name, exact=True)

    def click(self, name):
        self.button(name).click()

    def link(self, name):
        return self._top().get_by_role("link", name=name, exact=True)

    def field(self, label):
        return self._top().get_by_label(label, exact=True)

    def enter(self, label, value):
        self.field(label).fill(str(value))
        self.field(label).press("Enter")

    def panel(self, name):
        self.page.get_by_role("tab", name=name, exact=True).click()

    def sees(self, text):
        expect(self.page.get_by_text(text).filter(visible=True).first).to_be_visible()

    def plot(self):
        return self.page.get_by_role("img", name="Traces of")

    def status(self):
        return self.page.locator(".status-line")

    def until(self, condition):
        """Waits inside Playwright, which goes on handling the page's events meanwhile."""
        deadline = time.monotonic() + PATIENCE_MS / 1000
        while not (result := condition()):
            assert time.monotonic() < deadline, f"Still {result!r}"
            self.page.wait_for_timeout(50)
        return result

    def pixels(self, colour):
        """How many of the trace plot's pixels have one of the theme's colours, such as "series-0"."""
        return self.plot().evaluate(_COUNT_PIXELS, colour)

    def sees_live_traces(self):
        expect(self.status().locator(".state")).to_have_text("Live")
        drawn = self.until(lambda: self.pixels("series-0"))
        self.until(lambda: self.pixels("series-0") != drawn)

    def download(self, control):
        with self.page.expect_download() as started:
            control.click()
        return started.value

    def _top(self):
        """The open dialog if there is one, and else the page."""
        return self.page.locator("dialog[open], body:not(:has(dialog[open]))")
