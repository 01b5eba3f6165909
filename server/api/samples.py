"""Reading what a session or an upload holds: any span at plot width, raw slices, and gaps."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field
from pydantic_core import to_json

from implantlab import envelope_reply, signals
from implantlab.analysis.clipping import clipped_bins
from implantlab.recording import Recording
from implantlab.recording.envelope import envelope_of
from implantlab.recording.gap_list import GapList
from implantlab.recording.selection import LISTING_CHECKS_BYTES
from implantlab.signals import Channel, SampleType
from server.api.common import Limit, Offset, Page, Reply, Seconds, TheLab, Who
from server.errors import Invalid

router = APIRouter()

MAX_VALUES = 2_000_000
MAX_DERIVED = 60_000_000
Points = Annotated[int, Query(ge=1, le=20_000, description="The plot's width: the most bins to give.")]


class Gap(Reply):
    start: int = Field(description="The index of the first missing sample.")
    length: int
    start_s: float
    duration_s: float
    cause: str


class Envelope(Reply):
    """Bin `i` spans `times_s[i]` up to the next. If the samples fit, each is a bin of its own."""

    stream: str
    channels: list[Channel]
    times_s: list[float]
    minimum: list[list[float | None]] = Field(description="By channel, then bin, in the channel's unit.")
    maximum: list[list[float | None]] = Field(description="Null where a bin has no sample.")
    gaps: list[Gap] = Field(description="At most `points` of them: the longest, in time order.")
    n_gaps: int
    clipped: list[list[int]] = Field(description="By channel, the bins that reach the converter's limit.")


class Block(Reply):
    segment: int
    start: int = Field(description="The index of its first sample.")
    start_s: float
    rate_hz: float
    dtype: SampleType
    limits: tuple[float, float] | None = Field(description="The counts at which the converter clips.")
    channels: list[Channel]
    counts: list[list[float]] = Field(
        description="By sample, then channel. A value is count × scale + offset."
    )


class Samples(Reply):
    stream: str
    blocks: list[Block]
    gaps: list[Gap]


@dataclass
class Span:
    stream: str | None = None
    start_s: float = 0
    stop_s: float | None = None
    channels: list[str] | None = None

    def resolve(self, recording: Recording, *, good: bool = False) -> tuple[str, list[int]]:
        """The stream's name and the channels' positions in it. With `good`, a bad one has to be named."""
        if self.stop_s is not None and self.stop_s <= self.start_s:
            message = f"stop_s is {self.stop_s:g}, but must be later than start_s ({self.start_s:g})."
            raise Invalid(message, field="stop_s", value=self.stop_s, limit=self.start_s)
        stream = self.stream or next(iter(recording.streams), "")
        if stream not in recording.streams and stream not in recording.montages:
            known = ", ".join([*recording.streams, *recording.montages]) or "none"
            message = f"There is no stream {stream!r}. The streams are: {known}."
            raise Invalid(message, field="stream", value=stream)
        names = [channel.name for channel in recording.channels(stream)]
        wanted = [
            name if name in names else recording.channel_setup.recorded_name(stream, name)
            for name in self.channels or ()
        ]
        for name in wanted:
            if name not in names:
                message = f"{stream} has no channel {name!r}. Its channels are {', '.join(names[:64])}."
                raise Invalid(message, field="channels", value=name)
        chosen = [names.index(name) for name in dict.fromkeys(wanted)]
        bad = recording.channel_setup.bad(stream) if good else ()
        if not (chosen := chosen or [at for at, name in enumerate(names) if name not in bad]):
            message = f"Every channel of {stream} is marked bad. Name those to analyse all the same."
            raise Invalid(message, field="channels")
        return stream, chosen


async def _span(
    stream: Annotated[str | None, Query(description="Or a montage. By default the main stream.")] = None,
    start_s: Seconds = 0,
    stop_s: Seconds | None = None,
    channels: Annotated[
        list[str] | None, Query(description="By name; repeat the parameter for several. By default all.")
    ] = None,
) -> Span:
    # FastAPI would hand the class itself, as any plain function, to a thread.
    return Span(stream, start_s, stop_s, channels)


TheSpan = Annotated[Span, Depends(_span)]


def _gap(gap: signals.Gap) -> dict[str, Any]:
    times = {"start_s": gap.segment.time_of(gap.start), "duration_s": gap.length / gap.stream.rate_hz}
    return {"start": gap.start, "length": gap.length, **times, "cause": gap.cause}


def _json(content: dict[str, Any]) -> Response:
    # Checking each of many thousand numbers against the model would take longer than reading them.
    return Response(to_json(content, inf_nan_mode="null"), media_type="application/json")


def _check_size(values: int, way_out: str) -> None:
    if values > MAX_VALUES:
        raise Invalid(
            f"That is {values:,} values, and a reply holds {MAX_VALUES:,}. {way_out}", limit=MAX_VALUES
        )


def check_derived(recording: Recording, stream: str, start_s: float, stop_s: float | None) -> None:
    """A montage has no pyramid, so its envelope reads every sample of the stream that it is made of."""
    if stream not in recording.streams and (montage := recording.channel_setup.montage(stream)):
        samples = sum(
            part.stop - part.start for part in recording.select(stream, start_s, stop_s, None).parts
        )
        if samples * max(len(montage.pairs), len(recording.channels(montage.stream or ""))) > MAX_DERIVED:
            raise Invalid(
                f"A montage is drawn from at most {MAX_DERIVED:,} values. Choose a shorter span.",
                limit=MAX_DERIVED,
            )


def _wants_binary(accept: str) -> bool:
    """Only a client that names the binary form gets it, and not if it weighs JSON higher."""
    weights = {}
    for item in accept.lower().split(","):
        weight = re.search(r";\s*q=(\d*\.?\d+)", item)
        weights[item.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0
    json = next((weights[key] for key in ("application/json", "application/*", "*/*") if key in weights), 0)
    return 0 < weights.get(envelope_reply.MEDIA_TYPE, 0) >= json


def _envelope(recording: Recording, span: Span, points: int, request: Request) -> Response:
    stream, channels = span.resolve(recording)
    _check_size(2 * points * len(channels), "Ask for fewer points or channels.")
    check_derived(recording, stream, span.start_s, span.stop_s)
    selection = recording.select(stream, span.start_s, span.stop_s, channels)
    found = envelope_of(selection, points)
    gaps = GapList(selection)
    fields = {
        "stream": stream,
        "gaps": [_gap(gap) for gap in gaps.longest(points)],
        "n_gaps": len(gaps),
        "clipped": clipped_bins(found, selection),
    }
    if _wants_binary(",".join(request.headers.getlist("accept"))):
        reply = Response(envelope_reply.encode(found, fields), media_type=envelope_reply.MEDIA_TYPE)
    else:
        rows = {"times_s": found.times_s, "minimum": found.minimum.T, "maximum": found.maximum.T}
        reply = _json(fields | {"channels": found.channels} | {key: rows[key].tolist() for key in rows})
    reply.headers["Vary"] = "Accept"
    return reply


_OR_BINARY: dict[int | str, dict[str, Any]] = {
    200: {"content": {envelope_reply.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
}


@router.get("/sessions/{id}/envelope", tags=["sessions"], response_model=Envelope, responses=_OR_BINARY)
def get_session_envelope(
    id: str, span: TheSpan, lab: TheLab, caller: Who, request: Request, points: Points = 2000
) -> Response:
    """The minima and maxima of any span, also while recording. A one-sample spike stays visible.

    With `Accept: application/octet-stream`, the same comes in a binary form.
    """
    return _envelope(lab.sessions.open(caller, id), span, points, request)


@router.get("/files/{id}/envelope", tags=["files"], response_model=Envelope, responses=_OR_BINARY)
def get_file_envelope(
    id: str, span: TheSpan, lab: TheLab, caller: Who, request: Request, points: Points = 2000
) -> Response:
    """A preview of an upload, in either form of a session's envelope."""
    return _envelope(lab.uploads.open(caller, id), span, points, request)


