"""When the sessions under way run out of room. Pure functions."""

import math
from collections.abc import Sequence

from server.storage.claims import OPEN_ENDED_HOLD_S, Claim


def seconds_left(claims: Sequence[Claim], room: float, slack: float) -> dict[str, float]:
    """For each recording session among `claims`, the time until `room` bytes end it; infinite if never.

    Sessions with no set length end first, when all that is left has been promised to the others. But if more
    than about `slack` bytes of that are missing already, something else has taken them. Ending a session
    would then not keep the promise, so all go on until the room is gone.
    """
    sessions = [claim for claim in claims if claim.rig_id is not None]
    promised = sum(claim.left_bytes for claim in claims if claim.under_way and not claim.open_ended)
    open_rate = sum(claim.bytes_per_s for claim in sessions if claim.open_ended)
    if promised and room - promised >= -max(slack, open_rate * OPEN_ENDED_HOLD_S) and room > 0 and open_rate:
        open_s = max(0.0, room - promised) / open_rate
        full_s = _full_after_s([claim for claim in sessions if not claim.open_ended], room)
    else:
        open_s = full_s = _full_after_s(sessions, room)
    return {
        claim.id: open_s if claim.left_s is None else full_s if full_s < claim.left_s else math.inf
        for claim in sessions
    }


def _full_after_s(sessions: Sequence[Claim], room: float) -> float:
    if room < 0:
        return 0.0
    ends = sorted((math.inf if each.left_s is None else each.left_s, each.bytes_per_s) for each in sessions)
    now_s = 0.0
    for at, (end_s, _) in enumerate(ends):
        if not (rate := sum(each for _, each in ends[at:])):
            break
        if room < rate * (end_s - now_s):
            return now_s + room / rate
        room, now_s = room - rate * (end_s - now_s), end_s
    return math.inf
