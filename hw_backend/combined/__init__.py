"""Several devices as one rig, on the clock of the first."""

from hw_backend.combined.driver import CombinedDriver

__all__ = ["CombinedDriver"]
