"""Writes that nothing waits for."""

import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import select
from sqlalchemy.exc import OperationalError

from server.config import Config
from server.db import Database
from server.db.models import AuditEntry


@pytest.fixture
def database(tmp_path, monkeypatch):
    monkeypatch.setattr("server.db.database.LOCKED_S", 0.05)
    monkeypatch.setattr("server.db.backlog.STUCK_S", 0.05)
    monkeypatch.setattr("server.db.backlog.MAX_WAITING", 4)
    with closing(Database(Config(data_dir=tmp_path))) as opened:
        yield opened


def entry(action):
    return lambda tx: tx.add(AuditEntry(at=0, action=action, target="", detail={}))


def test_they_wait_out_a_lock_in_order_and_within_their_bound(database, tmp_path, caplog):
    with closing(sqlite3.connect(tmp_path / "lab.db", isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        database.later(entry("first"))
        database.later(entry("replaced"), key="k")
        database.later(entry(None))  # The database refuses it.
        database.later(entry("second"), key="k")
        database.later(entry("third"))
        database.later(entry("one too many"))
        assert not database.catch_up()
        with pytest.raises(OperationalError):
            database.store_backlog()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("server.db.database.LOCKED_S", 30)
        with database.write() as tx:
            entry("direct")(tx)
    actions = [row.action for row in database.rows(select(AuditEntry.action).order_by(AuditEntry.id))]
    assert actions == ["first", "second", "third", "direct"]
    assert ("a write was dropped" in caplog.text, "refused by the database" in caplog.text) == (True, True)