@router.get("/sessions/{id}/samples", tags=["sessions"], response_model=Samples)
def get_samples(id: str, span: TheSpan, lab: TheLab, caller: Who) -> Response:
    """A span's raw counts, up to two million values. For more, export the session."""
    recording = lab.sessions.open(caller, id)
    stream, channels = span.resolve(recording)
    parts = recording.select(stream, span.start_s, span.stop_s, channels).parts
    _check_size(
        sum(part.stop - part.start for part in parts) * len(channels),
        "Narrow start_s and stop_s, ask for fewer channels, or export the session.",
    )
    items = list(recording.read(stream, start_s=span.start_s, stop_s=span.stop_s, channels=channels))
    blocks = [
        {
            "segment": item.segment.number,
            "dtype": item.stream.dtype,
            "limits": item.stream.limits,
            "start": item.start,
            "start_s": item.segment.time_of(item.start),
            "rate_hz": item.stream.rate_hz,
            "channels": item.stream.channels,
            "counts": item.counts.tolist(),
        }
        for item in items
        if isinstance(item, signals.Block)
    ]
    gaps = [_gap(item) for item in items if isinstance(item, signals.Gap)]
    return _json({"stream": stream, "blocks": blocks, "gaps": gaps})


@router.get("/sessions/{id}/gaps", tags=["sessions"])
def list_gaps(
    id: str, span: TheSpan, lab: TheLab, caller: Who, offset: Offset = 0, limit: Limit = 1000
) -> Page[Gap]:
    recording = lab.sessions.open(caller, id)
    selection = recording.select(span.resolve(recording)[0], span.start_s, span.stop_s, [0])
    if not offset:
        selection.check(LISTING_CHECKS_BYTES)
    gaps = GapList(selection)
    items = [Gap(**_gap(gap)) for gap in gaps.page(offset, limit)]
    return Page(items=items, total=len(gaps), offset=offset, limit=limit)
