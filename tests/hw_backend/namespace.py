"""Lab Streaming Layer broadcasts, so the cases that start it run in a network namespace of their own.

They live in files that pytest does not collect by itself, and each begins with `require_namespace()`.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

_OUTER = "IMPLANTLAB_TEST_OUTER_NETWORK"
_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[tuning]
MulticastMinRTT = 0.1
TimeProbeCount = 3
TimeUpdateMinProbes = 2
TimeProbeInterval = 0.02
[log]
level = -2
"""


def _network():
    return str(Path("/proc/self/ns/net").readlink())


def require_namespace():
    if _OUTER not in os.environ or os.environ[_OUTER] == _network():
        pytest.fail(
            "These cases start LSL. Run them through the test that calls run_isolated.", pytrace=False
        )


def run_isolated(cases, tmp_path):
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    unshare, ip = shutil.which("unshare", path=path), shutil.which("ip", path=path)
    if not (unshare and ip):
        pytest.skip("LSL is tested only in a private network namespace, which needs Linux's unshare and ip")
    isolated = [
        unshare,
        "-n" if os.geteuid() == 0 else "-rn",
        "sh",
        "-c",
        '"$0" link set lo up && exec "$@"',
        ip,
    ]
    trial = subprocess.run([*isolated, "true"], capture_output=True, text=True, check=False)
    if trial.returncode:
        pytest.skip(
            f"LSL is tested only in a private network namespace, and none can be made: {trial.stderr}"
        )

    (tmp_path / "lsl_api.cfg").write_text(_CONFIG)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}
    environment |= {_OUTER: _network(), "LSLAPICFG": str(tmp_path / "lsl_api.cfg"), "CI": "true"}
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "--durations=0"]
    command += [f"--basetemp={tmp_path / 'cases'}", str(cases)]
    run = subprocess.run(
        [*isolated, *command], env=environment, capture_output=True, text=True, timeout=200, check=False
    )
    print(run.stdout, run.stderr)
    assert run.returncode == 0, "A case failed in the namespace. Its report is in the captured output."
