"""What an import found and assumed, for the user to check before relying on it."""

from datetime import datetime

from pydantic import BaseModel, Field

from implantlab.formats import limits
from implantlab.formats.file_recording import Assumption, FileRecording, SkippedRow


class FoundSignal(BaseModel):
    name: str
    unit: str = Field(description="As the file writes it. Empty if the file states none.")
    is_trigger: bool = Field(description="Whether its steps have become events.")


class FoundStream(BaseModel):
    name: str
    rate_hz: float


class FoundGap(BaseModel):
    stream: str
    start_s: float
    duration_s: float
    cause: str


class Preview(BaseModel):
    format: str
    started_at: datetime | None
    found_signals: list[FoundSignal] = Field(description="The signals before any correction.")
    found_streams: list[FoundStream] = Field(description="The streams before any correction of rates.")
    n_gaps: int
    gaps: list[FoundGap] = Field(description=f"The first {limits.MAX_ROWS_LISTED:,}.")
    assumptions: list[Assumption]
    n_skipped_rows: int
    skipped_rows: list[SkippedRow] = Field(description=f"The first {limits.MAX_ROWS_LISTED:,}.")


def preview_of(recording: FileRecording) -> Preview:
    gaps = [gap for stream in recording.streams for gap in recording.gaps(stream)]
    return Preview(
        format=recording.format,
        started_at=recording.started_at,
        found_signals=[
            FoundSignal(name=name, unit=unit, is_trigger=name in recording.triggers)
            for name, unit in recording.found_signals
        ],
        found_streams=[
            FoundStream(name=name, rate_hz=rate_hz) for name, rate_hz in recording.found_rates_hz.items()
        ],
        n_gaps=len(gaps),
        gaps=[
            FoundGap(
                stream=gap.segment.stream.name,
                start_s=gap.segment.time_of(gap.start),
                duration_s=gap.length / gap.segment.stream.rate_hz,
                cause=gap.cause,
            )
            for gap in gaps[: limits.MAX_ROWS_LISTED]
        ],
        assumptions=recording.assumptions,
        n_skipped_rows=recording.n_skipped_rows,
        skipped_rows=sorted(recording.skipped_rows, key=lambda row: row.line),
    )
