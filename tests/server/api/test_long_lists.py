"""Lists are read in parts, through indexes. Each has to give what reading the whole table would."""

import random
from collections import Counter
from datetime import UTC, datetime
from itertools import combinations

from sqlalchemy import insert, select, update

from benchmarks.harness.population import key, populate
from server.context import Caller
from server.db.models import AuditEntry, Candidate, Detection, Preset, Session, Subject, Verdict
from server.review.verdicts import events_of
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
                if names in ((), ("text",), ("tag",)) and not binned:
                    for most in (3, 40, 999):
                        some = lab.lab.sessions.search(caller, search, offset=offset, limit=7, count_to=most)
                        assert ([r.id for r in some[0]], some[1]) == ([r.id for r in found], min(total, most))
    assert root.ok("GET", "/sessions", q="study", count_to=60)["total"] == 60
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

    with lab.lab.context.db.write() as tx:
        tx.execute(update(Session).where(Session.user_id == 4).values(size_bytes=10**9))
    largest = sorted(root.ok("GET", "/users"), key=lambda each: -each["used_bytes"])
    usage = root.ok("GET", "/usage", limit=2)
    assert usage["items"] == [
        {name: each[name] for name in ("name", "used_bytes", "quota_bytes")} for each in largest[:2]
    ]
    assert (largest[0]["name"], usage["total"]) == ("user4", 5)
    assert usage["used_bytes"] == sum(each["used_bytes"] for each in largest)

    with lab.lab.context.db.write() as tx:
        for table in (Preset, Subject):
            tx.execute(update(table).values(shared=table.user_id == 3))
        tx.execute(update(Preset).where(Preset.user_id == 5).values(model="winer7"))
    for person, others, presets, subjects in (
        (root, {}, "ada root user3 user4", "ada root user3 user4 user5"),
        (root, {"others": 1}, "root user3 user4", "root user3 user5"),
        (root, {"others": 0}, "root user3", "root user3"),
        (ada, {"others": 9}, "ada user3", "ada user3"),
    ):
        found = (
            person.ok("GET", "/presets", rig="fm", **others),
            person.ok("GET", "/subjects", **others)["items"],
        )
        assert [" ".join(sorted(each["owner"] for each in rows)) for rows in found] == [presets, subjects]

    def owners(person, **query):
        return [rig["owner"] for rig in person.ok("GET", "/rigs", **query) if rig["owner"]]

    ada.take(key("rig", 1))
    assert owners(root) == ["root", "ada", "user3", "user4", "user5"]
    assert owners(root, others=2) == ["root", "ada", "user5"]
    assert owners(ada) == owners(ada, others=0) == ["ada"]

    check_the_review_list(lab, root, ada)


def check_the_review_list(lab, root, ada):
    """Twelve detections share two sessions, whose verdicts are of every sort."""
    pick = random.Random(0).choice
    with lab.lab.context.db.write() as tx:
        detections = tx.scalars(select(Detection).order_by(Detection.created_at.desc())).all()
        sessions = tx.scalars(select(Session.id).where(Session.deleted_at.is_(None)).limit(2)).all()
        for each in (some := detections[:12]):
            each.session_id, each.kind = pick(sessions), pick(["seizures", "spikes"])
        choices = {
            "channel": ["ch0", "ch1"],
            "label": ["spike", "artifact"],
            "time_s": [0],
            "duration_s": [1],
        }
        choices["detection_id"] = [each.id for each in some]
        judged = {"session_id": sessions, "kind": ["seizures", "spikes"], "stream": ["potential", "other"]}
        judged |= {
            "verdict": ["accepted", "rejected", None],
            "added": [False],
            "reviewed_by": ["ada"],
            "event_id": ["e"],
        }
        judged |= {name: [0] for name in ("found_time_s", "found_duration_s", "reviewed_at")}
        for table, own in ((Verdict, judged), (Candidate, {"verdict_id": [None, *map(str, range(9))]})):
            rows = [
                {name: pick(each) for name, each in (choices | own).items()} | {"id": str(n)}
                for n in range(200)
            ]
            tx.execute(insert(table.__table__), rows)
    with lab.lab.context.db.read() as tx:
        detections = tx.scalars(select(Detection).order_by(Detection.created_at.desc())).all()
        kept = [each for each in detections if not each.session.deleted_at]
        page = root.ok("GET", "/detections", offset=1, limit=12)
        assert ([each["id"] for each in page["items"]], page["total"]) == (
            [d.id for d in kept[1:13]],
            len(kept),
        )
        for item, detection in zip(page["items"], kept[1:], strict=False):
            events = tx.execute(select(events_of(detection)))
            sorts = (
                "artifacts" if each.label == "artifact" else each.verdict or "unreviewed" for each in events
            )
            assert Counter(item["counts"]) == Counter(sorts)
    seen = [each.id for each in kept if each.session.shared or each.session.user_id == 2]
    assert [each["id"] for each in ada.ok("GET", "/detections")["items"]] == seen
