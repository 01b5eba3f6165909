"""`implantlab user` and `implantlab token`. They work whether or not the server runs."""

import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from server.cli.options import DataDir
from server.errors import Forbidden, NotFound

if TYPE_CHECKING:
    from server.accounts.tokens import Tokens
    from server.accounts.users import Accounts

user = typer.Typer(help="Manage accounts.", no_args_is_help=True)
token = typer.Typer(help="Manage API tokens.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The account's name.")]


@contextmanager
def _opened(data_dir: Path | None, *, create: bool = False) -> Iterator[tuple["Accounts", "Tokens"]]:
    from server.accounts.tokens import Tokens
    from server.accounts.users import Accounts
    from server.config import load_config
    from server.context import Context
    from server.db import Database

    config = load_config(data_dir=data_dir)
    if not (create or config.database_url or config.database_file.is_file()):
        raise NotFound(f"There is no lab in {config.data_dir}. Name its folder with --data-dir.")
    with closing(Database(config)) as database:
        context = Context(config, database, time.time)
        tokens = Tokens(context)
        yield Accounts(context, tokens), tokens


@user.command("add")
def add_user(
    name: Name,
    role: Annotated[
        Literal["admin", "member", "viewer"], typer.Option(help="What the account may do.")
    ] = "member",
    password_stdin: Annotated[
        bool, typer.Option("--password-stdin", help="Read the password from standard input.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """Add an account. With no terminal and no --password-stdin, it has no password and works by token."""
    password = None
    if password_stdin:
        password = sys.stdin.readline().rstrip("\r\n")
    elif sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    with _opened(data_dir, create=True) as (accounts, _):
        added = accounts.add(name, role, password)
    without = (
        "" if password else " It has no password yet: `implantlab user reset` gives a link that sets one."
    )
    print(f"Added the {role} account {added.name}.{without}", file=sys.stderr)


@user.command("list")
def list_users(data_dir: DataDir = None) -> None:
    """List the accounts and their roles."""
    with _opened(data_dir) as (accounts, _):
        for each in accounts.all():
            print(each.name, each.role, *(["disabled"] if each.disabled else []), sep="\t")


@user.command("reset")
def reset_user(name: Name, data_dir: DataDir = None) -> None:
    """Print a one-time link that sets a new password, as when the only admin has lost theirs."""
    from server.accounts.users import link_path
    from server.config import load_config

    with _opened(data_dir) as (accounts, _):
        code = accounts.reset(name, by=None)[1]
    config = load_config(data_dir=data_dir)
    print((config.public_url or f"http://127.0.0.1:{config.port}").rstrip("/") + link_path("reset", code))


@token.command("create")
def create_token(
    name: Name,
    label: Annotated[str, typer.Option(help="The token's name in the account's list.")] = "command line",
    read_only: Annotated[bool, typer.Option("--read-only", help="It can watch and read, no more.")] = False,
    days: Annotated[float | None, typer.Option(min=0.001, max=36500, help="Until it expires.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Print a new API token for an account, alone on standard output."""
    from server.context import Caller

    with _opened(data_dir) as (accounts, tokens):
        owner = accounts.get(name)
        if owner.disabled:
            raise Forbidden(f"The account {owner.name} is disabled. Enable it first.")
        caller = Caller(owner.id, owner.name, owner.role)
        print(tokens.create(caller, label, read_only=read_only, expires_in_days=days)[1])
