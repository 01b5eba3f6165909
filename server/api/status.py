"""The lab as a whole."""

from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from implantlab.formats import EXPORT_FORMATS
from implantlab.formats.catalog import readable
from implantlab.implants.registry import names_with_bench_tests
from server.api.bodies import MAX_NESTING
from server.api.common import Instant, Reply, TheLab
from server.drivers import MODELS, TWIN

router = APIRouter(tags=["lab"])

VERSION = version("implantlab")
_LIMITS = {
    "lease_s",
    "idle_stop_s",
    "private_rigs",
    "bookings",
    "booked_hours",
    "booking_days_ahead",
    "reserve_mb",
    "max_body_kb",
    "max_upload_mb",
    "requests_per_s",
    "sockets_per_user",
}


class Health(Reply):
    status: Literal["ok"] = "ok"


class LabStatus(Reply):
    version: str
    now: Instant
    time_zone: str
    lights_on: str
    lights_off: str
    disk_free_bytes: int
    disk_total_bytes: int
    disk_reserved_bytes: int = Field(
        description="Of the free ones, those held for accepted sessions and runs."
    )
    models: list[str]
    characterized_models: list[str]
    export_formats: dict[str, str]
    import_formats: dict[str, str]
    limits: dict[str, float]


@router.get("/health")
async def health() -> Health:
    return Health()


@router.get("/lab")
def get_lab(lab: TheLab) -> LabStatus:
    """The version, clock and disk, the models of private rigs, the file formats and the limits in force."""
    free, total = lab.storage.disk()
    return LabStatus.model_validate(
        {
            "version": VERSION,
            "now": lab.context.clock(),
            **lab.config.model_dump(include={"time_zone", "lights_on", "lights_off"}),
            "disk_free_bytes": free,
            "disk_total_bytes": total,
            "disk_reserved_bytes": lab.storage.reserved(),
            "models": MODELS,
            "characterized_models": (*names_with_bench_tests(), TWIN),
            "export_formats": {key: each.title for key, each in EXPORT_FORMATS.items()},
            "import_formats": {each.name: each.read_title for each in readable()},
            "limits": lab.config.model_dump(include=_LIMITS) | {"max_nesting": MAX_NESTING},
        }
    )
