"""A real OpenID provider for the tests: the npm package oidc-provider, which `make test` installs here."""

import json
import shutil
import subprocess
import sysconfig
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
SECRET = "a secret with + / = : and %41"


@contextmanager
def real_provider(redirect_uri, people):
    """Gives its issuer. `people` has each one's claims, by the name that they sign in with."""
    assert (HERE / "node_modules").is_dir(), "The provider is not installed. Run `make test`."
    node = shutil.which("node", path=sysconfig.get_path("scripts")) or "node"
    client = {"client_id": "lab", "client_secret": SECRET, "redirect_uris": [redirect_uri]}
    command = [node, HERE / "provider.mjs", json.dumps({"client": client, "people": people})]
    # It ends when its input is closed.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield next(line for line in process.stdout if line.startswith("issuer ")).split()[1]
