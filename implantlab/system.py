"""The few calls that differ between Linux, macOS and Windows."""

import os
import ssl
import sys
from contextlib import suppress
from os import PathLike

_WANTED_OPEN_FILES = (65_536, 10_240)
"""macOS refuses more than its OPEN_MAX, the second, though it calls the hard limit infinite."""


def sync_file(descriptor: int) -> None:
    """Make what has been written survive a power cut. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # Network shares and some file systems know only `fsync`.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def raise_open_file_limit() -> None:
    """Each viewer and each rig takes several descriptors, and macOS starts a process with 256."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _WANTED_OPEN_FILES:
            wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            with suppress(OSError, ValueError):
                if soft != resource.RLIM_INFINITY and soft < wanted:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return


def tls_context(ca_file: str | PathLike[str] | None) -> ssl.SSLContext:
    """Trusts `ca_file` alone, or else the system's authorities and certifi's.

    The Python from python.org finds none of the system's on macOS.
    """
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file is None and not {"SSL_CERT_FILE", "SSL_CERT_DIR"} & os.environ.keys():
        import certifi

        context.load_verify_locations(certifi.where())
    return context
