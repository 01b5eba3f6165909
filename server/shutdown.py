"""Every way in which a terminal, a service manager or the system asks a process to end."""

import signal
import sys
from collections.abc import Callable

_WINDOWS_CLOSING = (2, 5, 6)
"""CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT."""
_console_handlers: list[object] = []
"""Windows keeps only a pointer to each."""


def on_shutdown(begin: Callable[[], None]) -> None:
    """Call `begin` in place of ending. A lab that was started with `nohup` still outlives its terminal."""
    for number in _signals("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: begin())
    _outlast_the_console(begin)


def leave_shutdown_to_parent() -> None:
    """A terminal signals its whole group, and the parent ends its children in order."""
    for number in _signals("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK", "SIGQUIT", "SIGTSTP"):
        signal.signal(number, signal.SIG_IGN)
    _outlast_the_console(lambda: None)


def _signals(*names: str) -> list[signal.Signals]:
    return [signal.Signals[name] for name in names if hasattr(signal, name)]


def _outlast_the_console(begin: Callable[[], None]) -> None:
    """When a console closes, Windows ends a process as soon as its handler returns, or after 5 s."""
    if sys.platform == "win32":
        import ctypes
        import threading

        def handle(event: int) -> bool:
            if event in _WINDOWS_CLOSING:
                begin()
                threading.Event().wait()
            return False

        _console_handlers.append(handler := ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
