"""The list of commands."""

from importlib.metadata import version
from typing import Annotated

import typer

from server.cli import (
    accounts,
    agent,
    backup,
    characterize,
    doctor,
    files,
    fit,
    run,
    serve,
    service,
    simulate,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("implantlab"))
        raise typer.Exit


@app.callback()
def _implantlab(
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """A remote lab for wireless neural implants."""


app.command()(serve.serve)
app.command()(service.service)
app.command(cls=files.WritingCommand)(simulate.simulate)
app.command()(run.run)
app.command()(characterize.characterize)
app.command()(fit.fit)
app.command()(files.inspect)
app.command(cls=files.WritingCommand)(files.convert)
app.command()(files.verify)
app.command()(files.compress)
app.command()(doctor.doctor)
app.command()(agent.agent)
app.command()(backup.backup)
app.command()(backup.restore)
app.command()(backup.move_database)
app.add_typer(accounts.user, name="user")
app.add_typer(accounts.token, name="token")
