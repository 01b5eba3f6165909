"""What resumes when the database had not taken the last changes before the server ended."""

import sqlite3
from contextlib import closing, contextmanager
from datetime import UTC, datetime

from tests.labs import until


@contextmanager
def never_stored(lab):
    """The lab starts again with the database that it had at the outset, as if that had been locked."""
    assert lab.lab.context.db.catch_up()
    with closing(sqlite3.connect(":memory:")) as copy:
        with closing(sqlite3.connect(lab.data_dir / "lab.db")) as database:
            database.backup(copy)
        yield
        lab.stop()
        with closing(sqlite3.connect(lab.data_dir / "lab.db")) as database:
            copy.backup(database)
    lab.start()


def test_what_was_cancelled_disarmed_or_set_stays_so(make_lab, switches):
    ada = (lab := make_lab(switches.lab_file)).person("ada")
    steps = [{"repeat": {"times": 1000, "steps": [{"action": "drive"}, {"wait_s": 0.1}]}}]
    run = ada.ok("POST", "/runs", {"protocol": {"rig": "bench", "resume": True, "steps": steps}})
    ada.record("pattern", resume=True)
    rules = [{"name": name, "when": {"kind": "level", "above": 0}, "mark": name} for name in "ab"]
    ada.ok("PUT", "/rigs/pattern/rules", {"rules": rules})
    until(lambda: switches.output == "live")

    with never_stored(lab):
        ada.ok("POST", f"/runs/{run['id']}/cancel")
        ada.ok("PUT", "/rigs/pattern/rules", {"rules": rules[1:]})
        ada.ok("PATCH", "/rigs/pattern/settings", {"potential": {"channels": 2}})

    assert lab.lab.controllers["bench"].state.wanted.start is None
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["state"] == "failed")
    assert switches.output == "safe"
    rig = until(lambda: (found := ada.ok("GET", "/rigs/pattern"))["state"] == "recording" and found)
    assert ([rule["name"] for rule in rig["rules"]], len(rig["streams"][0]["channels"])) == (["b"], 2)


def test_nothing_resumes_into_a_booking_that_began_while_the_lab_was_down(lab, ada, ben, monkeypatch):
    start, end = (datetime.fromtimestamp(lab.now() + s, UTC).isoformat() for s in (3600, 7200))
    ben.ok("POST", "/bookings", {"rig": "pattern", "start": start, "end": end})
    session = ada.record("pattern", resume=True)
    lab.stop()
    lab.skip(3610)
    orders = []
    monkeypatch.setattr("server.hosts.local.LocalHost.send", lambda _, rig, order: orders.append(order))
    lab.start()
    assert orders == []
    assert ada.ended(session)["state"] == "interrupted"
