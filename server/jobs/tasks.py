"""What jobs do. Each job's process imports this anew, so it leaves out the database and the web framework."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic_core import to_json

from implantlab.formats import limits
from implantlab.formats.exporting import export, export_together
from implantlab.formats.importing import store
from implantlab.formats.opening import read_file
from implantlab.formats.preview import preview_of
from implantlab.formats.splitting import Period, export_zip, parts_of
from implantlab.recording import Recording, open_recording
from implantlab.recording.files import folder_bytes
from implantlab.signals import Event
from server.errors import NoSpace, size_text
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
    split: Period | None = None
    time_zone: str = "UTC"
    accepted: Mapping[str, Sequence[Event]] = field(default_factory=dict)
    """The events that reviewers accepted, by the id of their session."""


@dataclass(frozen=True)
class Room:
    """The bytes that an export may take. `quota` is None if only the disk limits it."""

    disk: float
    quota: float | None

    def check(self, needed: float) -> None:
        """`needed` is 0 while the size is not known yet."""
        export = f"The export needs {size_text(needed)} or more" if needed else "An export needs room"
        if max(1, needed) > self.disk:
            raise NoSpace(
                f"{export}, and the disk has {size_text(max(0, self.disk))} that is not kept for recording. "
                "Free some space, or export a shorter span.",
                free_bytes=max(0, int(self.disk)),
                needed_bytes=int(needed),
            )
        if self.quota is not None and max(1, needed) > self.quota:
            raise NoSpace(
                f"{export}, and your quota has {size_text(max(0, self.quota))} left. Earlier exports count "
                "for an hour. Export a shorter span, or download it without keeping it "
                "(GET /sessions/{id}/export), which needs no quota.",
                free_bytes=max(0, int(self.quota)),
                needed_bytes=int(needed),
                over_quota=True,
            )


@dataclass(frozen=True)
class ImportOrder:
    """`name` is the one that the file came with. `corrections` are the fields of `Corrections`."""

    name: str
    rate_hz: float | None = None
    unit: str | None = None
    corrections: Mapping[str, Any] | None = None


def _with_accepted(folder: Path, order: ExportOrder) -> Recording:
    recording = open_recording(folder)
    recording._accepted = order.accepted.get(folder.name, ())
    return recording


def write_export(
    folder: Path, path: Path, name: str, order: ExportOrder, room: Room, progress: Progress
) -> list[str]:
    """`name` is that of the whole as one file, after which its parts are named."""
    limits.approve_size.set(lambda needed: room.check(needed + folder_bytes(path.parent)))
    span: dict[str, Any] = {"start_s": order.start_s, "stop_s": order.stop_s}
    options: dict[str, Any] = {"streams": order.streams, "channels": order.channels, "progress": progress}
    options["details"] = {"positions_um": order.positions_um} if order.positions_um else None
    if order.together:
        recordings = [_with_accepted(each, order) for each in order.together]
        return export_together(recordings, path, order.format, **span, **options)
    recording = _with_accepted(folder, order)
    if order.split is None:
        return export(recording, path, order.format, **span, **options)
    parts = parts_of(recording, order.split, ZoneInfo(order.time_zone), streams=order.streams, **span)
    return export_zip(recording, parts, path, name, order.format, **options)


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
