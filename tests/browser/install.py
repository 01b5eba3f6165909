"""Makes sure of a browser for the tests: `python -m tests.browser.install`."""

import os
import shutil
import subprocess
import sys


def chromium_on_path():
    """The headless shell comes first, since a page costs it about half the CPU."""
    names = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


def _from_debian():
    if not (hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("apt-get")):
        return False
    quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    subprocess.run(["apt-get", "update", "-qq"], env=quiet, check=False)
    subprocess.run(
        [
            "apt-get",
            "install",
            "-qq",
            "--no-install-recommends",
            "chromium-headless-shell",
            "fonts-dejavu-core",
        ],
        env=quiet,
        check=False,
    )
    return chromium_on_path() is not None


def _from_playwright():
    command = [sys.executable, "-m", "playwright", "install", "--only-shell", "chromium"]
    return subprocess.run(command, check=False).returncode == 0


if __name__ == "__main__" and not (chromium_on_path() or _from_debian() or _from_playwright()):
    sys.exit("The browser tests need Chromium, and it could not be installed. Put `chromium` on PATH.")
