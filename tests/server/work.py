"""Work for jobs. Each job's process imports this, so it stays light."""

import os
import threading


def endless(pid_file, progress):
    pid_file.write_text(str(os.getpid()))
    progress(0.25)
    threading.Event().wait()


def refusing(_):
    raise ValueError("Not so.")
