"""Builds the manual into `server/static/manual`. Any warning fails the build."""

import logging
import sys
from pathlib import Path

from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

logging.basicConfig(format="%(message)s", level=logging.WARNING)
config = load_config(str(Path(__file__).parents[1] / "mkdocs.yml"))
config.plugins.on_startup(command="build", dirty=False)
try:
    build(config)
except Abort as error:
    # Make takes this file as the sign of a finished build.
    Path(config.site_dir, "third-party-licences.txt").unlink(missing_ok=True)
    sys.exit(f"The manual was not built. {error.message}")
