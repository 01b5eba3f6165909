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
    """When each one's own claim expires."""


class Renewals:
    """A person has one lease on a rig, which their browser and scripts share until the last lets go."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._leases: dict[str, _Renewal] = {}
        self._lock = threading.Lock()

    def expires_at(self, lease: Lease) -> float:
        with self._lock:
            return self._of(lease).expires_at

    def renew(self, lease: Lease, taker: str, *, taking: bool) -> None:
        """Without `taking`, a page that only keeps up a script's lease does not come to share it."""
        with self._lock:
            renewal, now = self._of(lease), self._context.clock()
            renewal.expires_at = now + self._context.config.lease_s
            takers = renewal.takers = {name: at for name, at in renewal.takers.items() if at > now}
            # With none, the lab has been restarted, and whoever renews first is taken for the taker.
            if taker in takers or not takers or (taking and len(takers) < MAX_TAKERS):
                takers[taker] = renewal.expires_at

    def leave_to_others(self, lease: Lease, taker: str) -> bool:
        """Take one taker off a lease, if another still has it."""
        with self._lock:
            renewal = self._of(lease)
            others = [
                at for name, at in renewal.takers.items() if name != taker and at > self._context.clock()
            ]
            if not others or renewal.takers.pop(taker, None) is None:
                return False
            renewal.expires_at = max(others)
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
                self._leases.clear()
            for renewal in self._leases.values():
                renewal.expires_at = renewal.expires_at and max(renewal.expires_at, self._term())

    def _of(self, lease: Lease) -> _Renewal:
        if lease.id not in self._leases:
            self._leases[lease.id] = _Renewal(lease.expires_at and max(lease.expires_at, self._term()))
        return self._leases[lease.id]

    def _term(self) -> float:
        return self._context.clock() + self._context.config.lease_s
