"""When each lease expires, and which of its owner's programs have taken it. None of it needs the database."""

import threading
from dataclasses import dataclass, field

from server.context import Context
from server.db.models import Lease

MAX_TAKERS = 100


@dataclass
class _Renewal:
    expires_at: float
    takers: dict[str, float] = field(default_factory=dict)
    """When each one's own claim expires, or 0 once it has released the lease."""
    unsure_until: float = 0.0
    """A restart forgets the takers, so for one term whoever renews is taken for one."""


class Renewals:
    """A person has one lease on a rig, which their browser and scripts share until the last lets go."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._leases: dict[str, _Renewal] = {}
        self._lock = threading.Lock()
        self._since = 0.0

    def expires_at(self, lease: Lease) -> float:
        with self._lock:
            return self._of(lease).expires_at

    def renew(self, lease: Lease, taker: str | None, *, taking: bool = False) -> None:
        """A command has no `taker`. A page that only keeps up a script's lease does not come to share it."""
        with self._lock:
            renewal, takers = self._of(lease), self._of(lease).takers
            renewal.expires_at = self._term()
            if taker and (taking or takers.get(taker) or self._context.clock() < renewal.unsure_until):
                takers[taker] = renewal.expires_at
            if len(takers) > MAX_TAKERS:
                del takers[min(takers, key=takers.__getitem__)]

    def leave_to_others(self, lease: Lease, taker: str, *, named: bool) -> bool:
        """Take one taker off a lease, if another still has it.

        A caller that has never taken it, and gives no name, means the lease itself.
        """
        with self._lock:
            renewal, now = self._of(lease), self._context.clock()
            others = [at for name, at in renewal.takers.items() if name != taker and at > now]
            if not others or not (named or taker in renewal.takers):
                return False
            renewal.takers[taker] = 0
            return True

    def let_go(self, lease: Lease) -> None:
        with self._lock:
            self._leases[lease.id] = _Renewal(0)

    def forget(self, lease_id: str) -> None:
        with self._lock:
            self._leases.pop(lease_id, None)

    def extend_all(self, *, afresh: bool) -> None:
        """Nobody could renew while no server led, so everybody who had not let go gets a full term."""
        with self._lock:
            if afresh:
                self._leases, self._since = {}, self._context.clock()
            for renewal in self._leases.values():
                renewal.expires_at = renewal.expires_at and max(renewal.expires_at, self._term())

    def _of(self, lease: Lease) -> _Renewal:
        if lease.id not in self._leases:
            unsure_until = self._term() if lease.created_at < self._since else 0.0
            self._leases[lease.id] = _Renewal(
                lease.expires_at and max(lease.expires_at, self._term()), {}, unsure_until
            )
        return self._leases[lease.id]

    def _term(self) -> float:
        return self._context.clock() + self._context.config.lease_s
