import importlib
import subprocess
import sys

import pytest

from benchmarks.__main__ import LONG_PARTS, PARTS
from benchmarks.harness.ramp import ramp
from benchmarks.harness.report import Failed
from benchmarks.harness.viewers import Tally
from implantlab import wire
from tests.labs import ROOT


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=ROOT)


def test_a_part_runs_against_a_real_lab_and_leaves_nothing_behind(tmp_path):
    done = python("-m", "benchmarks", "--quick", "--folder", tmp_path, "closed_loop")
    assert done.returncode == 0, done.stderr
    assert "| 2 ms blocks: block to action, p99 |" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_every_part_loads():
    assert all(callable(importlib.import_module(f"benchmarks.{name}").run) for name in (*PARTS, *LONG_PARTS))


def test_a_viewer_counts_what_is_lost_and_fails_on_one_wrong_sample():
    tally = Tally()
    for start in (29_990, 30_010, 30_035):
        tally.take(wire.encode_rows(1, 0, start, 0, ramp(start, 20, 3)))
    assert (tally.samples, tally.lost) == (60, 5)
    spoilt = ramp(30_055, 20, 3).copy()
    spoilt[11, 2] += 1
    with pytest.raises(Failed, match="not the pattern"):
        tally.take(wire.encode_rows(1, 0, 30_055, 0, spoilt))


def test_lsl_is_not_even_loaded_outside_a_namespace_of_its_own():
    # With the import blocked, a broken guard gives another error, and still starts no LSL.
    code = "import sys; sys.modules['pylsl'] = None; from benchmarks.harness import lsl; lsl._pylsl()"
    assert python("-c", code).stderr.startswith("This runs only in a private network namespace")
