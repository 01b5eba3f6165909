"""The Open Ephys GUI, through its HTTP API and its ZMQ Interface plugin."""

from hw_backend.openephys.driver import OpenEphysDriver

__all__ = ["OpenEphysDriver"]
