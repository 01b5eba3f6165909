"""Alerts: grouping them, keeping them, and choosing where each goes.

They are raised and sent from memory, so that a full disk or a locked database can itself be told of.
"""

import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

from sqlalchemy import delete, func, or_, select, true

from server.alert_options import AlertOptions
from server.alerts.delivery import Message, Outbox
from server.background import Background
from server.context import Caller, Context, page
from server.db.models import Alert, AlertChoice, CourseRig, User, new_id
from server.errors import Invalid

Kind = Literal[
    "interrupted",
    "resumed",
    "cut_off",
    "silent",
    "offline",
    "link_loss",
    "clipping",
    "low_disk",
    "low_quota",
    "run_ended",
    "missed",
    "rule",
    "disarmed",
    "turn",
    "summary",
    "marks",
    "test",
]
KINDS: tuple[str, ...] = get_args(Kind)
QUIET_S = 15 * 60
"""A repeat within this long of the last is counted, and not sent."""
REMIND_S = 6 * 3600
"""One that never lets up is sent again after this long."""
OWED_DAYS = 7
KEPT_DAYS = 400
_COLUMNS = [column.name for column in Alert.__table__.columns]

_Group = tuple[str, str | None, int | None, str]


class Alerts:
    """An address is `lab:` and a digest of its URL, `name:` and its name, or `mail:` and a mail address."""

    def __init__(self, context: Context, options: AlertOptions, background: Background) -> None:
        self._context, self.options = context, options
        self._lab_urls = {f"lab:{hashlib.sha256(url.encode()).hexdigest()[:8]}": url for url in options.urls}
        self.outbox = Outbox(background, self._url_of, self._settled)
        self.in_a_course: Callable[[str], bool] = lambda rig_id: False
        """By a rig's id, and without waiting. What happens on such a rig is its student's business alone."""
        self._lock = threading.RLock()
        self._latest: dict[_Group, Alert] = {}
        self._owed: dict[str, Alert] = {}
        self._choices: dict[int, AlertChoice] = {}
        self._admins: set[int] = set()

    def take_charge(self) -> None:
        """Go on with the groups and the deliveries that the last server left."""
        self.review()
        with self._context.db.read() as tx:
            since = Alert.last_at > self._context.clock() - OWED_DAYS * 86_400
            rows = tx.scalars(select(Alert).where(since).order_by(Alert.at)).all()
        self.outbox.clear()
        with self._lock:
            self._latest = {(row.kind, row.rig_id, row.user_id, row.subject): row for row in rows}
            self._owed = {}
            for row in rows:
                self._post(row)

    def review(self) -> None:
        """Read who gets what, and forget the groups that have ended."""
        with self._context.db.read() as tx:
            active = ~User.disabled
            choices = tx.scalars(
                select(AlertChoice).join(User, User.id == AlertChoice.id).where(active)
            ).all()
            self._admins = set(tx.scalars(select(User.id).where(active, User.role == "admin")))
        with self._lock:
            self._choices, now = {choice.id: choice for choice in choices}, self._context.clock()
            self._latest = {key: each for key, each in self._latest.items() if now - each.last_at < QUIET_S}

    def add(
        self, kind: str, message: str, *, rig_id: str | None, user_id: int | None, subject: str = ""
    ) -> bool:
        """It waits for nothing, and is False for a repeat. With no user, the alert is for the admins."""
        assert kind in KINDS, kind
        now, key = self._context.clock(), (kind, rig_id, user_id, subject)
        with self._lock:
            alert = self._latest.get(key)
            if alert is not None and now - alert.last_at < QUIET_S and now - alert.at < REMIND_S:
                alert.last_at, alert.count, alert.message = now, alert.count + 1, message
                self._store(alert)
                return False
            about = {"kind": kind, "rig_id": rig_id, "user_id": user_id, "subject": subject}
            alert = Alert(id=new_id(), at=now, last_at=now, count=1, message=message, **about)
            alert.pending, self._latest[key] = self._addresses(kind, rig_id, user_id), alert
            self._store(alert)
            self._post(alert)
            return True

    def was_raised(self, kind: str, rig_id: str, user_id: int, subject: str) -> bool:
        same = (
            Alert.kind == kind,
            Alert.rig_id == rig_id,
            Alert.user_id == user_id,
            Alert.subject == subject,
        )
        self._context.db.catch_up()
        return bool(self._context.db.rows(select(Alert.id).where(*same).limit(1)))

    def search(
        self, caller: Caller, *, rig: str | None, kinds: Sequence[str], offset: int, limit: int
    ) -> tuple[Sequence[Alert], int, int]:
        """The caller's own, or for an admin all, with the newest first; their number; and those unread."""
        query = select(Alert).where(true() if caller.admin else Alert.user_id == caller.id)
        query = query.where(true() if rig is None else Alert.rig_id == rig)
        query = query.where(Alert.kind.in_(kinds)) if kinds else query
        self._context.db.catch_up()
        unread = query.where(Alert.at > self.choice(caller).read_at)
        classwork = (
            select(CourseRig.id).where(CourseRig.id == Alert.rig_id, Alert.kind != "low_disk").exists()
        )
        the_labs = Alert.kind.not_in(("turn", "test")) & ~classwork
        unread = unread.where(or_(Alert.user_id == caller.id, the_labs))
        with self._context.db.read() as tx:
            count = tx.scalar(select(func.count()).select_from(unread.subquery())) or 0
            return *page(tx, query.order_by(Alert.at.desc(), Alert.id), offset=offset, limit=limit), count

    def choice(self, caller: Caller) -> AlertChoice:
        with self._context.db.read() as tx:
            found = tx.get(AlertChoice, caller.id)
        return found or AlertChoice(id=caller.id, addresses=[], mail=None, muted=[], read_at=0.0)

    def choose(self, caller: Caller, **changes: Any) -> None:
        for name in changes.get("addresses", ()):
            if name not in self.options.addresses:
                known = ", ".join(self.options.addresses) or "none"
                raise Invalid(
                    f"The lab has no address {name!r}. It has: {known}. An admin adds one in lab.toml.",
                    field="addresses",
                    value=name,
                )
        if changes.get("mail") and self.options.mail is None:
            message = "The lab has no mail server. Ask an admin to set mail under [alerts] in lab.toml."
            raise Invalid(message, field="mail")
        choice = self.choice(caller)
        for name, value in changes.items():
            setattr(choice, name, value)
        with self._context.db.write() as tx:
            tx.merge(choice)
        self.review()

    def failing(self) -> dict[str, int]:
        """For the admins: how many alerts wait for each address that does not take them."""
        names = {address: f"urls.{number}" for number, address in enumerate(self._lab_urls)}
        return {names.get(key, key.partition(":")[2]): count for key, count in self.outbox.failing().items()}

    def prune(self) -> None:
        old = delete(Alert).where(Alert.last_at < self._context.clock() - KEPT_DAYS * 86_400)
        self._context.db.later(lambda tx: tx.execute(old))

    def _addresses(self, kind: str, rig_id: str | None, user_id: int | None) -> list[str]:
        classwork = kind != "low_disk" and rig_id is not None and self.in_a_course(rig_id)
        personal = classwork or (kind == "test" and user_id not in self._admins)
        found = [] if personal else list(self._lab_urls)
        for each in {user_id, *(self._admins if user_id is None or kind == "low_disk" else ())}:
            if (choice := self._choices.get(each or 0)) is not None and kind not in choice.muted:
                found += [f"name:{name}" for name in choice.addresses]
                found += [f"mail:{choice.mail}"] if choice.mail else []
        # One URL may stand under two names.
        return list({url: each for each in found if (url := self._url_of(each))}.values())

    def _url_of(self, address: str) -> str | None:
        kind, _, name = address.partition(":")
        if kind == "mail":
            chosen = any(choice.mail == name for choice in self._choices.values())
            return self.options.mail_to(name) if self.options.mail and chosen else None
        return self.options.addresses.get(name) if kind == "name" else self._lab_urls.get(address)

    def _post(self, alert: Alert) -> None:
        if not alert.pending:
            return
        self._owed[alert.id] = alert
        title = f"implantlab{f', {alert.rig_id}' if alert.rig_id else ''}: {alert.kind.replace('_', ' ')}"
        body = f"{self._context.local_time(alert.at)}: {alert.message}"
        if (url := self._context.config.public_url) is not None:
            body += f"\n{url.rstrip('/')}/#/alerts"
        for address in alert.pending:
            self.outbox.put(address, Message(alert.id, title, body))

    def _settled(self, address: str, alert_id: str) -> None:
        with self._lock:
            if (alert := self._owed.get(alert_id)) is not None:
                alert.pending = [each for each in alert.pending if each != address]
                self._store(alert)
                if not alert.pending:
                    del self._owed[alert_id]

    def _store(self, alert: Alert) -> None:
        values = {name: getattr(alert, name) for name in _COLUMNS}
        self._context.db.later(lambda tx: tx.merge(Alert(**values)), key=("alert", alert.id))
