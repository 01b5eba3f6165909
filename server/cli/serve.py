"""`implantlab serve`."""

import gc
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from server.cli.options import DataDir
from server.logs import start_logging
from server.shutdown import on_shutdown


def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on. 0.0.0.0 is all.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes any free one.", show_default="8000")] = None,
    data_dir: DataDir = None,
    config: Annotated[Path | None, typer.Option(help="A lab.toml that declares real rigs.")] = None,
) -> None:
    """Start the lab. Ctrl-C stops it, and completes the open sessions that do not resume."""
    gc.disable()  # Collecting during the imports frees next to nothing. `tune_for_latency` turns it on again.
    from implantlab.system import raise_open_file_limit
    from server.accounts.users import link_path
    from server.config import load_config
    from server.lab import Lab
    from server.latency import tune_for_latency
    from server.serving import listen, url_of, web_server

    start_logging()
    raise_open_file_limit()
    options = load_config(host=host, port=port, data_dir=data_dir, config=config)
    with listen(options) as listener, ExitStack() as opened:
        options = options.model_copy(update={"port": listener.getsockname()[1]})
        lab = opened.enter_context(closing(Lab(options)))
        # Uploads are spooled to temporary files, which belong on the disk whose space was checked.
        tempfile.tempdir = str(options.scratch_dir)
        server = web_server(lab)
        # This stands before uvicorn takes the signals and after it hands them back,
        # so that no signal can cut short the closing of the sessions.
        on_shutdown(lambda: setattr(server, "should_exit", True))

        url = (options.public_url or url_of(listener)).rstrip("/")
        print(f"implantlab is at {url}, with its data in {options.data_dir}", flush=True)
        if (code := lab.accounts.setup_code()) is not None:
            print(
                f"Create the administrator with this one-time link: {url}{link_path('setup', code)}",
                flush=True,
            )
        tune_for_latency()
        server.run([listener])
