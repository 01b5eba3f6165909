"""Intan controllers, through the TCP interface of the RHX software."""

from hw_backend.intan.driver import IntanDriver

__all__ = ["IntanDriver"]
