"""Electrodes' impedances, kept with the subject that was on the rig when they were measured."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import select

from server.context import Caller, Context, find, page
from server.db import Tx
from server.db.models import Impedance, RigSetup, Session, Subject
from server.rigs.controller import Controllers
from server.worker import messages as m


@dataclass
class _Asked:
    user_id: int | None
    subject_id: str | None = None


class Impedances:
    def __init__(self, context: Context, controllers: Controllers) -> None:
        self._context, self._controllers = context, controllers
        self._asked: dict[str, _Asked] = {}
        controllers.subscribe(m.MeasuringBegun, self._begin)
        controllers.subscribe(m.Measured, self._keep)

    def search(
        self, caller: Caller, *, subject_id: str | None, rig_id: str | None, offset: int, limit: int
    ) -> tuple[Sequence[Impedance], int]:
        """A subject's, whoever measured them, or else the caller's own. The newest come first."""
        query = select(Impedance).order_by(Impedance.created_at.desc(), Impedance.id)
        with self._context.db.read() as tx:
            if subject_id is None:
                query = query.where(Impedance.user_id == caller.id)
            else:
                query = query.where(Impedance.subject_id == find(tx, Subject, subject_id, caller).id)
            query = query if rig_id is None else query.where(Impedance.rig == rig_id)
            return page(tx, query, offset=offset, limit=limit)

    def _begin(self, rig_id: str, _news: m.MeasuringBegun) -> None:
        """The subject is looked up now, since the rig may have changed hands when the result comes."""
        wanted = self._controllers[rig_id].state.wanted
        user_id = wanted.holder.user_id if wanted.holder else None
        session_id = wanted.session.id if wanted.session else None
        asked = self._asked[rig_id] = _Asked(user_id)

        def look_up(tx: Tx) -> None:
            asked.subject_id = None if user_id is None else _subject_on(tx, rig_id, user_id, session_id)

        self._context.db.later(look_up)

    def _keep(self, rig_id: str, news: m.Measured) -> None:
        asked, at = self._asked.get(rig_id), self._context.clock()
        if news.problem or asked is None or asked.user_id is None:
            return
        fields = news.model_dump(include={"frequency_hz", "simulated", "channels"})

        def write(tx: Tx) -> None:
            subject_id = asked.subject_id if asked.subject_id and tx.get(Subject, asked.subject_id) else None
            tx.add(
                Impedance(user_id=asked.user_id, rig=rig_id, subject_id=subject_id, created_at=at, **fields)
            )

        self._context.db.later(write)


def _subject_on(tx: Tx, rig_id: str, user_id: int, session_id: str | None) -> str | None:
    """That of the session under way, or else the one that the holder has put on the rig."""
    if session_id is not None and (session := tx.get(Session, session_id)) is not None:
        return session.subject_id
    own = select(Subject).join(RigSetup, RigSetup.subject_id == Subject.id)
    subject = tx.scalar(own.where(RigSetup.user_id == user_id, RigSetup.rig_id == rig_id))
    return subject.id if subject else None
