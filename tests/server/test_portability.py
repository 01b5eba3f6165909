"""Faults that show only on another system, or beside another set-up."""

import mimetypes
import queue
import sys
from contextlib import closing
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from implantlab import system
from server.api import pages
from server.bus.durable import STREAM, Receiver, Sender
from server.config import Config
from server.db import Database
from server.errors import Unavailable
from server.hosts.nats.connecting import connect
from tests.labs import PASSWORD, ThreadLab
from tests.services import Nats


def test_two_labs_on_one_host_keep_their_own_sign_ins(tmp_path):
    with (
        ThreadLab(tmp_path / "a") as first,
        ThreadLab(tmp_path / "b") as second,
        httpx.Client(trust_env=False) as browser,
    ):
        for lab, name in ((first, "ada"), (second, "ben")):
            lab.person(name, password=PASSWORD)
            browser.post(f"{lab.url}/api/v1/auth/login", json={"name": name, "password": PASSWORD})
        assert [browser.get(f"{lab.url}/api/v1/me").json()["name"] for lab in (first, second)] == [
            "ada",
            "ben",
        ]
        browser.post(f"{first.url}/api/v1/auth/logout")
        assert [browser.get(f"{lab.url}/api/v1/me").status_code for lab in (first, second)] == [401, 200]


def test_scripts_are_scripts_whatever_the_registry_says(make_lab, tmp_path, monkeypatch):
    (tmp_path / "main.js").write_text("")
    monkeypatch.setattr(pages, "STATIC", tmp_path)
    mimetypes.add_type("text/plain", ".js")
    response = httpx.get(f"{make_lab().url}/static/main.js", trust_env=False)
    assert response.headers["content-type"].startswith("text/javascript")


@pytest.mark.parametrize("name", ["lab%20a", "what#" if sys.platform == "win32" else "what?"])
def test_the_database_is_in_its_folder_whatever_that_is_called(tmp_path, name):
    Database(Config(data_dir=tmp_path / name)).close()
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name / "lab.db").stat().st_size


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_postgresql_in_another_encoding_is_refused_with_the_remedy(tmp_path, postgres, encoding):
    with postgres.database() as url, psycopg.connect(url, autocommit=True) as connection:
        name, other = connection.info.dbname, encoding.lower()
        connection.execute(f"CREATE DATABASE {other} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
        with pytest.raises(Unavailable, match=f"encoding {encoding}.*UTF8"):
            Database(Config(data_dir=tmp_path, database_url=url.replace(name, other)))


def test_reports_flow_through_a_stream_that_an_operator_has_changed(tmp_path):
    with Nats(tmp_path) as nats, closing(connect(Config(nats_url=nats.url()), "server.a")) as bus:
        bus.link.wait(30)
        changed = {
            "name": STREAM,
            "subjects": ["from.*.*.report"],
            "retention": "workqueue",
            "max_bytes": 10**8,
        }
        bus.link.run(bus.link.client.jetstream().add_stream(**changed)).result(30)
        received = queue.Queue()
        handler = lambda _, payload: received.put(payload)  # noqa: E731
        with closing(Receiver(bus.link, "from.*.*.report", handler, active=lambda: True)):
            sender = Sender(bus, "from.server.a.report")
            sender.put("one", b"hello")
            assert received.get(timeout=20) == b"hello"
            sender.close(1)


def test_on_macos_the_drive_itself_is_flushed(tmp_path, monkeypatch):
    calls = []
    with (tmp_path / "file").open("wb") as file, monkeypatch.context() as patch:
        patch.setitem(
            sys.modules, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda *call: calls.append(call))
        )
        patch.setattr(system, "sys", SimpleNamespace(platform="darwin"))
        system.sync_file(file.fileno())
        assert calls == [(file.fileno(), 51)]


def test_the_limit_on_open_files_is_raised_as_far_as_macos_allows(monkeypatch):
    limits = [256, -1]

    def set_limit(_, wanted):
        if wanted[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    resource = SimpleNamespace(
        RLIMIT_NOFILE=8, RLIM_INFINITY=-1, getrlimit=lambda _: limits, setrlimit=set_limit
    )
    monkeypatch.setitem(sys.modules, "resource", resource)
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="darwin"))
    system.raise_open_file_limit()
    assert limits == [10_240, -1]


def test_https_has_authorities_where_the_system_offers_none(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("ssl.SSLContext.load_default_certs", lambda *_: None)
    assert system.tls_context(None).cert_store_stats()["x509_ca"] > 50
