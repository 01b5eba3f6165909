"""The real `implantlab serve` on loopback, with its default options unless a part says otherwise."""

import compileall
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import psutil

from benchmarks.harness.processes import PATIENCE_S, family
from benchmarks.harness.report import Failed
from implantlab.recording import Recording, open_recording

ROOT = Path(__file__).parents[2]
IMPLANTLAB = [sys.executable, "-m", "server.cli"]
PASSWORD = "only for the benchmark"


def environment(**options: object) -> dict[str, str]:
    """Without the user's own IMPLANTLAB_* options, which could name a real lab's database."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("IMPLANTLAB_")}
    chosen = {f"IMPLANTLAB_{name.upper()}": str(value) for name, value in options.items()}
    return inherited | {"PYTHONPATH": str(ROOT)} | chosen


def compile_product() -> None:
    """As installing it does. A checkout may have no bytecode, and would compile itself at each start."""
    for package in ("implantlab", "server", "sim_backend", "hw_backend"):
        compileall.compile_dir(ROOT / package, quiet=2)


def wait_until(condition: Callable[[], object], what: str, patience_s: float = PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    while not condition():
        if time.monotonic() > deadline:
            raise Failed(f"{what} took more than {patience_s:g} s.")
        time.sleep(0.1)


class Account(httpx.Client):
    """Paths are under /api/v1."""

    def __init__(self, url: str) -> None:
        super().__init__(base_url=f"{url}/api/v1", timeout=PATIENCE_S, trust_env=False)

    def call(self, method: str, path: str, body: object = None, **query: Any) -> Any:
        response = self.request(method, path, json=body, params=query)
        if not response.is_success:
            raise Failed(f"{method} {path} gave {response.status_code}: {response.text}")
        return response.json() if response.content else None

    def take(self, rig: str, **settings: object) -> None:
        self.call("POST", f"/rigs/{rig}/lease")
        self.call("PATCH", f"/rigs/{rig}/settings", settings)

    def record_fast(self, seconds: float, *, channels: int, rate_hz: float) -> str:
        """A session of the pattern, made at full speed by a protocol."""
        steps = [
            {"set": {"potential": {"channels": channels, "rate_hz": rate_hz}}},
            {"record": {"duration_s": seconds}},
        ]
        return self._run_fast("pattern", steps)

    def record_twin(self, rig: str, seconds: float) -> str:
        """A session at the default settings, made likewise."""
        return self._run_fast(rig, [{"record": {"duration_s": seconds}}])

    def _run_fast(self, rig: str, steps: object) -> str:
        protocol = {"rig": rig, "pace": "fast", "seed": 1, "steps": steps}
        run = self.call("POST", "/runs", {"protocol": protocol})
        path = f"/runs/{run['id']}"
        wait_until(lambda: self.call("GET", path)["state"] not in ("queued", "running"), "A run", 900)
        if (run := self.call("GET", path))["state"] != "complete":
            raise Failed(f"The run is {run['state']}: {run.get('reason')}")
        return str(run["sessions"][0])


class Lab:
    """`answered_after_s` runs from the start of the process to the first answer of /health."""

    def __init__(self, folder: Path, stack: ExitStack, options: dict[str, object], prelude: str = "") -> None:
        self.data_dir = folder / "lab"
        self._stack = stack
        command = (
            [sys.executable, "-c", f"{prelude}; import server.cli; server.cli.main()"]
            if prelude
            else IMPLANTLAB
        )
        started = time.perf_counter()
        self._server = subprocess.Popen(
            [*command, "serve", "--host", "127.0.0.1", "--port", "0", "--data-dir", str(self.data_dir)],
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=environment(**options),
        )
        self.process = psutil.Process(self._server.pid)
        stack.callback(self._stop)
        assert self._server.stdout is not None
        self._output = self._server.stdout
        if not (found := re.search(r"http://[\d.]+:\d+", self._output.readline())):
            raise Failed("The lab did not start. Its error is above.")
        self.url = found[0]
        self.stranger().call("GET", "/health")
        self.answered_after_s = time.perf_counter() - started

    def stranger(self) -> Account:
        return self._stack.enter_context(Account(self.url))

    def set_up(self) -> Account:
        """The administrator of a new lab."""
        return self._join(self._output.readline().strip().rpartition("/")[2], "admin")

    def invite(self, admin: Account, name: str) -> Account:
        return self._join(admin.call("POST", "/invitations", {})["code"], name)

    def recording(self, session: str) -> Recording:
        return open_recording(self.data_dir / "recordings" / session)

    def _join(self, code: str, name: str) -> Account:
        account = self.stranger()
        account.call("POST", "/auth/join", {"code": code, "name": name, "password": PASSWORD})
        token = account.call("POST", "/tokens", {"name": "benchmark"})["token"]
        account.cookies.clear()
        account.headers["Authorization"] = f"Bearer {token}"
        return account

    def _stop(self) -> None:
        processes = family(self.process) if self._server.poll() is None else []
        self._server.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._server.wait(30)
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._server.communicate()


@contextmanager
def serve(folder: Path, *, prelude: str = "", **options: object) -> Iterator[Lab]:
    """The lab in `folder`, new unless one was served there before. It compresses only if it is told to.

    `prelude` is Python to run first in its process, which can switch a part of it off for a comparison.
    """
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        yield Lab(folder, stack, {"compress": False} | options, prelude)
