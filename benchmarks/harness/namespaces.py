"""Private network namespaces, from which nothing reaches a real network. Only Linux has them."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.harness.lab import ROOT, environment
from benchmarks.harness.report import Failed

NEAR, FAR = "192.0.2.1", "192.0.2.2"
"""The two ends of a `Cable`, from the range that is kept for examples."""
_OUTER = "BENCHMARK_OUTER_NETWORK"


class NoNamespace(Exception):
    """The message says why none can be made."""


def _tool(name: str) -> str:
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    if (found := shutil.which(name, path=path)) is None:
        raise NoNamespace(f"a private network namespace needs Linux's {name}")
    return found


def _network() -> str:
    return str(Path("/proc/self/ns/net").readlink())


def run_isolated(module: str, *arguments: str) -> bytes:
    """Run a module where there is only loopback, and give its output."""
    flags = "-n" if sys.platform != "win32" and os.geteuid() == 0 else "-rn"
    isolated = [_tool("unshare"), flags, "sh", "-c", '"$0" link set lo up && exec "$@"', _tool("ip")]
    trial = subprocess.run([*isolated, "true"], capture_output=True, text=True, check=False)
    if trial.returncode:
        raise NoNamespace(f"no private network namespace can be made ({trial.stderr.strip()})")
    run = subprocess.run(
        [*isolated, sys.executable, "-m", module, *arguments],
        stdout=subprocess.PIPE,
        cwd=ROOT,
        env=environment() | {_OUTER: _network()},
        check=False,
    )
    if run.returncode:
        raise Failed(f"{module} failed. Its error is above.")
    return run.stdout


def require_isolation() -> None:
    up = [name for name, interface in psutil.net_if_stats().items() if interface.isup]
    if _OUTER not in os.environ or os.environ[_OUTER] == _network() or up != ["lo"]:
        sys.exit("This runs only in a private network namespace. Use `python -m benchmarks`.")


@dataclass(frozen=True)
class Cable:
    """`beyond` goes before a command that is to run at the far end."""

    beyond: list[str]

    def plug(self, *, connected: bool) -> None:
        subprocess.run([_tool("ip"), "link", "set", "near", "up" if connected else "down"], check=True)


@contextmanager
def second_machine() -> Iterator[Cable]:
    """From within `run_isolated`: another namespace, joined to this one by a virtual cable."""
    require_isolation()
    ip, wait = _tool("ip"), ["sh", "-c", "echo && read line"]
    with subprocess.Popen(
        [_tool("unshare"), "-n", *wait], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as far:
        assert far.stdout is not None
        far.stdout.readline()
        cable = Cable([_tool("nsenter"), "--target", str(far.pid), "--net"])
        for command in (
            [ip, "link", "add", "near", "type", "veth", "peer", "name", "far", "netns", str(far.pid)],
            [ip, "address", "add", f"{NEAR}/24", "dev", "near"],
            [*cable.beyond, ip, "address", "add", f"{FAR}/24", "dev", "far"],
            [*cable.beyond, ip, "link", "set", "far", "up"],
        ):
            subprocess.run(command, check=True)
        cable.plug(connected=True)
        yield cable
