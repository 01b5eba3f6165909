"""The binary form of the envelope routes' reply. `docs/sessions.md` describes it for other languages."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from implantlab.recording import Envelope
from implantlab.signals import Channel

MEDIA_TYPE = "application/octet-stream"
_VERSION = 1
_PREFIX = struct.Struct("<II")  # the version, and the length of the JSON
_VALUE = np.dtype("<f8")


def encode(envelope: Envelope, fields: Mapping[str, Any]) -> bytes:
    """`fields` are those of the JSON reply that `envelope` does not hold."""
    bins = len(envelope.times_s)
    head = to_json({**fields, "channels": envelope.channels, "bins": bins}, inf_nan_mode="null")
    head += b" " * (-len(head) % _VALUE.itemsize)
    rows = np.empty((1 + 2 * len(envelope.channels), bins), _VALUE)
    np.concatenate((envelope.times_s[None], envelope.minimum.T, envelope.maximum.T), out=rows)
    rows[np.isinf(rows)] = np.nan  # JSON has no infinity, and the two forms must agree.
    return b"".join((_PREFIX.pack(_VERSION, len(head)), head, rows.ravel().data))


def decode(data: bytes) -> tuple[Envelope, dict[str, Any]]:
    version, length = _PREFIX.unpack_from(data)
    if version != _VERSION:
        raise ValueError(
            f"The envelope has version {version}, and this implantlab reads version {_VERSION}. "
            "Install the version that the server runs."
        )
    fields = from_json(data[_PREFIX.size : _PREFIX.size + length])
    channels = tuple(Channel(**each) for each in fields.pop("channels"))
    rows = np.frombuffer(data, _VALUE, offset=_PREFIX.size + length).astype(np.float64)
    rows = rows.reshape(1 + 2 * len(channels), fields.pop("bins"))
    return Envelope(channels, rows[0], rows[1 : 1 + len(channels)].T, rows[1 + len(channels) :].T), fields
