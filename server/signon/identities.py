"""Which account an outside identity opens. Its issuer and subject decide, never a name or mail address."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, select

from server.accounts.tokens import Tokens
from server.accounts.users import Accounts
from server.context import Caller, Context
from server.db import Tx
from server.db.models import Identity, Token, User
from server.errors import Conflict, Forbidden, NotFound


@dataclass(frozen=True)
class Outsider:
    """`kind` is "oidc" or "lti". `label` is what the issuer calls the person, and proves nothing."""

    kind: str
    issuer: str
    subject: str
    label: str


def plain(value: Any, limit: int = 200) -> str:
    """An outside claim as one line of text, or empty if it is no text."""
    words = value.split() if isinstance(value, str) else ()
    return "".join(each for each in " ".join(words) if each.isprintable())[:limit]


def label_in(claims: Mapping[str, Any], *names: str) -> str:
    return next(filter(None, (plain(claims.get(name)) for name in names)), "")


class Identities:
    def __init__(self, context: Context, accounts: Accounts, tokens: Tokens) -> None:
        self._context, self._accounts, self._tokens = context, accounts, tokens

    def find(self, tx: Tx, who: Outsider) -> Identity | None:
        same = (Identity.kind == who.kind, Identity.issuer == who.issuer, Identity.subject == who.subject)
        return tx.scalar(select(Identity).where(*same))

    def make_account(self, tx: Tx, who: Outsider, role: str) -> Identity:
        user = self._accounts.add_named_like(tx, who.label.partition("@")[0], role)
        return self._add(tx, who, user, made_account=True)

    def has_one(self, tx: Tx, user_id: int, who: Outsider) -> bool:
        """Whether the account has an identity from the same issuer."""
        same = (Identity.user_id == user_id, Identity.kind == who.kind, Identity.issuer == who.issuer)
        return tx.scalar(select(Identity.id).where(*same).limit(1)) is not None

    def connect(self, tx: Tx, who: Outsider, token_id: str) -> Identity:
        """To the account of a sign-in that still stands."""
        token = tx.get(Token, token_id)
        if token is None or token.kind != "cookie" or (token.expires_at or 0) <= self._context.clock():
            raise Forbidden("You have been signed out of the lab meanwhile. Sign in, and try again.")
        if (known := self.find(tx, who)) is not None:
            if known.user_id == token.user_id:
                return known
            raise Conflict("That identity already opens another account of this lab. Sign in to that one.")
        if self.has_one(tx, token.user_id, who):
            raise Conflict("Your account is connected to another identity there. Disconnect that one first.")
        self._context.audit(tx, token.owner, "identity.connect", token.owner, issuer=who.issuer)
        return self._add(tx, who, token.user, made_account=False)

    def set_role(self, tx: Tx, identity: Identity, role: str) -> None:
        user = identity.user
        if user.role != role:
            if user.role == "admin":
                self._accounts.end_setup(tx)
            user.role, identity.demoted = role, role == "viewer"
            self._context.audit(tx, None, "user.change", user.name, role=role, issuer=identity.issuer)
            self._tokens.forget(user.id)

    def shut_out(self, tx: Tx, identity: Identity) -> None:
        """End the sign-ins of someone whom the provider no longer admits. Their API tokens can only read."""
        self.set_role(tx, identity, "viewer")
        tx.execute(delete(Token).where(Token.user_id == identity.user_id, Token.kind == "cookie"))
        self._tokens.forget(identity.user_id)

    def sign_in(self, tx: Tx, identity: Identity, address: str) -> str:
        """The secret for the cookie."""
        user = identity.user
        if user.disabled:
            raise Forbidden("This account is disabled. Ask an admin to enable it.")
        self._context.audit(tx, user.name, "sign_in", user.name, address=address, issuer=identity.issuer)
        return self._tokens.sign_in(tx, user)

    def owned_by(self, caller: Caller) -> Sequence[Identity]:
        with self._context.db.read() as tx:
            query = select(Identity).where(Identity.user_id == caller.id)
            return tx.scalars(query.order_by(Identity.created_at)).all()

    def disconnect(self, caller: Caller, identity_id: str) -> None:
        with self._context.db.write() as tx:
            identity = tx.get(Identity, identity_id)
            if identity is None or identity.user_id != caller.id:
                raise NotFound(
                    f"You have no identity {identity_id!r}. It may have been disconnected already."
                )
            if identity.made_account:
                # Or its owner could keep a role that the provider has withdrawn.
                raise Conflict(
                    "This identity made your account, and stays with it. An admin can disable both."
                )
            tx.delete(identity)
            self._context.audit(tx, caller.name, "identity.disconnect", caller.name, issuer=identity.issuer)

    def dismiss_demoted(self, dismiss: Callable[[User], object]) -> None:
        """A new viewer loses leases and bookings. Only the leading server can do that, so it asks here."""
        with self._context.db.read() as tx:
            demoted = tx.scalars(select(Identity).where(Identity.demoted)).all()
        for identity in demoted:
            if identity.user.role == "viewer":
                dismiss(identity.user)
            with self._context.db.write() as tx:
                tx.get_one(Identity, identity.id).demoted = False

    def _add(self, tx: Tx, who: Outsider, user: User, *, made_account: bool) -> Identity:
        identity = Identity(
            **vars(who), user=user, made_account=made_account, created_at=self._context.clock()
        )
        tx.add(identity)
        tx.flush()
        return identity
