"""What jobs do. Each job's process imports this anew, so it leaves out the database and the web framework."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from implantlab.formats.exporting import export, export_together
from implantlab.formats.importing import store
from implantlab.formats.opening import read_file
from implantlab.formats.preview import preview_of
from implantlab.recording import open_recording
from server.jobs import Progress


@dataclass(frozen=True)
class ExportOrder:
    format: str
    start_s: float = 0.0
    stop_s: float | None = None
    streams: Sequence[str] | None = None
    channels: Sequence[str] | None = None
    positions_um: Mapping[str, tuple[float, float]] | None = None
    together: Sequence[Path] = ()
    """The folders of all the sessions, where several go into one file."""


@dataclass(frozen=True)
class ImportOrder:
    """`name` is the one that the file came with. `corrections` are the fields of `Corrections`."""

    name: str
    rate_hz: float | None = None
    unit: str | None = None
    corrections: Mapping[str, Any] | None = None


def write_export(folder: Path, path: Path, order: ExportOrder, progress: Progress) -> list[str]:
    options: dict[str, Any] = {
        key: getattr(order, key) for key in ("start_s", "stop_s", "streams", "channels")
    }
    options["details"] = {"positions_um": order.positions_um} if order.positions_um else None
    if order.together:
        return export_together(order.together, path, order.format, progress=progress, **options)
    return export(open_recording(folder), path, order.format, progress=progress, **options)


def read_upload(original: Path, folder: Path, order: ImportOrder, progress: Progress) -> dict[str, Any]:
    """Make a recording of an uploaded file in `folder`, and give its summary."""
    with read_file(original, **asdict(order)) as found:
        store(found, folder, progress)
        preview = preview_of(found)
    recording = open_recording(folder)
    return {
        "duration_s": recording.duration_s,
        "simulated": recording.info.simulated,
        "n_events": len(found.event_list),
        "notices": found.notices,
        "signals": [
            {"name": s.name, "unit": s.unit, "rate_hz": s.rate_hz, "n_samples": s.n_samples}
            for s in recording.signals()
        ],
        "preview": preview.model_dump(mode="json"),
        "order": asdict(order),
    }


def verify(folder: Path, _: Progress | None = None) -> list[str]:
    return open_recording(folder).verify()


def encode(analyse: Callable[[], Any], _: Progress | None = None) -> bytes:
    return to_json(analyse(), inf_nan_mode="null")


def measure_report(model: str, text: str | None, _: Progress) -> str:
    from sim_backend.characterization import report_html

    return report_html(model, text=text)
