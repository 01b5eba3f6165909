"""A request to make a rig safe takes effect even if the database, or a free thread, does not come for it."""

import asyncio
import re
from collections.abc import Callable
from functools import partial

from starlette.requests import HTTPConnection

from server.api import PREFIX
from server.context import Caller
from server.lab import Lab
from server.rigs.state import StopRig
from server.scheduling.turns import ending

HOLDER = "holder"
"""In a request's scope: the lease that held the rig when the request came."""
_GRACE_S = 0.3
_ROUTES = re.compile(
    rf"POST {PREFIX}/(?:rigs/([^/]+)/(stop|evict)|runs/([^/]+)/(cancel))|DELETE {PREFIX}/rigs/([^/]+)/(lease)"
)


def makes_safe(method: str, path: str) -> bool:
    return _ROUTES.fullmatch(f"{method} {path}") is not None


def stand_by(lab: Lab, connection: HTTPConnection, secret: str) -> asyncio.TimerHandle | None:
    """Soon do the part of such a request that needs only memory. Cancel that once the request is answered."""
    found = _ROUTES.fullmatch(f"{connection.scope['method']} {connection.scope['path']}")
    if found is None or (caller := lab.tokens.recent(secret)) is None:
        return None
    if caller.read_only or caller.role == "viewer":
        return None
    target, verb = filter(None, found.groups())
    action = _action(lab, connection, caller, target, verb)
    return action and asyncio.get_running_loop().call_later(_GRACE_S, action)


def _action(
    lab: Lab, connection: HTTPConnection, caller: Caller, target: str, verb: str
) -> Callable[[], object] | None:
    """Each names the present lease, so that it can never touch a later one."""
    held = (
        lease
        for lease in lab.turns.holders()
        if target == (lease.run_id if verb == "cancel" else lease.rig_id)
    )
    if (lease := next(held, None)) is None:
        return None
    tell, own = lab.controllers[lease.rig_id].tell, lease.user_id == caller.id
    query = connection.query_params
    if verb == "evict" and caller.admin:
        connection.scope[HOLDER] = lease.id
        return partial(tell, ending(lease.id, "evicted", caller.name))
    if verb == "cancel" and (own or caller.admin):
        return partial(tell, lab.execution.cancellation(lease.id, caller))
    if verb == "stop" and own and lease.run_id is None:
        return partial(tell, StopRig(lease.id, epoch=lab.controllers[lease.rig_id].state.wanted.epoch))
    if verb == "lease" and own and lease.run_id is None and query.get("lease", lease.id) == lease.id:
        return partial(lab.leases.let_go, caller, lease, query.get("taker"))
    return None
