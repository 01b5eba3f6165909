"""A span of a session as one array, for notebooks."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic_core import to_json

from implantlab.recording.table import Table
from server.api.common import TheLab, Who
from server.api.samples import TheSpan
from server.errors import Invalid

router = APIRouter()

MAX_VALUES = 500_000_000
_BINARY = "application/octet-stream"
_REPLY: dict[int | str, dict[str, Any]] = {
    200: {"content": {_BINARY: {"schema": {"type": "string", "format": "binary"}}}}
}


@router.get("/sessions/{id}/values", tags=["sessions"], response_class=StreamingResponse, responses=_REPLY)
def get_values(
    id: str,
    span: TheSpan,
    lab: TheLab,
    caller: Who,
    even: Annotated[bool, Query(description="Interpolate slower segments to the highest rate.")] = False,
    gaps: Annotated[bool, Query(description="List each gap's row, length and cause, if `even`.")] = False,
) -> StreamingResponse:
    """One line of JSON, and then the rows as little-endian float64 in each channel's unit, with NaN in gaps.

    The line has `stream`, `channels`, `recorded_rates_hz`, `gaps` and `stretches`. Each stretch gives the
    `start_s`, `rate_hz` and `n_samples` of consecutive rows.
    """
    recording = lab.sessions.open(caller, id)
    stream, channels = span.resolve(recording)
    table = Table(recording, stream, span.start_s, span.stop_s, channels, even=even)
    count = sum(each.n_samples for each in table.stretches) * len(channels)
    if count > MAX_VALUES:
        raise Invalid(
            f"That is {count:,} values ({count * 8 / 1e9:.1f} GB), and an array holds {MAX_VALUES:,}. "
            "Narrow start_s and stop_s, ask for fewer channels, or export the session.",
            limit=MAX_VALUES,
        )
    setup = recording.channel_setup
    bad = setup.bad(stream)
    header = {
        "stream": stream,
        "channels": [
            {"name": c.name, "unit": c.unit, "label": setup.label(stream, c.name), "bad": c.name in bad}
            for c in table.grid.channels
        ],
        "stretches": table.stretches,
        "recorded_rates_hz": sorted({part.stream.rate_hz for part in table.grid.parts}),
        "gaps": table.gaps() if gaps and even else None,
    }
    line = to_json(header) + b"\n"
    rows: Iterator[bytes] = (piece.astype("<f8", copy=False).tobytes() for piece in table.pieces())
    headers = {"Content-Length": str(len(line) + 8 * count)}
    return StreamingResponse(chain([line], rows), media_type=_BINARY, headers=headers)
