"""Signing in, and one's own account and tokens."""

from typing import Annotated

from fastapi import APIRouter, Request, Response
from pydantic import Field

from server.api.common import Body, Instant, Name, Reply, TheLab, Who, address_of, is_secure
from server.api.cookies import delete_cookie, set_cookie
from server.context import Role
from server.courses.catalogue import CODE_PREFIX
from server.db.models import User
from server.lab import Lab

router = APIRouter(tags=["account"])


class Account(Reply):
    name: str
    role: Role
    disabled: bool
    created_at: Instant
    used_bytes: int
    quota_bytes: int


class SignIn(Body):
    name: str = Field(max_length=200)
    password: str


class Join(Body):
    code: str = Field(description="The last part of a set-up, invitation, course or reset link.")
    name: str | None = Field(None, max_length=200, description="The new account's. A reset needs none.")
    password: str


class PasswordChange(Body):
    current_password: str
    new_password: str


class NewToken(Body):
    name: Name
    read_only: bool = False
    expires_in_days: Annotated[float, Field(gt=0, le=36500)] | None = None


class ApiToken(Reply):
    id: str
    name: str
    read_only: bool
    created_at: Instant
    expires_at: Instant | None
    used_at: Instant | None


class IssuedToken(ApiToken):
    token: str = Field(description="Shown this once.")


def account_of(lab: Lab, user: User, usage: tuple[int, int] | None = None) -> Account:
    used, quota = usage or lab.storage.usage(user.id)
    fields = {name: getattr(user, name) for name in ("name", "role", "disabled", "created_at")}
    return Account(**fields, used_bytes=used, quota_bytes=quota)


def _signed_in(lab: Lab, request: Request, response: Response, user: User, secret: str) -> Account:
    set_cookie(request, response, lab.config, secret, secure=is_secure(request))
    return account_of(lab, user)


@router.post("/auth/login")
def sign_in(body: SignIn, lab: TheLab, request: Request, response: Response) -> Account:
    """Sets the sign-in cookie. Scripts use an API token instead."""
    user, secret = lab.accounts.sign_in(body.name, body.password, address_of(request))
    return _signed_in(lab, request, response, user, secret)


@router.post("/auth/join")
def join(body: Join, lab: TheLab, request: Request, response: Response) -> Account:
    """Signs in with a link, which makes an account or gives it a new password."""
    door = lab.courses if body.code.startswith(CODE_PREFIX) else lab.accounts
    return _signed_in(lab, request, response, *door.join(body.code, body.name, body.password))


@router.post("/auth/logout", status_code=204)
def sign_out(lab: TheLab, caller: Who, request: Request, response: Response) -> None:
    lab.tokens.sign_out(caller)
    delete_cookie(request, response, lab.config)


@router.get("/me")
def get_me(lab: TheLab, caller: Who) -> Account:
    return account_of(lab, lab.accounts.get(caller.name))


@router.post("/me/password", status_code=204)
def change_password(body: PasswordChange, lab: TheLab, caller: Who, request: Request) -> None:
    """Also signs the account out everywhere else."""
    lab.accounts.change_password(caller, body.current_password, body.new_password, address_of(request))


@router.get("/tokens")
def list_tokens(lab: TheLab, caller: Who) -> list[ApiToken]:
    return [ApiToken.model_validate(token) for token in lab.tokens.owned_by(caller)]


@router.post("/tokens", status_code=201)
def create_token(body: NewToken, lab: TheLab, caller: Who) -> IssuedToken:
    token, secret = lab.tokens.create(
        caller, body.name, read_only=body.read_only, expires_in_days=body.expires_in_days
    )
    return IssuedToken(**dict(ApiToken.model_validate(token)), token=secret)


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(id: str, lab: TheLab, caller: Who) -> None:
    """Its open sockets close within a second."""
    lab.tokens.revoke(caller, id)
