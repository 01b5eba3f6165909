"""The dashboard's pages with 100,000 sessions and 1,000 accounts, beside a lab with a tenth of each."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness.lab import Account, Lab, serve
from benchmarks.harness.population import RARE_WORD, SESSIONS_EACH, key, populate
from benchmarks.harness.processes import cpu_s
from benchmarks.harness.report import Failed, Plan, Row, at_most, figure
from server.config import Config

MOST_SLOWDOWN = 2
_RIGS = "/rigs?others=24"


def _week(weeks_ago: int) -> str:
    end = datetime.now(UTC) - timedelta(weeks=weeks_ago)
    return f"start={end - timedelta(weeks=1):%Y-%m-%dT%H:%MZ}&end={end:%Y-%m-%dT%H:%MZ}"


def _calendar(weeks_ago: int) -> list[str]:
    return [f"/bookings?{_week(weeks_ago)}", "/bookings/under-way", "/schedules?limit=20", _RIGS]


# What each page asks for when it opens. A search or a change of page asks only for its list again.
PAGES = {
    "every page's frame": ["/lab", "/me", "/alerts?limit=1"],
    "Lab": [_RIGS, "/sessions?limit=5"],
    "a rig": ["/rigs/fm", "/rigs/fm/setup", "/impedances?rig=fm&limit=1", "/subjects?others=24&limit=1000"],
    "a rig's presets": ["/presets?rig=fm&others=24"],
    "Sessions": ["/sessions", _RIGS],
    "Sessions, third page": ["/sessions?offset=100"],
    "Sessions of a rig": ["/sessions?rig=winer7"],
    "Sessions of an owner": ["/sessions?owner=user2"],
    "Sessions of a week": ["/sessions?" + _week(1).replace("start", "since").replace("end", "until")],
    "Sessions that were interrupted": ["/sessions?state=interrupted"],
    "Sessions with a tag": ["/sessions?tag=theta&count_to=1000"],
    "search for a common word": ["/sessions?q=seizure&count_to=1000"],
    "search for a rare word": [f"/sessions?q={RARE_WORD}&count_to=1000"],
    "the bin": ["/sessions?bin=true"],
    "calendar, this week": _calendar(0),
    "calendar, a week long past": _calendar(10),
    "Subjects": ["/subjects?limit=100"],
    "a subject": [f"/subjects/{key('subject', 1)}", f"/sessions?subject_id={key('subject', 1)}&limit=1000"],
    "Review": ["/detections?limit=100"],
    "Uploads": ["/files"],
    "Protocols": ["/runs", "/protocols/stored", _RIGS, "/bookings?mine=true"],
    "Alerts": ["/alerts?limit=50", "/alerts/settings"],
    "Courses": ["/courses"],
}
ADMINS_PAGES = {
    "Accounts": ["/users?limit=50", "/invitations"],
    "Disk": ["/lab", "/usage"],
    "Audit log": ["/audit?limit=50"],
    "Audit log of an account": ["/audit?limit=50&user=user2"],
    "Audit log of an action": ["/audit?limit=50&action=lease"],
}


class Served(NamedTuple):
    lab: Lab
    people: dict[str, Account]


def prepare(folder: Path, accounts: int) -> dict[str, str]:
    """Makes the lab, and gives the `Authorization` header of each role."""
    with serve(folder) as lab:
        people = {"admin": (admin := lab.set_up()), "member": lab.invite(admin, "user2")}
    populate(Config(data_dir=lab.data_dir, database_url=None), accounts)
    return {role: person.headers["Authorization"] for role, person in people.items()}


def start(stack: ExitStack, folder: Path, keys: dict[str, str]) -> Served:
    lab = stack.enter_context(serve(folder, compress=True, requests_per_s=10_000))
    people = {role: lab.stranger() for role in keys}
    for role, person in people.items():
        person.headers["Authorization"] = keys[role]
    return Served(lab, people)


def _page_ms(person: Account, routes: Sequence[str]) -> float:
    started = time.perf_counter()
    for route in routes:
        if not (reply := person.get(route)).is_success:
            raise Failed(f"GET {route} gave {reply.status_code}: {reply.text}")
    return 1000 * (time.perf_counter() - started)


def compare(labs: Sequence[Served], repeats: int) -> Iterator[Row]:
    """Each time is the best of several, taken in turn from the two labs."""
    for role, pages in (("member", PAGES), ("admin", PAGES | ADMINS_PAGES)):
        for name, routes in pages.items():
            times = [[_page_ms(each.people[role], routes) for each in labs] for _ in range(repeats)]
            yield _slowdown(f"{role}: {name}", *map(min, zip(*times, strict=True)), unit="ms")


def _slowdown(what: str, small: float, large: float, *, unit: str) -> Row:
    row = at_most(what, [large / small], MOST_SLOWDOWN, "×")
    return Row(what, f"{figure(small)} to {figure(large)} {unit}: {row.measured}", row.target, row.met)


def _check(served: Served, accounts: int) -> None:
    def total(**query: Any) -> int:
        return int(served.people["admin"].call("GET", "/sessions", **query)["total"])

    if (total() + total(bin=True), total(q=RARE_WORD) + total(q=RARE_WORD, bin=True)) != (
        accounts * SESSIONS_EACH,
        5,
    ):
        raise Failed("The lab does not list the sessions that it was given.")


def run(plan: Plan) -> Iterator[Row]:
    sizes = plan.size((100, 1000), (10, 100))
    folders = [plan.folder / str(accounts) for accounts in sizes]
    keys = list(map(prepare, folders, sizes))
    with ExitStack() as stack:
        labs = [start(stack, *each) for each in zip(folders, keys, strict=True)]
        yield _slowdown("start", *(each.lab.answered_after_s for each in labs), unit="s")
        before_s, rest_s = [cpu_s([each.lab.process]) for each in labs], plan.size(11, 2)
        time.sleep(rest_s)  # The slowest of the periodic tasks comes every 10 s.
        used_s = (max(cpu_s([each.lab.process]) - at, 0.01) for each, at in zip(labs, before_s, strict=True))
        yield _slowdown("at rest", *(100 * each / rest_s for each in used_s), unit="% of a core")
        for served, accounts in zip(labs, sizes, strict=True):
            _check(served, accounts)
        yield from compare(labs, plan.size(5, 2))
