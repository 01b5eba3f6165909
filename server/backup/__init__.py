"""A whole lab as one zip file, and back. An incremental one holds only what those beside it lack."""

from server.backup.making import back_up
from server.backup.manifest import VERSION
from server.backup.restoring import restore

__all__ = ["VERSION", "back_up", "restore"]
