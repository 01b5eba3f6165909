"""Work for jobs. Each job's process imports this, so it stays light."""

import os
import threading
import time


def endless(pid_file, progress):
    pid_file.write_text(str(os.getpid()))
    progress(0.25)
    threading.Event().wait()


def lasting(*_):
    threading.Event().wait()


def refusing(_):
    raise ValueError("Not so.")


def leaving_a_part(_folder, path, *more):
    """In place of an export: it writes a little, as a file and in a folder, and never ends."""
    path.with_name(".partial-folder").mkdir()
    path.with_name(".partial-file.edf").write_bytes(bytes(5000))
    while True:
        more[-1](0.5 + time.monotonic() % 0.1)
        time.sleep(0.03)
