"""`implantlab agent`."""

import logging
import threading
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from server.cli.options import DataDir
from server.errors import Invalid, Unavailable
from server.logs import start_logging
from server.shutdown import on_shutdown

_HAND_IN_S = 5.0


def agent(
    config: Annotated[
        Path | None, typer.Option(help="The lab.toml that declares this machine's rigs.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="By default its NATS user's, or else the machine's.")
    ] = None,
    simulators: Annotated[
        int | None, typer.Option(help="How many of the lab's simulated rigs may run here.", show_default="0")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Offer this machine's rigs to the lab at IMPLANTLAB_NATS_URL. Ctrl-C completes open sessions."""
    from implantlab.system import raise_open_file_limit
    from server.config import load_config, require_cluster_extra

    start_logging()
    raise_open_file_limit()
    options = load_config(config=config, name=name, simulators=simulators, data_dir=data_dir)
    if options.nats_url is None:
        raise Invalid("Set IMPLANTLAB_NATS_URL to the lab's NATS, as in tls://USER:PASSWORD@HOST:4222.")
    require_cluster_extra("nats")
    from server.hosts.nats.agent import Agent
    from server.latency import tune_for_latency

    tune_for_latency()
    ending = threading.Event()
    on_shutdown(ending.set)
    with closing(Agent(options)) as running:
        try:
            running.bus.link.wait(3)
        except Unavailable as error:
            logging.warning("%s The agent keeps trying.", error)
        waited_s, joined = 0.0, False
        while not ending.wait(0.1):
            waited_s += 0.1
            if not joined and running.heartbeat.accepted.is_set():
                joined = True
                print(
                    f"The agent {running.name} has joined the lab. Its data is in {running.folder}",
                    flush=True,
                )
            elif not joined and 10 <= waited_s < 10.1:
                logging.warning(
                    "The lab has not answered. Check that it runs, and the NATS user's permissions."
                )
        running.stop_rigs()
        deadline = time.monotonic() + _HAND_IN_S
        while running.spool.sessions() and running.bus.link.connected and time.monotonic() < deadline:
            time.sleep(0.1)
        if left := len(running.spool.sessions()):
            print(f"{left} recording(s) stay in {running.folder} until the agent runs again.", flush=True)
