"""What jobs do. Each job's process imports this anew, so it leaves out the database and the web framework."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from implantlab.formats import export, import_file
from implantlab.recording import open_recording
from server.jobs import Progress


@dataclass(frozen=True)
class ExportOrder:
    format: str
    start_s: float = 0.0
    stop_s: float | None = None
    streams: Sequence[str] | None = None
    channels: Sequence[str] | None = None


def write_export(folder: Path, path: Path, order: ExportOrder, progress: Progress) -> list[str]:
    return export(
        open_recording(folder),
        path,
        order.format,
        start_s=order.start_s,
        stop_s=order.stop_s,
        streams=order.streams,
        channels=order.channels,
        progress=progress,
    )


def read_upload(folder: Path, name: str, rate_hz: float | None, unit: str | None, progress: Progress) -> Any:
    """Make a recording of the file in `folder`, and give its summary."""
    notices = import_file(
        folder / "original", folder / "recording", rate_hz=rate_hz, unit=unit, name=name, progress=progress
    )
    recording = open_recording(folder / "recording")
    return {
        "duration_s": recording.duration_s,
        "simulated": recording.info.simulated,
        "n_events": len(recording.events()),
        "notices": notices,
        "signals": [
            {"name": s.name, "unit": s.unit, "rate_hz": s.rate_hz, "n_samples": s.n_samples}
            for s in recording.signals()
        ],
    }


def verify(folder: Path, _: Progress | None = None) -> list[str]:
    return open_recording(folder).verify()


def encode(analyse: Callable[[], Any], _: Progress | None = None) -> bytes:
    return to_json(analyse(), inf_nan_mode="null")


def measure_report(model: str, text: str | None, _: Progress) -> str:
    from sim_backend.characterization import report_html

    return report_html(model, text=text)
