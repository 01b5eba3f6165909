"""An LSL rig's `options` in `lab.toml`. docs/hardware/lsl.md explains each key."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hw_backend.timestamps import reconnect_option
from hw_backend.units import UnitName
from implantlab.settings import SettingError, Settings

Text = Annotated[str, Field(min_length=1, max_length=256)]


class Query(Settings):
    """Picks the streams that match every key given."""

    name: Text | None = None
    type: Text | None = None
    source_id: Text | None = None
    hostname: Text | None = None

    @property
    def terms(self) -> dict[str, str]:
        return {key: value for key in Query.model_fields if (value := getattr(self, key)) is not None}

    @property
    def predicate(self) -> str:
        """In XPath 1.0, which has no way to escape a quote."""
        quoted = {key: "',\"'\",'".join(value.split("'")) for key, value in self.terms.items()}
        return " and ".join(f"{key}=concat('','{value}')" for key, value in quoted.items())

    def __str__(self) -> str:
        return " and ".join(f'{key} "{value}"' for key, value in self.terms.items())

    @model_validator(mode="after")
    def _picks_something(self) -> Self:
        if not self.terms:
            raise SettingError(
                "name is missing. Pick a stream by name, type, source_id or hostname.", field="name"
            )
        return self


class LslOptions(Query):
    markers: tuple[Query, ...] = Field((), max_length=16)
    unit: UnitName | None = None
    per_count: float = Field(1, gt=0)
    stream: str = Field("potential", pattern=r"^[a-z][a-z0-9_]{0,31}$")
    jitter_ms: float = Field(20, ge=0, le=2000)
    buffer_s: int = Field(30, ge=1, le=600)
    search_s: float = Field(1, ge=0.1, le=5)
    reconnect_s: float = reconnect_option()
