"""Alerts, the rigs' logs and the daily summary."""

import json
import queue
import socket
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from implantlab.recording import RecordingInfo, RecordingWriter
from implantlab.signals import Block, Channel, Event, Gap, Segment, Stream
from server.alert_options import AlertOptions
from server.alerts.alerts import QUIET_S
from server.alerts.delivery import send
from server.drivers import read_lab_file
from server.errors import Invalid
from server.jobs.days import sum_up
from server.sessions.days import in_words
from server.worker import messages as m
from tests.labs import until


@pytest.fixture
def receiver(monkeypatch):
    """Takes what is sent to `url(path)` while it is `up`."""
    monkeypatch.setattr("server.alerts.delivery.RETRY_S", (0.05,))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    inbox = SimpleNamespace(up=True, refused=0, got=queue.Queue())

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, up = self.rfile.read(int(self.headers.get("Content-Length", 0))), inbox.up
            inbox.refused += not up
            if up:
                inbox.got.put((self.path, json.loads(body or "{}")))
            self.send_response(200 if up else 503)
            self.end_headers()

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        inbox.url = lambda path, scheme="json": f"{scheme}://127.0.0.1:{server.server_port}/{path}"
        inbox.next = lambda: inbox.got.get(timeout=30)
        yield inbox
        server.shutdown()


def kill_worker(lab, rig):
    lab.lab._host._children[rig]._place[0].kill()


def kinds(person, path):
    return [each["kind"] for each in reversed(person.ok("GET", path)["items"])]


def test_a_night_of_faults_is_in_the_log_and_is_one_message_of_each_kind(make_lab, receiver):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        urls = [f"json://127.0.0.1:{deaf.getsockname()[1]}/", receiver.url("all")]
        lab = make_lab(f"[alerts]\nurls = {json.dumps(urls)}")
        ada, ben = lab.person("ada"), lab.person("ben")
        session = ada.record("pattern", resume=True, name="secret")
        ben.ok("POST", "/rigs/pattern/lease")
        for times in (1, 2):
            kill_worker(lab, "pattern")
            until(lambda: kinds(ada, "/rigs/pattern/log").count("resumed") == times)  # noqa: B023
        ada.ok("POST", f"/sessions/{session['id']}/stop")
        ada.ok("DELETE", "/rigs/pattern/lease")

        text = ""
        while "ben's turn" not in text:
            text += receiver.next()[1]["message"]
    assert (text.count("was interrupted"), text.count("has resumed")) == (1, 1)
    assert [(each["kind"], each["count"]) for each in ada.ok("GET", "/alerts")["items"]] == [
        ("resumed", 2),
        ("interrupted", 2),
    ]
    assert kinds(ben, "/alerts") == ["turn"]
    assert kinds(ben, "/rigs/pattern/log") == [
        *("taken", "started", "recording", "interrupted", "resumed", "interrupted", "resumed"),
        *("recorded", "left", "taken"),
    ]
    assert session["id"] in ada.get("/rigs/pattern/log").text
    assert session["id"] not in ben.get("/rigs/pattern/log").text
    assert ada.ok("GET", "/alerts")["unread"] == 2
    ada.ok("POST", "/alerts/read")
    assert ada.ok("GET", "/alerts")["unread"] == 0


