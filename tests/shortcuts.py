"""What labs in one process can share, where each would otherwise spend most of a test's time making its own.

Labs that are processes of their own take none of these.
"""

import tempfile
from functools import cache
from pathlib import Path

from sqlalchemy import Engine, event
from starlette.routing import Mount

from server import folder
from server.api.app import routed_app
from server.config import Config
from server.db import Database
from server.db.ballast import BALLAST_BYTES

_routed_app = cache(routed_app)


@cache
def _migrated():
    with tempfile.TemporaryDirectory() as scratch:
        config = Config(data_dir=Path(scratch), database_url=None)
        Database(config).close()
        return config.database_file.read_bytes()


def furnish(config):
    """Give a new data folder a copy of a migrated database, and a ballast that is one hole."""
    if not config.data_dir.exists():
        folder.prepare(config.data_dir)
        with (config.data_dir / "ballast").open("wb") as ballast:
            ballast.truncate(BALLAST_BYTES)
        if not config.database_url:
            config.database_file.write_bytes(_migrated())


def share_routes(app):
    """FastAPI prepares a route when it is first tried. A route finds its lab through the request."""
    pairs = zip(app.router.routes, _routed_app().router.routes, strict=True)
    app.router.routes[:] = [own if isinstance(own, Mount) else shared for own, shared in pairs]
    app.openapi = _routed_app().openapi


class _Statements(dict):
    """SQLAlchemy files a compiled statement under its engine's dialect, and this under the dialect's name."""

    def get(self, key, default=None):
        return super().get((key[0].name, *key[1:]), default)

    def __setitem__(self, key, statement):
        super().__setitem__((key[0].name, *key[1:]), statement)


_statements = _Statements()


@event.listens_for(Engine, "engine_connect")
def _share_statements(connection):
    connection.execution_options(compiled_cache=_statements)
