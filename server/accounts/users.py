"""Accounts, their passwords, and the one-time links that make or reset them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import chain, count
from typing import Any

from sqlalchemy import delete, select, update

from server.accounts.passwords import hash_password, password_matches
from server.accounts.throttle import Throttle
from server.accounts.tokens import Tokens, digest, new_secret
from server.context import Caller, Context, Role
from server.db import Tx
from server.db.models import Enrolment, Identity, Invitation, Token, User
from server.errors import Conflict, Forbidden, Invalid, NotFound, Unauthorized

_NAME = re.compile(r"\w([\w.@' -]{0,62}\w)?")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name.strip()).casefold()


class Accounts:
    """Where `by` is None, the command line is acting."""

    def __init__(self, context: Context, tokens: Tokens) -> None:
        self._context = context
        self._tokens = tokens
        rule = "There have been too many failed sign-ins."
        # The tight limit is on a name from one address, so that a guesser cannot lock its owner out
        # from elsewhere, nor one student a class behind one router.
        self._by_pair = Throttle(burst=5, per_s=1 / 30, rule=rule, clock=context.clock)
        self._by_either = Throttle(burst=50, per_s=1 / 5, rule=rule, clock=context.clock)

    def add(self, name: str, role: Role, password: str | None, *, by: str | None = None) -> User:
        password_hash = None if password is None else hash_password(password)
        with self._context.db.write() as tx:
            return self._add(tx, name, role, password_hash, by)

    def add_named_like(self, tx: Tx, wanted: str, role: str) -> User:
        """An account with no password, under the nearest name that is allowed and free."""
        allowed = re.sub(r"[^\w.' -]", "", unicodedata.normalize("NFC", wanted))[:56]
        stem = re.sub(r"^\W+|\W+$", "", allowed) or "user"
        similar = User.folded_name.startswith(_folded(stem), autoescape=True)
        taken = set(tx.scalars(select(User.folded_name).where(similar)))
        names = chain([stem], (f"{stem}-{number}" for number in count(2)))
        return self._add(tx, next(name for name in names if _folded(name) not in taken), role, None, None)

    def get(self, name: str) -> User:
        with self._context.db.read() as tx:
            return self._existing(tx, name)

    def all(self, *, containing: str = "", limit: int | None = None) -> Sequence[User]:
        query = select(User).where(User.folded_name.contains(_folded(containing), autoescape=True))
        with self._context.db.read() as tx:
            return tx.scalars(query.order_by(User.folded_name).limit(limit)).all()

    def guests(self) -> set[int]:
        """The ids of the accounts that a course made, and that no admin has made full members."""
        return {each for (each,) in self._context.db.rows(select(Enrolment.user_id).where(Enrolment.guest))}

    def change(self, name: str, changes: Mapping[str, Any], *, by: str | None) -> User:
        """Set `role`, `disabled` or `quota_bytes`, or clear `guest`."""
        with self._context.db.write() as tx:
            user = self._existing(tx, name)
            had_admin = self._has_admin(tx)
            for key, value in changes.items():
                if key == "guest":
                    tx.execute(update(Enrolment).where(Enrolment.user_id == user.id).values(guest=False))
                else:
                    setattr(user, key, value)
            if had_admin and not self._has_admin(tx):
                raise Conflict(f"{user.name} is the lab's only admin. Make another admin first.")
            if user.disabled:
                tx.execute(delete(Token).where(Token.user_id == user.id, Token.kind == "cookie"))
            self._context.audit(tx, by, "user.change", user.name, **changes)
        self._tokens.forget(user.id)
        return user

    def sign_in(self, name: str, password: str, address: str) -> tuple[User, str]:
        with self._context.db.read() as tx:
            user = self._named(tx, name)
        if not self._matches(name, address, password, user) or user is None:
            with self._context.db.write() as tx:
                # An unknown name is left out: it is often a password typed in the wrong box.
                self._context.audit(tx, None, "sign_in.fail", user.name if user else "", address=address)
            raise Unauthorized("The name or the password is wrong. An admin can send you a reset link.")
        if user.disabled:
            raise Forbidden("This account is disabled. Ask an admin to enable it.")
        with self._context.db.write() as tx:
            self._context.audit(tx, user.name, "sign_in", user.name, address=address)
            return user, self._tokens.sign_in(tx, user)

    def change_password(self, caller: Caller, current: str, new: str, address: str) -> None:
        """Also signs the account out everywhere else. Its API tokens stay."""
        if not self._matches(caller.name, address, current, self.get(caller.name)):
            raise Invalid("The current password is wrong. An admin can reset it.", field="current_password")
        password_hash = hash_password(new, field="new_password")
        with self._context.db.write() as tx:
            self._existing(tx, caller.name).password_hash = password_hash
            others = (Token.user_id == caller.id, Token.kind == "cookie", Token.id != caller.token_id)
            tx.execute(delete(Token).where(*others))
            self._context.audit(tx, caller.name, "password.change", caller.name)
        self._tokens.forget(caller.id)

    def setup_code(self) -> str | None:
        """While the lab has no admin, a code that makes one. It replaces this server's earlier one."""
        with self._context.db.write() as tx:
            server = self._context.config.member or ""
            tx.execute(delete(Invitation).where(Invitation.kind == "setup", Invitation.note == server))
            return None if self._has_admin(tx) else self._invite(tx, "setup", "admin", server, None)[1]

    def end_setup(self, tx: Tx) -> None:
        """A setup link may lie in a log, and would work again if the lab lost its last admin."""
        tx.execute(delete(Invitation).where(Invitation.kind == "setup"))

    def invite(self, role: Role, note: str, *, by: str) -> tuple[Invitation, str]:
        with self._context.db.write() as tx:
            invitation, code = self._invite(tx, "invite", role, note, None)
            self._context.audit(tx, by, "invitation.create", invitation.id, role=role, note=note)
            return invitation, code

    def reset(self, name: str, *, by: str | None) -> tuple[Invitation, str]:
        """A link that sets a new password. Using it ends the account's sign-ins and tokens."""
        with self._context.db.write() as tx:
            user = self._existing(tx, name)
            tx.execute(delete(Invitation).where(Invitation.user_id == user.id))
            self._context.audit(tx, by, "password.reset", user.name)
            return self._invite(tx, "reset", user.role, "", user)

    def invitations(self) -> Sequence[Invitation]:
        with self._context.db.read() as tx:
            query = select(Invitation).where(
                Invitation.kind != "setup", Invitation.expires_at > self._context.clock()
            )
            return tx.scalars(query.order_by(Invitation.expires_at)).all()

    def withdraw(self, invitation_id: str, *, by: str) -> None:
        with self._context.db.write() as tx:
            if (invitation := tx.get(Invitation, invitation_id)) is None:
                raise NotFound(f"There is no invitation {invitation_id!r}. It may have been used already.")
            tx.delete(invitation)
            self._context.audit(tx, by, "invitation.withdraw", invitation_id)

    def join(self, code: str, name: str | None, password: str) -> tuple[User, str]:
        """Use a one-time link, and sign in."""
        with self._context.db.read() as tx:
            self._invitation(tx, code)
        password_hash = hash_password(password)
        with self._context.db.write() as tx:
            invitation = self._invitation(tx, code)
            tx.delete(invitation)
            if (user := invitation.user) is None:
                user = self._add(tx, name or "", invitation.role, password_hash, name)
            elif user.disabled:
                raise Forbidden("This account is disabled. Ask an admin to enable it.")
            else:
                # A first password takes nothing over, so the tokens made before it stay.
                if user.password_hash is not None:
                    tx.execute(delete(Token).where(Token.user_id == user.id))
                    # Whoever had the old password may have connected an identity of their own.
                    tx.execute(delete(Identity).where(Identity.user_id == user.id, ~Identity.made_account))
                user.password_hash = password_hash
                self._tokens.forget(user.id)
                self._context.audit(tx, user.name, "password.change", user.name)
            return user, self._tokens.sign_in(tx, user)

    def register(self, tx: Tx, name: str, password_hash: str) -> tuple[User, str]:
        """Make a member's account and sign it in, for someone whom a course's link has let in."""
        user = self._add(tx, name, "member", password_hash, name)
        return user, self._tokens.sign_in(tx, user)

    def _matches(self, name: str, address: str, password: str, user: User | None) -> bool:
        # An attempt is paid for in advance, or many at once would all get through.
        keys = [(self._by_pair, (_folded(name), address))]
        keys += [(self._by_either, key) for key in (("name", _folded(name)), ("address", address))]
        for throttle, key in keys:
            throttle.take(key)
        if not password_matches(password, user.password_hash if user else None):
            return False
        for throttle, key in keys:
            throttle.give_back(key)
        return True

    def _add(self, tx: Tx, name: str, role: str, password_hash: str | None, by: str | None) -> User:
        name = unicodedata.normalize("NFC", name.strip())
        if not _NAME.fullmatch(name):
            raise Invalid(
                "A name has 1 to 64 letters, digits, spaces and . @ ' _ -, and starts and ends "
                "with a letter or digit.",
                field="name",
                value=name,
            )
        if self._named(tx, name) is not None:
            raise Conflict(f"The name {name!r} is taken. Choose another.", field="name", value=name)
        user = User(
            name=name,
            folded_name=_folded(name),
            role=role,
            password_hash=password_hash,
            quota_bytes=None,
            created_at=self._context.clock(),
        )
        tx.add(user)
        self._context.audit(tx, by, "user.add", name, role=role)
        tx.flush()
        return user

    def _invite(self, tx: Tx, kind: str, role: str, note: str, user: User | None) -> tuple[Invitation, str]:
        code, stored = new_secret()
        expires_at = self._context.clock() + self._context.config.invitation_days * 86400
        invitation = Invitation(
            digest=stored, kind=kind, role=role, note=note, user=user, expires_at=expires_at
        )
        tx.add(invitation)
        tx.flush()
        return invitation, code

    def _invitation(self, tx: Tx, code: str) -> Invitation:
        found = tx.scalar(select(Invitation).where(Invitation.digest == digest(code)))
        if (
            not found
            or found.expires_at <= self._context.clock()
            or (found.kind == "setup" and self._has_admin(tx))
        ):
            raise Forbidden("This link has been used, withdrawn or has expired. Ask an admin for a new one.")
        return found

    @staticmethod
    def _has_admin(tx: Tx) -> bool:
        return tx.scalar(select(User.id).where(User.role == "admin", ~User.disabled).limit(1)) is not None

    @staticmethod
    def _named(tx: Tx, name: str) -> User | None:
        return tx.scalar(select(User).where(User.folded_name == _folded(name)))

    def _existing(self, tx: Tx, name: str) -> User:
        if (user := self._named(tx, name)) is None:
            raise NotFound(f"There is no account named {name!r}. Check the name, or add the account first.")
        return user


def link_path(kind: str, code: str) -> str:
    """The code is in the fragment, which browsers do not send, so that it reaches no log."""
    return f"/#/{'join' if kind == 'invite' else kind}/{code}"
