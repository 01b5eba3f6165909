"""`implantlab backup` and `implantlab restore`."""

import signal
import sys
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from itertools import chain, count
from pathlib import Path
from typing import Annotated

import typer

from server.cli.options import DataDir, progress_bar
from server.errors import NotFound


def backup(
    archive: Annotated[
        Path | None,
        typer.Argument(help="The zip file to write, or a folder for it. By default, this folder."),
    ] = None,
    data_dir: DataDir = None,
    incremental: Annotated[
        bool, typer.Option(help="Copy only what the backups in that folder lack. A restore needs those too.")
    ] = False,
) -> None:
    """Copy the whole lab into one file, also while it runs and records. Prints the file's path."""
    from server.backup import back_up
    from server.config import load_config

    if incremental and archive is not None and not archive.exists() and archive.suffix != ".zip":
        if not archive.parent.is_dir():
            raise NotFound(f"There is no folder {archive.parent}. Make it first.")
        archive.mkdir(mode=0o700)
    if archive is None or archive.is_dir():
        folder, stem = archive or Path(), f"implantlab-{datetime.now(UTC):%Y%m%d-%H%M%S}"
        names = chain([f"{stem}.zip"], (f"{stem}_{number}.zip" for number in count(2)))
        archive = next(folder / name for name in names if not (folder / name).exists())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("The backup was stopped, and nothing is left of it."))
    with progress_bar("Backing up") as progress:
        notices = back_up(load_config(data_dir=data_dir), archive, progress, incremental=incremental)
    for notice in notices:
        print(notice, file=sys.stderr)
    print(archive)


def restore(
    archive: Annotated[Path, typer.Argument(help="A file that `implantlab backup` wrote.")],
    data_dir: DataDir = None,
) -> None:
    """Unpack a backup into a new or empty data folder."""
    from server import backup
    from server.config import load_config

    config = load_config(data_dir=data_dir)
    with progress_bar("Restoring") as progress:
        backup.restore(config, archive, progress)
    print(f"Restored the lab in {config.data_dir}.")


def move_database(
    url: Annotated[str, typer.Argument(help="An empty database: postgresql://USER:PASSWORD@HOST/DATABASE.")],
    data_dir: DataDir = None,
) -> None:
    """Copy a stopped lab's SQLite database into PostgreSQL. Its recordings stay in the data folder."""
    from server import folder
    from server.config import load_config
    from server.db import Database
    from server.db.moving import copy_database

    config = load_config(data_dir=data_dir)
    if not config.database_file.is_file():
        raise NotFound(f"There is no lab in {config.data_dir}. Name its folder with --data-dir.")
    old, new = (config.model_copy(update={"database_url": each}) for each in (None, url))
    with ExitStack() as opened:
        opened.callback(folder.claim(config.data_dir, None).release)
        rows = copy_database(*(opened.enter_context(closing(Database(each))) for each in (old, new)))
    print(f"Copied {rows} rows. From now on, start the lab with IMPLANTLAB_DATABASE_URL set to that URL.")
