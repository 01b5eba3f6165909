"""Type-checks the calls to the operating system for Windows and macOS: `python -m tests.other_systems`.

Only the standard library's types differ between systems. So only the files that import its system modules are
checked, and nothing that they import besides, which takes seconds where the whole check takes minutes.
"""

import re
import sys
from pathlib import Path

from mypy import api

ROOT = Path(__file__).parents[1]
_MODULES = "os|sys|signal|socket|select|selectors|errno|fcntl|resource|ctypes|termios|pwd|grp|mmap|subprocess"
_ALONE = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=skip"]


def main():
    packages = (ROOT / name for name in ("implantlab", "server", "sim_backend", "hw_backend"))
    files = [
        str(path)
        for package in packages
        for path in package.rglob("*.py")
        if path.is_file()  # The built manual has folders that are named for examples.
        and re.search(rf"^\s*(import|from) ({_MODULES})\b", path.read_text(encoding="utf-8"), re.MULTILINE)
    ]
    failed = False
    for platform in ("win32", "darwin"):
        cache = f"--cache-dir={ROOT / '.mypy_cache' / platform}"
        report, errors, status = api.run([*_ALONE, cache, f"--platform={platform}", *files])
        print(f"{platform}: {report}{errors}", end="")
        failed |= bool(status)
    return failed


if __name__ == "__main__":
    sys.exit(main())
