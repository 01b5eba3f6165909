"""Accounts, invitations and the audit log, for admins."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from pydantic import Field

from server.accounts.audit import audit_entries
from server.accounts.users import link_path
from server.api.auth import Account, account_of
from server.api.common import Admin, Body, Instant, Limit, Line, Offset, Page, Reply, TheLab, base_url
from server.context import Role
from server.db import models

router = APIRouter(tags=["admin"])


class ManagedAccount(Account):
    guest: bool = Field(description="A course made it, so it has no real rigs and makes no courses.")


class NewAccount(Body):
    name: str = Field(max_length=200)
    role: Role = "member"
    password: str | None = Field(None, description="Without one, send the user a reset link.")


class AccountChange(Body):
    role: Role | None = None
    disabled: bool | None = None
    guest: Literal[False] | None = Field(None, description="False makes a course's account a full member.")
    quota_bytes: int | None = Field(None, ge=0, le=10**18, description="Null: the lab's default.")


class NewInvitation(Body):
    role: Role = "member"
    note: Line = ""


class Invitation(Reply):
    id: str
    kind: Literal["invite", "reset"]
    role: Role
    note: str = Field(description="For a reset, the account's name.")
    expires_at: Instant


class IssuedInvitation(Invitation):
    url: str = Field(description="Shown this once, and good for one use.")
    code: str


class AccountUsage(Reply):
    name: str
    used_bytes: int
    quota_bytes: int


class Usage(Page[AccountUsage]):
    used_bytes: int = Field(description="By all accounts together.")


class AuditEntry(Reply):
    id: int
    at: Instant
    user: str | None = Field(description="Null where the lab itself, or its command line, acted.")
    action: str
    target: str
    detail: dict[str, Any]


def _invitation(row: models.Invitation) -> Invitation:
    return Invitation.model_validate(row).model_copy(update={"note": row.user.name if row.user else row.note})


def _issued(request: Request, row: models.Invitation, code: str) -> IssuedInvitation:
    return IssuedInvitation(
        **dict(_invitation(row)), url=base_url(request) + link_path(row.kind, code), code=code
    )


@router.get("/users")
def list_users(
    lab: TheLab,
    _: Admin,
    q: Annotated[str, Query(max_length=200, description="A part of the name.")] = "",
    limit: Annotated[int | None, Query(ge=1, le=1000, description="By default all.")] = None,
) -> list[ManagedAccount]:
    """By name."""
    users = lab.accounts.all(containing=q, limit=limit)
    guests = lab.accounts.guests()
    return [
        ManagedAccount(**dict(account_of(lab, user, usage)), guest=user.id in guests and user.role != "admin")
        for user, usage in zip(users, lab.storage.usages(users), strict=True)
    ]


@router.get("/usage")
def list_usage(lab: TheLab, _: Admin, offset: Offset = 0, limit: Limit = 50) -> Usage:
    """The disk space that each account takes, the largest first."""
    accounts = lab.storage.ranking()
    items = [
        AccountUsage(name=name, used_bytes=used, quota_bytes=quota)
        for name, used, quota in accounts[offset : offset + limit]
    ]
    used = sum(each[1] for each in accounts)
    return Usage(items=items, total=len(accounts), offset=offset, limit=limit, used_bytes=used)


@router.post("/users", status_code=201)
def add_user(body: NewAccount, lab: TheLab, admin: Admin) -> Account:
    return account_of(lab, lab.accounts.add(body.name, body.role, body.password, by=admin.name))


@router.patch("/users/{name}")
def change_user(name: str, body: AccountChange, lab: TheLab, admin: Admin) -> Account:
    """An account that is disabled, or made a viewer, loses its leases and bookings."""
    changes = body.given() | body.model_dump(include={"quota_bytes"}, exclude_unset=True)
    user = lab.accounts.change(name, changes, by=admin.name)
    if user.disabled or user.role == "viewer":
        lab.leases.dismiss(user, by=admin.name)
    return account_of(lab, user)


@router.post("/users/{name}/reset", status_code=201)
def reset_password(name: str, lab: TheLab, admin: Admin, request: Request) -> IssuedInvitation:
    """A link that sets a new password. Using it ends the account's sign-ins and tokens."""
    return _issued(request, *lab.accounts.reset(name, by=admin.name))


@router.get("/invitations")
def list_invitations(lab: TheLab, _: Admin) -> list[Invitation]:
    return [_invitation(row) for row in lab.accounts.invitations()]


@router.post("/invitations", status_code=201)
def invite(body: NewInvitation, lab: TheLab, admin: Admin, request: Request) -> IssuedInvitation:
    return _issued(request, *lab.accounts.invite(body.role, body.note, by=admin.name))


@router.delete("/invitations/{id}", status_code=204)
def withdraw_invitation(id: str, lab: TheLab, admin: Admin) -> None:
    lab.accounts.withdraw(id, by=admin.name)


@router.get("/audit")
def read_audit_log(
    lab: TheLab,
    _: Admin,
    user: str | None = None,
    action: Annotated[str | None, Query(description="Its beginning, such as `lease`.")] = None,
    target: str | None = None,
    offset: Offset = 0,
    limit: Limit = 100,
) -> Page[AuditEntry]:
    """The newest first."""
    rows, total = audit_entries(
        lab.context, user=user, action=action, target=target, offset=offset, limit=limit
    )
    return Page(
        items=[AuditEntry.model_validate(row) for row in rows], total=total, offset=offset, limit=limit
    )