def test_alerts_outlast_a_dead_receiver_and_a_restart_and_need_no_database(make_lab, receiver):
    lab = make_lab(f'[alerts]\nurls = ["{receiver.url("all")}"]')
    root, receiver.up = lab.person("root", "admin"), False
    for message in ("first", "a repeat"):
        lab.lab.alerts.add("offline", message, rig_id="fm", user_id=None)
    until(lambda: root.ok("GET", "/alerts/settings")["failing"] == {"urls.0": 1})
    lab.restart()
    receiver.up = True
    assert receiver.next()[1]["title"] == "implantlab, fm: offline"
    until(lambda: root.ok("GET", "/alerts")["items"][0]["undelivered"] == 0)

    with closing(sqlite3.connect(lab.data_dir / "lab.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        assert not lab.lab.alerts.add("offline", "a repeat after the restart", rig_id="fm", user_id=None)
        lab.skip(QUIET_S)
        lab.lab.alerts.add("offline", "much later", rig_id="fm", user_id=None)
        assert receiver.next()[1]["message"].endswith("much later")


def test_members_choose_among_the_admins_addresses_and_never_see_their_urls(make_lab, receiver):
    table = f'heartbeat_url = "{receiver.url("beat", "http")}"\naddresses.chat = "{receiver.url("t0ken")}"'
    lab = make_lab(f"[alerts]\n{table}")
    assert receiver.next()[0] == "/beat"
    ada, ben = lab.person("ada"), lab.person("ben")
    assert (
        "lab.toml"
        in ada.refused(422, "PUT", "/alerts/settings", {"addresses": [receiver.url("own")]})["detail"]
    )
    assert (
        "no mail server" in ada.refused(422, "PUT", "/alerts/settings", {"mail": "ada@example.org"})["detail"]
    )
    ada.refused(422, "PUT", "/alerts/settings", {"mail": "ada@example.org&smtp=elsewhere"})
    chosen = ada.ok("PUT", "/alerts/settings", {"addresses": ["chat"], "muted": ["turn"]})
    assert chosen["offered"] == ["chat"]
    assert "t0ken" not in json.dumps(chosen)

    lab.lab.alerts.add("turn", "muted", rig_id="fm", user_id=lab.lab.accounts.get("ada").id)
    ben.ok("POST", "/alerts/test")
    ada.ok("POST", "/alerts/test")
    path, sent = receiver.next()
    assert (path, sent["title"]) == ("/t0ken", "implantlab: test")
    assert "ada asked" in sent["message"]


def test_mail_goes_to_the_members_address_alone():
    from apprise import Apprise

    options = AlertOptions(mail="mailtos://lab:secret@example.org?smtp=mail.example.org&from=lab@example.org")
    (service,) = Apprise(options.mail_to("ada.l+rats@example.net"))
    assert [address for _, address in service.targets] == ["ada.l+rats@example.net"]


@pytest.mark.parametrize(
    "table", ['urls = ["nonsense://s3cret"]', 'mail = "json://s3cret"', 'url = "s3cret"']
)
def test_a_wrong_address_stops_the_start_and_is_not_repeated(tmp_path, table):
    (file := tmp_path / "lab.toml").write_text(f"[alerts]\n{table}")
    with pytest.raises(Invalid, match="alerts") as refusal:
        read_lab_file(file)
    assert "s3cret" not in str(refusal.value).replace(str(tmp_path), "")


def test_loss_clipping_a_low_quota_and_a_long_outage_are_told_of(lab, ada, root):
    ada.take("multimodal", link={"mode": "wireless", "separation_mm": 90})
    session = ada.ok("POST", "/sessions", {"rig": "multimodal", "resume": True})
    ada.reach(session, 0.3)
    controller, monitor = lab.lab.controllers["multimodal"], lab.lab.monitor
    for share in (0.04, 0.5):
        part = m.Share(share=share, stream="potential", what="x")
        controller.tell(
            m.Progress(session=session["id"], duration_s=1, size_bytes=1, lost=part, clipped=part)
        )
    root.ok("PATCH", "/users/ada", {"quota_bytes": 5_000_000})
    monitor.check_space()
    told = {each["kind"]: each["message"] for each in ada.ok("GET", "/alerts")["items"]}
    assert told["clipping"].startswith("50%")
    assert "were lost" in told["link_loss"]
    assert "minutes more" in told["low_quota"]

    lab.lab._host._closed = True  # No worker starts again.
    kill_worker(lab, "multimodal")
    until(lambda: ada.ok("GET", "/rigs/multimodal")["session"]["interrupted"])
    lab.skip(2 * 86_400)
    monitor.check_outages()
    assert "has not resumed after 48.0 hours" in ada.ok("GET", "/alerts")["items"][0]["message"]


def test_a_day_is_summed_up_in_the_labs_zone_across_a_change_of_summer_time(tmp_path):
    zone, rate_hz = ZoneInfo("Europe/Zurich"), 1.0
    began = datetime(2027, 3, 27, 22, tzinfo=zone).astimezone(UTC)
    segment = Segment(
        0, Stream("potential", rate_hz, (Channel("quiet", "V", 1e-6), Channel("loud", "V", 1e-5)))
    )
    counts = np.random.default_rng(0).normal(500, 40, (26 * 3600, 2)).astype(np.int16)
    counts[::50] = 30_000
    writer = RecordingWriter(tmp_path, RecordingInfo("rig", "model", False, began), segments=[segment])
    writer.write(Block(segment, 0, counts[:6600]))
    writer.write(Gap(segment, 6600, 1800, "rig crashed"))
    writer.write(Block(segment, 8400, counts[8400:]))
    writer.write(Event(9000, "fit", "rule", data={"detected": "seizure", "held_back": 2}))
    writer.close("complete")

    first, last = began.date(), began.date() + timedelta(days=5)
    days = sum_up([(tmp_path, 0.0)], zone.key, first, last, lambda _: None)
    assert [(str(day.date), day.recorded_s, day.lost_s) for day in days] == [
        ("2027-03-27", 6600, {"rig crashed": 600}),
        ("2027-03-28", 23 * 3600 - 1200, {"rig crashed": 1200}),
        ("2027-03-29", 3600, {}),
    ]
    assert [np.median(each) for each in days[1].noise.values()] == pytest.approx([40e-6, 400e-6], rel=0.06)
    assert "22.7 hours were recorded. Lost: 20 minutes (rig crashed)." in in_words(days[1])
    assert [dict(day.detections) for day in days] == [{}, {"fit": 3}, {}]


def test_the_day_is_told_of_once_after_midnight(lab, ada):
    body = {"rig": "pattern", "every_s": 60}
    times = [datetime.fromtimestamp(lab.now() + s, UTC).isoformat() for s in (1, 2)]
    ada.ok("POST", "/schedules", body | {"start": times[0], "until": times[1], "duration_s": 1})
    ada.ended(until(lambda: ada.ok("GET", "/sessions")["items"])[0])
    lab.skip(lab.lab.days.midnight(lab.lab.days.today() + timedelta(days=1)) - lab.now() + 120)
    for _ in range(2):
        lab.lab.monitor.sum_up_yesterday()
        lab.restart()
    (alert,) = ada.ok("GET", "/alerts", kind="summary")["items"]
    assert (alert["count"], "were recorded. Lost: nothing. Noise on potential" in alert["message"]) == (
        1,
        True,
    )
    assert [day["sessions"] for day in ada.ok("GET", "/rigs/pattern/days")] == [1]
    assert lab.person("ben").ok("GET", "/rigs/pattern/days") == []


def test_what_piled_up_is_sent_in_parts_that_the_service_takes(receiver, monkeypatch):
    """Discord refuses over 2,000 characters, so twenty alerts in one message would block it for good."""
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.body_maxlen", 2000)
    assert send(receiver.url("chat"), "title", body := "\n\n".join(["word " * 30 + "end"] * 20))
    parts = [receiver.next()[1]["message"] for _ in range(receiver.got.qsize())]
    assert max(map(len, parts)) <= 2000
    assert "".join("".join(parts).split()) == "".join(body.split())


class MailServer(StreamRequestHandler):
    """It knows no mailbox at example.com."""

    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                self.server.got.put(message_from_bytes(b"".join(iter(self.rfile.readline, b".\r\n"))))
            self.wfile.write(b"550 unknown\r\n" if b"@example.com" in line else b"250 ok\r\n")


def test_mail_arrives_and_a_mistyped_address_is_given_up_once_it_is_put_right(make_lab, receiver):
    with ThreadingTCPServer(("127.0.0.1", 0), MailServer) as server:
        server.got, server.daemon_threads = queue.Queue(), True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        url = f"mailto://127.0.0.1:{server.server_address[1]}?from=lab@example.org&mode=insecure"
        lab = make_lab(f'[alerts]\nmail = "{url}"')
        ada = lab.person("ada")
        ada.ok("PUT", "/alerts/settings", {"mail": "ada@example.com"})
        ada.ok("POST", "/alerts/test")
        until(lambda: lab.lab.alerts.failing() == {"ada@example.com": 1})
        ada.ok("PUT", "/alerts/settings", {"mail": "ada@example.org"})
        lab.skip(60)
        ada.ok("POST", "/alerts/test")
        mail = server.got.get(timeout=30)
        assert (mail["To"], mail["Subject"]) == ("ada@example.org", "implantlab: test")
        until(lambda: not lab.lab.alerts.failing(), 10)
        server.shutdown()
