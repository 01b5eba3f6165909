"""Sign-ins under way. They are in the database, so that any server can finish one, and only once."""

import secrets
from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, select

from server.accounts.throttle import Throttle
from server.accounts.tokens import digest, new_secret
from server.context import Context
from server.db import Tx
from server.db.models import SignInAttempt
from server.errors import BadRequest

LIFE_S = 15 * 60
_MOST = 20_000


@dataclass(frozen=True)
class Departure:
    """Where to send the browser, and the `secret` that it keeps in a cookie until it is back."""

    url: str
    state: str
    secret: str


class Attempts:
    def __init__(self, context: Context) -> None:
        self._context = context
        # The burst is a lecture hall behind one router.
        rule = "Too many sign-ins have been started from your address."
        self._rate = Throttle(burst=500, per_s=2, rule=rule, clock=context.clock)

    def admit(self, address: str) -> None:
        self._rate.take(address)

    def begin(self, kind: str, **details: Any) -> tuple[str, str, str]:
        """The state, the nonce and the browser's secret."""
        (state, key), (secret, browser), nonce = new_secret(), new_secret(), secrets.token_urlsafe(32)
        now, ends = self._context.clock(), SignInAttempt.expires_at
        with self._context.db.write() as tx:
            surplus = tx.scalar(select(ends).order_by(ends.desc()).offset(_MOST).limit(1))
            tx.execute(delete(SignInAttempt).where(ends <= max(now, surplus or 0)))
            details |= {"nonce": nonce}
            tx.add(
                SignInAttempt(id=key, kind=kind, browser=browser, details=details, expires_at=now + LIFE_S)
            )
        return state, nonce, secret

    def find(self, tx: Tx, kind: str, state: str) -> SignInAttempt:
        attempt = tx.get(SignInAttempt, digest(state))
        if attempt is None or attempt.kind != kind or attempt.expires_at <= self._context.clock():
            raise BadRequest(
                f"This sign-in is unknown, has been used, or is over {LIFE_S // 60} minutes old. Start again."
            )
        return attempt

    def find_own(self, tx: Tx, kind: str, state: str, secret: str) -> SignInAttempt:
        """Otherwise a link that someone sends you could sign you in as them."""
        attempt = self.find(tx, kind, state)
        if not secrets.compare_digest(attempt.browser, digest(secret)):
            raise BadRequest(
                "This sign-in was started in another browser, or cookies are blocked. "
                "Allow the lab's cookies, and start again."
            )
        return attempt
