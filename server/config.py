"""The lab's options. Each is also an `IMPLANTLAB_*` variable; `docs/configuration.md` lists them."""

import os
import re
import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from platformdirs import user_data_path
from pydantic import AfterValidator, Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from implantlab.settings import explain
from server.errors import Invalid

Positive = Annotated[float, Field(gt=0)]


def _known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError("it should be the name of a time zone, such as Europe/Zurich") from None


def _clock_time(text: str) -> str:
    if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", text):
        raise ValueError("it should be a time from 00:00 to 23:59")
    return text.zfill(5)


class Config(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="IMPLANTLAB_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())] = user_data_path(
        "implantlab", appauthor=False
    )
    config: Path | None = None
    database_url: str | None = None
    nats_url: str | None = None
    nats_ca_file: Path | None = None
    name: str | None = Field(None, pattern=r"^[a-z0-9][a-z0-9_-]{0,62}$")
    simulators: int = Field(0, ge=0)
    public_url: str | None = Field(None, pattern=r"^https?://[^/\s]+/?$")
    trusted_proxies: str = "127.0.0.1"

    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    lights_on: Annotated[str, AfterValidator(_clock_time)] = "07:00"
    lights_off: Annotated[str, AfterValidator(_clock_time)] = "19:00"

    block_ms: float = Field(10, ge=2, le=250)
    simulator_processes: int = Field(default_factory=lambda: max(4, os.cpu_count() or 0), ge=1)
    pre_trigger_s: float = Field(60, ge=0, le=3600)
    lease_s: Positive = 120
    idle_stop_s: Positive = 60
    sign_in_days: Positive = 30
    invitation_days: Positive = 7
    compress: bool = True

    private_rigs: int = Field(3, ge=0)
    course_seats: int = Field(500, ge=0)
    bookings: int = Field(20, ge=0)
    booked_hours: Positive = 200
    booking_days_ahead: Positive = 180
    booking_notice_hours: float = Field(24, ge=0)
    quota_gb: Positive = 500
    reserve_mb: float = Field(200, ge=0)

    max_body_kb: Positive = 1000
    max_upload_mb: Positive = 5000
    requests_per_s: Positive = 100
    sockets_per_user: int = Field(100, ge=1)

    @property
    def recordings_dir(self) -> Path:
        return self.data_dir / "recordings"

    @property
    def files_dir(self) -> Path:
        return self.data_dir / "files"

    @property
    def scratch_dir(self) -> Path:
        """This server's uploads under way. Emptied at each start."""
        return self.data_dir / "scratch" / (self.member or "")

    @property
    def exports_dir(self) -> Path:
        return self.data_dir / "exports"

    @property
    def member(self) -> str | None:
        """In a cluster, this server's name."""
        return None if self.nats_url is None else self.name or f"{host_name(None)}-{self.port}"

    @property
    def locks_dir(self) -> Path:
        return self.data_dir / "locks"

    @property
    def restored_marker(self) -> Path:
        """There from a restore until the first start, at which nothing resumes: the original may be alive."""
        return self.data_dir / "restored"

    @property
    def database_file(self) -> Path:
        return self.data_dir / "lab.db"


def host_name(wanted: str | None) -> str:
    """A name that can stand in a NATS subject, by default the machine's."""
    return re.sub(r"[^a-z0-9_-]", "-", (wanted or socket.gethostname().partition(".")[0]).lower())[:48]


def require_cluster_extra(module: str) -> None:
    if find_spec(module) is None:
        raise Invalid(f"This needs the package {module}. In the checkout, run: pip install '.[cluster]'")


def load_config(**options: Any) -> Config:
    """The environment's options, overridden by those given that are not None."""
    try:
        return Config(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        fault = explain(error.errors()[0], None)
        raise Invalid(f"The option {fault} It is also set by IMPLANTLAB_{fault.field.upper()}.") from None
