"""Lists are read in parts, through indexes. Each has to give what reading the whole table would."""

import random
from datetime import UTC, datetime
from itertools import combinations

from sqlalchemy import select, update

from benchmarks.harness.population import key, populate
from server.context import Caller
from server.db.models import AuditEntry, Session
from server.sessions.catalogue import Search


def test_long_lists_give_what_a_reading_of_every_row_gives(lab, root, ada):
    populate(lab.lab.config, 5, sessions_each=60)
    with lab.lab.context.db.write() as tx:
        tx.execute(update(Session).where(Session.id < "2").values(created_at=1e9, rig_id=None))
        tx.execute(update(Session).where(Session.id > "d").values(state="failed", shared=True))
        tx.execute(update(Session).where(Session.id.endswith("0")).values(deleted_at=1e9))
    notes = random.Random(0).randbytes(9000).hex()
    assert root.ok("PATCH", f"/sessions/{key('session', 7)}", {"notes": f"{notes} 100%"})["notes"]
    with lab.lab.context.db.read() as tx:
        rows = sorted(tx.scalars(select(Session)), key=lambda row: (-row.created_at, row.id))
        entries = tx.scalars(select(AuditEntry).order_by(AuditEntry.id.desc())).all()

    since = rows[200].created_at
    filters = {
        "text": ("STUDY theta", lambda row: "theta" in row.search_text),
        "tag": ("coil", lambda row: row.tags == ["coil"]),
        "rig": ("fm", lambda row: row.rig_id == "fm"),
        "state": ("failed", lambda row: row.state == "failed"),
        "owner": ("User3", lambda row: row.user_id == 3),
        "subject_id": (key("subject", 2), lambda row: row.subject_id == key("subject", 2)),
        "since": (since, lambda row: row.created_at >= since),
    }
    for caller in (Caller(1, "root", "admin"), Caller(2, "ada", "member")):
        seen = [r for r in rows if caller.admin or r.user_id == 2 or (r.shared and not r.deleted_at)]
        for names in (chosen for count in range(3) for chosen in combinations(filters, count)):
            for binned, offset in ((False, 1), (True, 0), (False, 50))[: 3 - len(names)]:
                wanted = [
                    r.id
                    for r in seen
                    if all(filters[name][1](r) for name in names) and bool(r.deleted_at) == binned
                ]
                search = Search(binned=binned, **{name: filters[name][0] for name in names})
                found, total = lab.lab.sessions.search(caller, search, offset=offset, limit=7)
                assert ([r.id for r in found], total) == (wanted[offset : offset + 7], len(wanted)), search
    assert [each["id"] for each in root.ok("GET", "/sessions", q="0%")["items"]] == [key("session", 7)]
    assert root.ok("GET", "/sessions", owner="nobody")["total"] == 0
    until = datetime.fromtimestamp(1e9 + 1, UTC).isoformat()
    tied = [row.id for row in rows if row.created_at == 1e9 and not row.deleted_at]
    assert [each["id"] for each in root.ok("GET", "/sessions", until=until, offset=3)["items"]] == tied[3:]

    for query in (
        {},
        {"action": "lease"},
        {"action": "s", "user": "user3"},
        {"target": "fm"},
        {"action": "%"},
    ):
        wanted = [
            each.id
            for each in entries
            if each.action.startswith(query.get("action", ""))
            and (each.user, each.target) == (query.get("user", each.user), query.get("target", each.target))
        ]
        page = root.ok("GET", "/audit", offset=5, limit=9, **query)
        assert ([each["id"] for each in page["items"]], page["total"]) == (wanted[5:14], len(wanted))
    assert [root.ok("GET", "/runs", offset=offset)["total"] for offset in (0, 45, 50, 99)] == [50] * 4

    used = {each["name"]: each["used_bytes"] for each in root.ok("GET", "/users")}
    assert used["ada"] == used["user4"] == ada.ok("GET", "/me")["used_bytes"] == 60 * 1_200_000 + 3 * 10**6
    assert [each["name"] for each in root.ok("GET", "/users", q="SER", limit=2)] == ["user3", "user4"]

    def owners(person, **query):
        return [rig["owner"] for rig in person.ok("GET", "/rigs", **query) if rig["owner"]]

    ada.take(key("rig", 1))
    assert owners(root) == ["root", "ada", "user3", "user4", "user5"]
    assert owners(root, others=2) == ["root", "ada", "user5"]
    assert owners(ada) == owners(ada, others=0) == ["ada"]
