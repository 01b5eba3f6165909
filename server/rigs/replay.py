"""Taking an upload off the rigs that replay it, for those who may no longer read it."""

from collections.abc import Callable, Sequence

from sqlalchemy import select, update

from server.context import Context
from server.db.models import Lease, Rig, Upload, User
from server.errors import Problem
from server.rigs.controller import Control
from server.worker import messages as m


class Replaying:
    def __init__(self, context: Context, control: Control) -> None:
        self._context = context
        self._control = control

    def rigs(self, upload_id: str) -> Sequence[tuple[str, User | None]]:
        """Each rig that is set to replay a file, with its holder, or else its owner."""
        with self._context.db.read() as tx:
            held = select(Lease).where(Lease.granted_at.is_not(None), Lease.ended_at.is_(None))
            holders = {lease.rig_id: lease.user for lease in tx.scalars(held)}
            return [
                (rig.id, holders.get(rig.id, rig.user))
                for rig in tx.scalars(select(Rig))
                if upload_id in m.replayed(rig.settings).values()
            ]

    def keep_readable(self, rig_id: str, user: User) -> None:
        """Nobody may record someone's private upload as it replays."""

        def private(upload_id: str) -> bool:
            with self._context.db.read() as tx:
                upload = tx.get(Upload, upload_id)
            return upload is None or not (upload.shared or upload.user_id == user.id or user.role == "admin")

        self.withdraw(rig_id, private)

    def withdraw(self, rig_id: str, unwanted: Callable[[str], bool]) -> None:
        """Put each source that replays such a file back to its default."""
        with self._control.live(rig_id).lock:
            with self._context.db.read() as tx:
                rig = tx.get(Rig, rig_id)
            if rig is None or not (
                groups := [g for g, file in m.replayed(rig.settings).items() if unwanted(file)]
            ):
                return
            rest = {group: value for group, value in rig.settings.items() if group not in groups}
            with self._context.db.write() as tx:
                tx.execute(update(Rig).where(Rig.id == rig_id).values(settings=rest))
                run = select(Lease.id).where(Lease.rig_id == rig_id, Lease.granted_at.is_not(None))
                # A run has settings of its own, and the rig's come back only when it ends.
                in_a_run = tx.scalar(run.where(Lease.ended_at.is_(None), Lease.run_id.is_not(None)))
            if self._control.live(rig_id).running and not in_a_run:
                try:
                    self._control.send(rig_id, m.Configure(settings=rest))
                except Problem:
                    self._control.stop(rig_id)
            self._control.changed(rig_id)
