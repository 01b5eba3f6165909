"""The lab's database as a backup reads it. The copy is made in memory, so that none can be left on a disk."""

import secrets
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Executable, NullPool, create_engine

from server.config import Config
from server.db.database import Database
from server.db.moving import copy_database
from server.errors import Invalid

_FOLDERS = {"sessions": "recordings", "uploads": "files"}


@dataclass(frozen=True)
class Snapshot:
    """`content` is a SQLite file, whichever kind the lab has. `folders` are those that it names."""

    content: bytes
    revision: str
    folders: list[Path]


class LiveDatabase:
    """A SQLite one is only read, and so is not migrated: a backup is often taken just before an upgrade."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._remote = Database(config) if config.database_url else None
        self._engine = (
            self._remote.engine
            if self._remote
            else create_engine("sqlite://", creator=self._connect, poolclass=NullPool)
        )

    def close(self) -> None:
        if self._remote:
            self._remote.close()

    def rows(self, query: Executable) -> Sequence[Any]:
        with self._engine.connect() as connection:
            return connection.execute(query).all()

    def snapshot(self) -> Snapshot:
        """One transaction's view."""
        name = f"file:/backup-{secrets.token_hex(6)}?vfs=memdb" if self._remote else ":memory:"
        try:
            with closing(sqlite3.connect(name, uri=True)) as still:
                if self._remote:
                    in_memory = self._config.model_copy(update={"database_url": f"sqlite:///{name}&uri=true"})
                    with closing(Database(in_memory)) as new:
                        copy_database(self._remote, new)
                else:
                    with closing(self._connect()) as live:
                        live.backup(still)
                revision = still.execute("SELECT version_num FROM alembic_version").fetchone()[0]
                folders = [
                    self._config.data_dir / folder / row_id
                    for table, folder in _FOLDERS.items()
                    for (row_id,) in still.execute(f"SELECT id FROM {table}")
                ]
                return Snapshot(still.serialize(), revision, folders)
        except sqlite3.Error as error:
            raise Invalid(f"The database {self._config.database_file} cannot be copied: {error}.") from None

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._config.database_file)
