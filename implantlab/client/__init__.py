"""The Python client. `docs/client.md` is its manual."""

from implantlab.client.connection import LabError
from implantlab.client.courses import Course, Exercise, StoredProtocol
from implantlab.client.detections import Detection
from implantlab.client.files import File
from implantlab.client.lab import Booking, Client
from implantlab.client.rigs import Rig
from implantlab.client.runs import Run
from implantlab.client.sessions import Session

__all__ = [
    "Booking",
    "Client",
    "Course",
    "Detection",
    "Exercise",
    "File",
    "LabError",
    "Rig",
    "Run",
    "Session",
    "StoredProtocol",
]
