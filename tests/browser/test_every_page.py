"""What holds for all pages, on a lab whose every name is markup."""

import gzip
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from server.api.pages import STATIC
from tests.browser import wording
from tests.labs import ROOT, until
from tests.server.review.things import detect

MARKUP = '<img src="x" onerror="alert(1)"><b>bold</b>'
AXE = ROOT / "web" / "node_modules" / "axe-core" / "axe.min.js"
_FAULTS = """async () => {
  const { violations } = await axe.run({ iframes: false, resultTypes: ["violations"] });
  const grave = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
  const frames = [...document.querySelectorAll("html, main, dialog")];
  const wide = frames.filter((element) => element.scrollWidth > element.clientWidth);
  return [
    ...grave.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`)),
    ...wide.map((element) => `${element.tagName} scrolls sideways`),
    ...[...document.querySelectorAll("b, img[onerror]")].map((element) => `Markup: ${element.outerHTML}`),
  ];
}"""


@pytest.fixture(scope="module")
def pages(lab, ada):
    """Each address, with a text that shows once it has loaded."""
    steps = [
        {
            "record": {
                "name": MARKUP,
                "steps": [{"mark": MARKUP}, {"measure": {"name": MARKUP, "duration_s": 2}}],
            }
        }
    ]
    protocol = {"name": MARKUP, "description": MARKUP, "rig": "pattern", "pace": "fast", "steps": steps}
    run = ada.ok("POST", "/runs", {"protocol": protocol})["id"]
    until(lambda: ada.ok("GET", f"/runs/{run}")["state"] == "complete")
    (session,) = ada.ok("GET", f"/runs/{run}")["sessions"]
    ada.ok("PATCH", f"/sessions/{session}", {"notes": MARKUP, "tags": [MARKUP], "subject": {"id": MARKUP}})
    table = b"time (s),<b>bold</b> (uV)\n0,1\n1,2\n2,3\n"
    upload = ada.post("/files", files={"file": ("table.csv", table)}).json()["id"]
    ada.ok("PATCH", f"/files/{upload}", {"name": MARKUP})
    rig = ada.ok("POST", "/rigs", {"model": "multimodal", "name": MARKUP})["id"]
    ada.take(rig)
    start, end = (datetime.fromtimestamp(lab.now() + s, UTC) for s in (86_400, 93_600))
    ada.ok("POST", "/bookings", {"rig": "fm", "start": str(start), "end": str(end), "title": MARKUP})
    texts = dict.fromkeys(("name", "group", "species", "description"), MARKUP)
    subject = ada.ok("POST", "/subjects", texts | {"electrodes": [{"name": MARKUP}]})["id"]
    ada.ok(
        "PATCH",
        f"/sessions/{session}",
        {"subject_id": subject, "channels": [{"channel": "ch0", "name": MARKUP}]},
    )
    detection = detect(ada, session)
    ada.ok("POST", f"{detection}/events", {"time_s": 0.5, "duration_s": 1, "label": MARKUP})
    times = {"start": str(start), "until": str(end), "duration_s": 60, "every_s": 3600}
    ada.ok("POST", "/schedules", {"rig": "array16", "name": MARKUP, **times})
    ada.ok("PUT", f"/rigs/{rig}/rules", {"rules": [{"name": MARKUP, "when": {"kind": "level", "above": 1}}]})
    lab.lab.alerts.add("rule", MARKUP, rig_id=rig, user_id=None)
    ada.ok("POST", "/tokens", {"name": MARKUP})
    ada.ok("POST", "/invitations", {"note": MARKUP})
    course = ada.ok("POST", "/courses", {"name": MARKUP, "seats": 1, "models": []})
    questions = [{"id": "why", "text": MARKUP}]
    written = {"name": MARKUP, "text": MARKUP, "rig": "pattern", "questions": questions}
    exercise = (
        "exercises/" + ada.ok("POST", "/exercises", {"course": course["id"], "exercise": written})["id"]
    )
    ada.ok("POST", f"/{exercise}/start")
    ada.ok("POST", f"/{exercise}/hand-ins", {"answers": {"why": MARKUP}, "sessions": [session]})
    ada.ok("POST", f"/{exercise}/comments", {"text": MARKUP})
    ada.ok("POST", "/protocols/stored", {"protocol": protocol})
    marked = ["", "sessions", f"sessions/{session}", "uploads", f"uploads/{upload}", "protocols?tab=Runs"]
    marked += [
        f"runs/{run}",
        f"bookings?day={start.date()}",
        "alerts",
        f"rigs/{rig}/log",
        "account",
        "admin",
        "admin?tab=Rigs",
    ]
    marked += [f"courses/{course['id']}", exercise]
    marked += ["subjects", f"subjects/{subject}", "review", "review?tab=Results"]
    marked += [detection.replace("/detections", "review")]
    return dict.fromkeys([*marked, "admin?tab=Audit+log"], MARKUP) | {
        "protocols": "Ready for",
        f'sessions/spectra?of=[["{session}"]]&window=0.5': "Windows",
        "admin?tab=Disk": "Limits in force",
        "rigs/winer7": "Transconductance",
        "no/such/page": "There is nothing at this address",
        f"rigs/{rig}": "Bias current",
    }


@pytest.mark.parametrize(("theme", "width"), [("light", 1440), ("dark", 390)])
def test_axe_finds_nothing_serious_nothing_overflows_and_markup_stays_text(new_tab, pages, theme, width):
    tab = new_tab(color_scheme=theme, viewport={"width": width, "height": 900}, timezone_id="UTC").open("")
    expect(tab.button("Sign in")).to_be_visible()
    tab.context.add_init_script(path=AXE)
    tab.page.reload()
    expect(tab.button("Sign in")).to_be_visible()
    faults = {"sign-in": tab.page.evaluate(_FAULTS)}
    tab.sign_in("ada").page.reload()
    for address, text in pages.items():
        tab.open(address)
        tab.until(lambda: not tab.page.locator(".loading").count())
        expect(tab.page.locator("main").get_by_text(text).filter(visible=True).first).to_be_visible()
        faults[address] = tab.page.evaluate(_FAULTS) + tab.page.evaluate(wording.FIND)
    tab.panel("Closed loop")
    tab.click("Add rule")
    expect(tab.button("Arm rule")).to_be_visible()
    faults["a dialog"] = tab.page.evaluate(_FAULTS) + tab.page.evaluate(wording.FIND)
    assert {address: found for address, found in faults.items() if found} == {}


def test_what_a_first_visit_loads_is_under_200_kb_gzipped(tab):
    loaded = []
    tab.context.on("request", lambda request: loaded.append(request.url.removeprefix(tab.url)))
    tab.open("rigs/fm").sees("Take the rig")
    names = {"index.html", *(path.removeprefix("/static/") for path in loaded if path.startswith("/static/"))}
    assert "app.js" in names
    assert sum(len(gzip.compress((STATIC / name).read_bytes())) for name in names) < 200_000
