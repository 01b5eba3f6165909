"""Connections, transactions and migration."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from sqlalchemy import URL, Connection, Engine, Executable, Row, create_engine, event, inspect, text
from sqlalchemy.exc import OperationalError, SQLAlchemyError
from sqlalchemy.orm import Session

from server import folder
from server.config import Config, require_cluster_extra
from server.db import ballast
from server.db.backlog import OUTAGES, Backlog
from server.errors import Invalid, Unavailable

log = logging.getLogger(__name__)

Tx: TypeAlias = Session

LOCKED_S = 30.0
"""How long a request waits for a database that someone else has locked."""
LAST_WAIT_S = 300.0
_RETRY_S = 0.5
_WRITERS_LOCK = int.from_bytes(b"implant")
_PACKAGED = Path(__file__).parents[1] / "migrations"
MIGRATIONS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "migrations"


def revisions() -> list[str]:
    """The database versions that this release knows, oldest first. A migration's file starts with its own."""
    return sorted(path.name[:4] for path in (MIGRATIONS / "versions").glob("[0-9]*.py"))


class Database:
    """Opens the lab's database and brings it to this release's version."""

    def __init__(self, config: Config) -> None:
        ballast.make_room(config)
        folder.prepare(config.data_dir)
        self._config = config
        self._backlog = Backlog()
        self._turn = threading.Lock()
        self._written_at = 0.0
        try:
            self.engine = _engine(config)
            self._writer = self.engine.execution_options(writing=True)
            one_moment = {} if self.engine.name == "sqlite" else {"isolation_level": "REPEATABLE READ"}
            self._reader = self.engine.execution_options(**one_moment)
            self._single = self.engine.execution_options(one_query=True)
            self._migrate()
        except (SQLAlchemyError, ValueError) as error:
            where = "at that URL" if config.database_url else config.database_file
            cause = str(getattr(error, "orig", error)).splitlines()[0]
            raise Unavailable(
                f"The database {where} does not open: {cause}. Check it, or restore a backup."
            ) from None
        threading.Thread(target=self._keep_storing, name="backlog", daemon=True).start()

    @contextmanager
    def read(self) -> Iterator[Tx]:
        with Session(self._reader) as tx:
            yield tx

    def rows(self, query: Executable, **parameters: Any) -> Sequence[Row[Any]]:
        """One query's plain rows, at a fraction of the cost of `read`."""
        with self._single.connect() as connection:
            return connection.execute(query, parameters).all()

    @contextmanager
    def write(self) -> Iterator[Tx]:
        """One transaction, after all that was given to `later`. Its rows stay readable afterwards."""
        with self._in_turn():
            ballast.make_room(self._config)
            self._backlog.store(self._transaction)
            ballast.make_room(self._config)
            with self._transaction() as tx:
                yield tx

    def later(
        self, write: Callable[[Tx], object], *, key: Hashable = None, then: Callable[[], object] | None = None
    ) -> None:
        """Write without waiting, and call `then` once that is done. It replaces any of its `key`."""
        self._backlog.add(write, key, then)

    def catch_up(self) -> bool:
        """Wait until what was given to `later` can be read. False if the database is not taking it."""
        return self._backlog.wait_until_stored()

    def store_backlog(self) -> None:
        """As `catch_up`, but wait as long as a write does, and then raise."""
        with self._in_turn():
            ballast.make_room(self._config, keep=0.5)  # The rest is for what people ask for.
            self._backlog.store(self._transaction)

    def catch_up_at_last(self) -> bool:
        """As `catch_up`, for a shutdown, which would lose what is left."""
        deadline = time.monotonic() + LAST_WAIT_S
        if not self.catch_up():
            log.warning("Results are waiting for the database. The lab waits up to %g s for it.", LAST_WAIT_S)
        while not (stored := self.catch_up()) and time.monotonic() < deadline:
            time.sleep(_RETRY_S)
        return stored

    def close(self) -> None:
        self.catch_up()
        self._backlog.close()
        self.engine.dispose()

    @contextmanager
    def _in_turn(self) -> Iterator[None]:
        """SQLite's own writers wait by sleeping, so in a busy lab one can be passed over for good."""
        asked_at = time.monotonic()
        while not self._turn.acquire(timeout=LOCKED_S):
            if self._written_at < asked_at:
                raise OperationalError(None, None, TimeoutError(f"it has taken no write for {LOCKED_S:g} s"))
            asked_at = time.monotonic()
        try:
            yield
        finally:
            self._turn.release()

    @contextmanager
    def _transaction(self) -> Iterator[Tx]:
        with Session(self._writer, expire_on_commit=False) as tx, tx.begin():
            yield tx
        self._written_at = time.monotonic()

    def _keep_storing(self) -> None:
        rest_s = 0.0
        while self._backlog.wait_for_work(rest_s):
            try:
                self.store_backlog()
                rest_s = 0.0
            except OUTAGES:
                log.exception("Writes are waiting for the database")
                rest_s = _RETRY_S

    def _migrate(self) -> None:
        known = revisions()
        with self._writer.begin() as connection:
            found = _revision(connection)
            if found == known[-1]:
                return
            if found is not None and found not in known:
                raise Unavailable(
                    f"The database has version {found}, and this implantlab knows versions up to "
                    f"{known[-1]}. It was left untouched: open it with a newer implantlab."
                )
            # Importing Alembic takes a noticeable part of a start that usually needs none of it.
            from alembic import command
            from alembic.config import Config as AlembicConfig

            alembic = AlembicConfig(attributes={"connection": connection})
            alembic.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
            command.upgrade(alembic, "head")


