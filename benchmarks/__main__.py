"""Measure the lab beside its peers, and print Markdown tables. Run it on a machine that is otherwise idle.

It exits with 1 if a part could not do its work. A missed target is only marked.
"""

import argparse
import importlib
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from benchmarks.harness.lab import compile_product
from benchmarks.harness.report import Failed, Plan

PARTS = (
    "streaming",
    "latency",
    "closed_loop",
    "overview",
    "storage",
    "analysis",
    "seizures",
    "simulation",
    "lists",
    "classroom",
    "cluster",
    "startup",
    "soak",
)
LONG_PARTS = ("week", "review", "accuracy")
# These have options and tables of their own. Each has the arguments of a quick, a usual and a long run.
SCRIPTS: dict[str, tuple[list[str], ...]] = {
    "large_session": (["--gigabytes", "0.1"], ["--gigabytes", "1"], []),
    "dashboard": (["--minutes", "0.04"], [], []),
}


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    return (
        f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


def _others_cpu_s() -> float:
    """The machine's CPU time so far, less that of this process and of the children that it has waited for."""
    machine = psutil.cpu_times()
    return machine.user + getattr(machine, "nice", 0.0) + machine.system - sum(os.times()[:4])


def _run(name: str, plan: Plan) -> None:
    print(f"\n## {name}\n", flush=True)
    if name in SCRIPTS:
        command = [
            sys.executable,
            "-m",
            f"benchmarks.{name}",
            *SCRIPTS[name][2 if plan.long else plan.size(1, 0)],
        ]
        if subprocess.run(command, env=os.environ | {"TMPDIR": str(plan.folder)}, check=False).returncode:
            raise Failed("Its error is above.")
        return
    print("| | measured | target | |\n|---|---|---|---|", flush=True)
    for row in importlib.import_module(f"benchmarks.{name}").run(plan):
        print(row, flush=True)


def main() -> int:
    usual = [*PARTS, *SCRIPTS]
    names = [*usual, *LONG_PARTS]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(names))
    parser.add_argument("--long", action="store_true", help=f"also {', '.join(LONG_PARTS)}, and larger sizes")
    parser.add_argument("--quick", action="store_true", help="one small run of each, too rough to quote")
    parser.add_argument("--folder", type=Path, help="where the recordings go, for the time of a part")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in names]:
        parser.error(f"there is no part {unknown[0]!r}. The parts are {', '.join(names)}.")
    if options.folder is not None and not options.folder.is_dir():
        parser.error(f"there is no folder {options.folder}. Make it first.")
    # As the `implantlab` command does for itself; the peers and the viewers inherit it.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

    compile_product()
    print(_machine())
    status, began = 0, time.perf_counter()
    for name in options.parts or (names if options.long else usual):
        others_s, started = _others_cpu_s(), time.perf_counter()
        with tempfile.TemporaryDirectory(dir=options.folder, prefix="benchmark-") as folder:
            try:
                _run(name, Plan(Path(folder).absolute(), options.quick, options.long))
            except (Failed, httpx.HTTPError) as failure:
                print(f"{name} failed. {failure}", file=sys.stderr)
                status = 1
        if os.name == "posix":  # Windows does not tell what children used.
            took_s = time.perf_counter() - started
            cores = max(0.0, _others_cpu_s() - others_s) / took_s
            print(f"\nThat took {took_s:.0f} s, while other work took {cores:.2f} cores.", flush=True)
    print(f"\nAll of it took {(time.perf_counter() - began) / 60:.1f} min.")
    return status


if __name__ == "__main__":
    sys.exit(main())
