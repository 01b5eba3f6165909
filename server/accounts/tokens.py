"""API tokens and sign-ins. Only a digest of each is stored."""

import hashlib
import math
import secrets
from collections.abc import Collection, Sequence

from sqlalchemy import bindparam, delete, func, or_, select, update

from server.context import Caller, Context
from server.db import Tx
from server.db.models import Token, User
from server.errors import Conflict, NotFound, Unauthorized

MAX_TOKENS = 100
_USE_NOTED_S = 60
_RECENT_S = 3600
_MAX_RECENT = 20_000

# Made once: these run for every request and every sweep, and making one costs more than running it.
_VALID = (
    select(
        Token.id,
        Token.user_id,
        Token.kind,
        Token.read_only,
        Token.used_at,
        Token.expires_at,
        User.name,
        User.role,
    )
    .join(User)
    .where(~User.disabled, or_(Token.expires_at.is_(None), Token.expires_at > bindparam("now")))
)
_BY_DIGEST = _VALID.where(Token.digest == bindparam("digest"))
_BY_IDS = _VALID.where(Token.id.in_(bindparam("ids", expanding=True)))


def new_secret(prefix: str = "") -> tuple[str, str]:
    """A secret and its digest. With 256 random bits, a slow hash would add nothing."""
    secret = prefix + secrets.token_urlsafe(32)
    return secret, digest(secret)


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Tokens:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._recent: dict[str, tuple[Caller, float]] = {}

    def authenticate(self, secret: str) -> Caller:
        now = self._context.clock()
        token = next(iter(self._context.db.rows(_BY_DIGEST, now=now, digest=digest(secret))), None)
        if token is None:
            raise Unauthorized(
                "This token or sign-in is unknown, expired or revoked. Sign in, or use another."
            )
        if token.used_at is None or now - token.used_at > _USE_NOTED_S:
            used = update(Token).where(Token.id == token.id).values(used_at=now)
            self._context.db.later(lambda tx: tx.execute(used), key=("token", token.id))
        caller = Caller(
            token.user_id, token.name, token.role, token.id, token.kind == "cookie", token.read_only
        )
        if len(self._recent) >= _MAX_RECENT:
            self._recent.clear()
        self._recent[digest(secret)] = (caller, min(now + _RECENT_S, token.expires_at or math.inf))
        return caller

    def recent(self, secret: str) -> Caller | None:
        """Whose a token was within the last hour, without the database. Good only for making a rig safe."""
        caller, until = self._recent.get(digest(secret), (None, 0.0))
        return caller if self._context.clock() < until else None

    def forget(self, user_id: int) -> None:
        """After any change to what an account's tokens may do."""
        self._recent = {key: each for key, each in list(self._recent.items()) if each[0].id != user_id}

    def roles(self, token_ids: Collection[str]) -> dict[str, str]:
        """The present role behind each of these tokens that is still valid."""
        rows = self._context.db.rows(_BY_IDS, now=self._context.clock(), ids=list(token_ids))
        return {row.id: row.role for row in rows}

    def sign_in(self, tx: Tx, user: User) -> str:
        now = self._context.clock()
        tx.execute(delete(Token).where(Token.kind == "cookie", Token.expires_at <= now))
        expires_at = now + self._context.config.sign_in_days * 86400
        return self._add(tx, user.id, "cookie", "", False, expires_at)[1]

    def sign_out(self, caller: Caller) -> None:
        with self._context.db.write() as tx:
            tx.execute(delete(Token).where(Token.id == caller.token_id, Token.kind == "cookie"))
        self.forget(caller.id)

    def create(
        self, caller: Caller, name: str, *, read_only: bool = False, expires_in_days: float | None = None
    ) -> tuple[Token, str]:
        ends = [] if expires_in_days is None else [self._context.clock() + expires_in_days * 86400]
        with self._context.db.write() as tx:
            mine = select(func.count()).where(Token.user_id == caller.id, Token.kind == "api")
            if (tx.scalar(mine) or 0) >= MAX_TOKENS:
                raise Conflict(f"An account has at most {MAX_TOKENS} tokens. Revoke one that is not in use.")
            # A token that expires must not be a way to one that does not.
            parent = tx.get(Token, caller.token_id)
            if parent is not None and parent.kind == "api" and parent.expires_at is not None:
                ends.append(parent.expires_at)
            token, secret = self._add(tx, caller.id, "api", name, read_only, min(ends, default=None))
            self._context.audit(tx, caller.name, "token.create", token.id, name=name, read_only=read_only)
        return token, secret

    def owned_by(self, caller: Caller) -> Sequence[Token]:
        with self._context.db.read() as tx:
            query = select(Token).where(Token.user_id == caller.id, Token.kind == "api")
            return tx.scalars(query.order_by(Token.created_at)).all()

    def revoke(self, caller: Caller, token_id: str) -> None:
        with self._context.db.write() as tx:
            token = tx.get(Token, token_id)
            if token is None or not (caller.admin or token.user_id == caller.id):
                raise NotFound(f"You have no token {token_id!r}. It may have been revoked already.")
            tx.delete(token)
            self._context.audit(tx, caller.name, "token.revoke", token.id, name=token.name)
        self.forget(token.user_id)

    def _add(
        self, tx: Tx, user_id: int, kind: str, name: str, read_only: bool, expires_at: float | None
    ) -> tuple[Token, str]:
        secret, stored = new_secret("ilab_")
        token = Token(
            user_id=user_id,
            digest=stored,
            kind=kind,
            name=name,
            read_only=read_only,
            expires_at=expires_at,
            used_at=None,
            created_at=self._context.clock(),
        )
        tx.add(token)
        tx.flush()
        return token, secret
