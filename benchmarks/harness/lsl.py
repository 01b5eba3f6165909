"""The pattern through Lab Streaming Layer. LSL broadcasts, so it runs only in a private network namespace."""

import importlib
import json
import sys
import threading
import time
from dataclasses import astuple
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from benchmarks.harness import ramp
from benchmarks.harness.namespaces import require_isolation, run_isolated
from benchmarks.harness.peers import blocks
from benchmarks.harness.processes import PATIENCE_S, child, cpu_ms_per_s
from benchmarks.harness.report import Failed
from benchmarks.harness.viewers import Tally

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
[log]
level = -3
"""
_BUFFER_S = 10
"""LSL's default of 360 s would set aside gigabytes for each viewer."""


def lsl_cpu(load: ramp.Load, seconds: float) -> tuple[float, int]:
    """The outlet's CPU ms a second, and the samples that its inlets lost."""
    cpu, lost = json.loads(run_isolated(__name__, json.dumps([astuple(load), seconds])))
    return cpu, lost


def _pylsl() -> Any:
    require_isolation()
    pylsl = importlib.import_module("pylsl")
    pylsl.set_config_content(_CONFIG)
    return pylsl


def _outlet(pipe: Connection, load: ramp.Load) -> None:
    pylsl = _pylsl()
    info = pylsl.StreamInfo("pattern", "EEG", load.channels, load.rate_hz, "int16", "benchmark")
    outlet = pylsl.StreamOutlet(info, load.block_rows, _BUFFER_S)
    pipe.send(None)
    for wait_s, _, counts in blocks(load):
        time.sleep(wait_s)
        outlet.push_chunk(counts)


def _inlets(pipe: Connection, load: ramp.Load) -> None:
    pylsl = _pylsl()
    (info,) = pylsl.resolve_byprop("name", "pattern", timeout=PATIENCE_S)
    tallies = [Tally() for _ in range(load.viewers)]

    def follow(tally: Tally) -> None:
        inlet = pylsl.StreamInlet(info, _BUFFER_S)
        counts, index = np.empty((load.block_rows, load.channels), np.int16), 0
        while True:
            if rows := len(inlet.pull_chunk(1.0, len(counts), counts, as_numpy=True)[1]):
                # LSL numbers no samples, so the ramp itself has to tell where a chunk begins.
                index += (int(counts[0, 0]) - index) % ramp.PERIOD
                ramp.check(index, counts[:rows])
                tally.count(0, index, rows)
                index += rows

    threads = [threading.Thread(target=follow, args=(tally,), daemon=True) for tally in tallies]
    for thread in threads:
        thread.start()
    while not all(tally.samples for tally in tallies):
        time.sleep(0.05)
    pipe.send(None)
    pipe.recv()
    if not all(thread.is_alive() for thread in threads):
        raise Failed("An LSL inlet failed.")
    pipe.send(sum(tally.lost for tally in tallies))


def _main() -> None:
    require_isolation()
    shape, seconds = json.loads(sys.argv[1])
    load = ramp.Load(*shape)
    with child(_outlet, load) as outlet:
        outlet.hear()
        with child(_inlets, load) as inlets:
            inlets.hear()
            print(json.dumps([cpu_ms_per_s(outlet.process, seconds), inlets.finish()]))


if __name__ == "__main__":
    _main()