def _sqlite(url: str | URL) -> Engine:
    engine = create_engine(url, hide_parameters=True, pool_size=8, max_overflow=-1)
    event.listen(engine, "connect", _configure_sqlite)
    event.listen(engine, "begin", _begin_sqlite)
    return engine


def _postgresql(url: str) -> Engine:
    require_cluster_extra("psycopg")
    engine = create_engine(
        "postgresql+psycopg:" + url.partition(":")[2],
        hide_parameters=True,
        pool_size=8,
        max_overflow=22,
        pool_pre_ping=True,
        client_encoding="utf8",
        connect_args={"connect_timeout": 3, "keepalives_idle": 5, "tcp_user_timeout": 10_000},
    )
    event.listen(engine, "connect", _check_encoding, insert=True)
    event.listen(engine, "begin", _begin_postgresql)
    return engine


def _engine(config: Config) -> Engine:
    if not (url := config.database_url):
        return _sqlite(URL.create("sqlite", database=str(config.database_file)))
    if url.startswith("sqlite:"):
        return _sqlite(url)
    if url.startswith(("postgresql:", "postgres:", "postgresql+psycopg:")):
        return _postgresql(url)
    raise Invalid("A database URL has the form postgresql://USER:PASSWORD@HOST/DATABASE.")


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return found


def _configure_sqlite(connection: Any, _record: Any) -> None:
    connection.isolation_level = None
    for pragma in (f"busy_timeout = {1000 * LOCKED_S:.0f}", "journal_mode = WAL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")
    connection.execute("PRAGMA fullfsync = ON")  # On macOS, a plain fsync stops at the drive's cache.


def _begin_sqlite(connection: Connection) -> None:
    # A writer takes the lock at once, so that what it reads still holds when it writes.
    options = connection.get_execution_options()
    if not options.get("one_query"):  # which is a transaction by itself
        connection.exec_driver_sql("BEGIN IMMEDIATE" if options.get("writing") else "BEGIN")


def _check_encoding(connection: Any, _record: Any) -> None:
    if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
        connection.close()
        raise Unavailable(
            f"The database has the encoding {encoding}, which cannot hold every name and note. Make one with "
            "CREATE DATABASE lab ENCODING 'UTF8' TEMPLATE template0, and give its URL."
        )


def _begin_postgresql(connection: Connection) -> None:
    # Writers take turns, as on SQLite, so that one set of rules serves both. Servers that start together
    # migrate one after the other for the same reason. One that freezes in its turn is cut off.
    if connection.get_execution_options().get("writing"):
        connection.exec_driver_sql(
            "SELECT set_config('idle_in_transaction_session_timeout', '20s', true), "
            f"pg_advisory_xact_lock({_WRITERS_LOCK})"
        )
