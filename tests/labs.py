"""Real labs on loopback: one in this process, with a clock that tests move, and one as `implantlab serve`."""

import os
import queue
import re
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import httpx
import psutil
from websockets.sync.client import connect

from implantlab import Client
from server.accounts.tokens import Tokens
from server.accounts.users import Accounts
from server.config import Config
from server.context import Caller, Context
from server.db import Database
from server.errors import NotFound
from server.lab import Lab
from server.serving import listen, url_of, web_server
from server.stream.direct import StreamProtocol
from tests import shortcuts

ROOT = Path(__file__).parents[1]
IMPLANTLAB = [sys.executable, "-m", "server.cli"]
PASSWORD = "correct horse battery"


def until(condition, timeout_s=30):
    """The first true result of `condition()`. The timeout only bounds a failure."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Still {result!r} after {timeout_s} s"
        time.sleep(0.03)
    return result


def environment(**variables):
    """For a process of the product, free of the developer's own IMPLANTLAB_* options."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("IMPLANTLAB_")}
    return inherited | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in variables.items()}


def implantlab(*arguments, stdin="", **variables):
    """Run the command line to its end."""
    command = [*IMPLANTLAB, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, env=environment(**variables))


class Person(httpx.Client):
    """An account's HTTP client, with paths under /api/v1."""

    def __init__(self, url, name, token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(base_url=f"{url}/api/v1", headers=headers, timeout=90, trust_env=False, verify=False)
        self.url, self.name, self.token = url, name, token

    def ok(self, method, path, body=None, **query):
        """The JSON of a request that must succeed."""
        response = self.request(method, path, json=body, params=query or None)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json() if response.content else None

    def refused(self, status, method, path, body=None, **query):
        """The problem document of a request that must fail so."""
        response = self.request(method, path, json=body, params=query or None)
        assert response.status_code == status, f"{method} {path}: {response.status_code} {response.text}"
        assert response.headers["content-type"] == "application/problem+json"
        return response.json()

    def take(self, rig, **settings):
        lease = self.ok("POST", f"/rigs/{rig}/lease")
        assert lease["state"] == "held"
        if settings:
            self.ok("PATCH", f"/rigs/{rig}/settings", settings)
        return lease

    def record(self, rig, duration_s=None, **details):
        """Take the rig and record. With a duration, wait for the end."""
        self.take(rig)
        session = self.ok("POST", "/sessions", {"rig": rig, "duration_s": duration_s, **details})
        return self.ended(session) if duration_s else session

    def ended(self, session):
        until(lambda: self.ok("GET", f"/sessions/{session['id']}")["state"] != "recording")
        return self.ok("GET", f"/sessions/{session['id']}")

    def reach(self, session, duration_s):
        """Wait until that much of a session is on disk."""
        until(lambda: self.ok("GET", f"/sessions/{session['id']}")["duration_s"] >= duration_s)

    def socket(self, rig, query="", **options):
        url = f"ws{self.url.removeprefix('http')}/api/v1/rigs/{rig}/stream?{query}"
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        options = {"additional_headers": headers, "max_size": None, "close_timeout": 0.2} | options
        return connect(url, proxy=None, **options)

    def script(self):
        """The Python client, as this person."""
        return Client(self.url, self.token, progress=False)


class _AnyLab:
    def __init__(self, folder, lab_file, database_url):
        self.data_dir, self.database_url = folder / "lab", database_url
        self.lab_file = None
        if lab_file is not None:
            self.lab_file = folder / "lab.toml"
            self.lab_file.write_text(lab_file, encoding="utf-8")
        self.url, self.port = None, 0
        self._people = ExitStack()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._people.close()
        self.stop()

    def person(self, name, role="member", password=None):
        """The account of that name, made if need be, with a new token."""
        config = Config(data_dir=self.data_dir, database_url=self.database_url)
        with closing(Database(config)) as database:
            context = Context(config, database, time.time)
            tokens = Tokens(context)
            accounts = Accounts(context, tokens)
            try:
                user = accounts.get(name)
            except NotFound:
                user = accounts.add(name, role, password)
            token = tokens.create(Caller(user.id, user.name, user.role), "test")[1]
        return self._people.enter_context(Person(self.url, name, token))

    def stranger(self):
        return self._people.enter_context(Person(self.url, None, None))

    def restart(self):
        """On the same port, so that people's clients go on working."""
        self.stop()
        self.start()


class ThreadLab(_AnyLab):
    """`options` are the lab's configuration. `skip` moves its clock, which otherwise follows the real one."""

    def __init__(self, folder, lab_file=None, **options):
        super().__init__(folder, lab_file, options.get("database_url"))
        self._options = {"requests_per_s": 10_000} | options
        self._skipped_s = 0.0

    def now(self):
        return time.time() + self._skipped_s

    def skip(self, seconds):
        self._skipped_s += seconds

    @property
    def connections(self):
        return list(self._server.server_state.connections)

    def cut_connections(self):
        """Drop the open WebSockets with no farewell, as a failing network does."""
        sockets = [c for c in self.connections if isinstance(c, StreamProtocol)]
        assert sockets
        for each in sockets:
            each.loop.call_soon_threadsafe(each.transport.abort)

    def start(self):
        config = Config(data_dir=self.data_dir, config=self.lab_file, port=self.port, **self._options)
        shortcuts.furnish(config)
        self.lab = Lab(config, clock=self.now)
        listener = listen(config)
        self.url, self.port = url_of(listener), listener.getsockname()[1]
        self._server = web_server(self.lab)
        shortcuts.share_routes(self._server.config.app)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        until(lambda: self._server.started)

    def stop(self):
        if self._thread.is_alive():
            self._server.should_exit = True
            self._thread.join()
            self.lab.close()


class ProcessLab(_AnyLab):
    """`command` is how to run implantlab, and `variables` its environment. `output` has what it printed."""

    def __init__(self, folder, lab_file=None, command=IMPLANTLAB, **variables):
        super().__init__(folder, lab_file, variables.get("IMPLANTLAB_DATABASE_URL"))
        self._command, self._folder, self._variables = command, folder, variables
        self.output = []

    def start(self):
        options = ["--port", str(self.port), "--data-dir", self.data_dir]
        self.process = subprocess.Popen(
            [*self._command, "serve", *options, *(["--config", self.lab_file] if self.lab_file else [])],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=self._folder,
            env=environment(**self._variables),
            start_new_session=True,
        )
        first_lines = queue.Queue()
        threading.Thread(target=self._collect, args=(self.process, first_lines), daemon=True).start()
        while not (found := re.search(r"is at (http://[\d.]+:(\d+))", line := first_lines.get(timeout=90))):
            assert line, "".join(self.output)
        self.url, self.port = found[1], int(found[2])
        self.stranger().ok("GET", "/health")

    def _collect(self, process, lines):
        with process.stdout:
            for line in process.stdout:
                self.output.append(line)
                lines.put(line)
        lines.put("")

    def setup_link(self):
        return until(lambda: re.findall(r"http://\S+/#/setup/\S+", "".join(self.output)))[-1]

    def workers(self):
        """The rigs' processes, and any job's."""
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.NoSuchProcess):  # It has just ended.
                found += [child] * ("spawn_main" in " ".join(child.cmdline()))
        return found

    def kill(self, *, with_workers=False):
        for process in [psutil.Process(self.process.pid), *(self.workers() if with_workers else ())]:
            process.kill()
        self.process.wait()

    def stop(self):
        if self.process.poll() is None:
            workers = self.workers()
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(30)
            for process in (self.process, *workers):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
