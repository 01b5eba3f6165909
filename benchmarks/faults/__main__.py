"""The soak's options, its small disk and its verdict."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.faults.checks import judge
from benchmarks.faults.ordeal import Ordeal
from benchmarks.harness.lab import compile_product
from benchmarks.harness.report import Failed

_DISK_MB = 700
_LARGEST_DISK_BYTES = 5e9


def main() -> int:
    parser = argparse.ArgumentParser(prog="make soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="the least that it records")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--disk", type=Path, help="a small file system of its own, which will be filled")
    options = parser.parse_args()
    if options.disk is None:
        return _again_on_a_disk_in_memory()
    if shutil.disk_usage(options.disk).total > _LARGEST_DISK_BYTES:
        parser.error(
            "--disk is filled to its last byte. Name a file system of under 5 GB that nothing else uses."
        )
    compile_product()
    with (
        tempfile.TemporaryDirectory(dir=options.disk) as folder,
        Ordeal(Path(folder), options.seed) as ordeal,
    ):
        try:
            ordeal.run(options.minutes * 60, options.kills)
            rows = judge(ordeal)
        except Failed as failure:
            print(f"The soak failed. {failure}")
            return 1
    print("| what | measured | target | |", "|---|---|---|---|", *rows, sep="\n")
    return int(any(row.met is False for row in rows))


def _again_on_a_disk_in_memory() -> int:
    """Linux lets anyone mount one, where only their own processes see it."""
    if shutil.which("unshare") is None:
        sys.exit(
            'Make a file system of about 700 MB, such as a RAM disk, and run: make soak ARGS="--disk PATH"'
        )
    with tempfile.TemporaryDirectory() as mount:
        script = f'mount -t tmpfs -o size={_DISK_MB}m tmpfs "$0" && exec "$@" --disk "$0"'
        again = [sys.executable, "-m", "benchmarks.faults", *sys.argv[1:]]
        return subprocess.call(
            ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", script, mount, *again]
        )


if __name__ == "__main__":
    sys.exit(main())
