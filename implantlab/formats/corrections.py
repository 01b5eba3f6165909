"""What a user may say against what an import found or assumed."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.units import parse_unit

Text = Annotated[str, Field(min_length=1, max_length=limits.MAX_NAME_CHARACTERS)]
Rate = Annotated[float, Field(ge=limits.MIN_RATE_HZ, le=limits.MAX_RATE_HZ)]
Layout = Literal["columns", "rows", "wrapped", "scans_in_columns", "scans_in_rows"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]
Positions = Annotated[dict[Text, tuple[float, float]], Field(max_length=limits.MAX_CHANNELS)]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class RecordedSubject(_Model):
    id: Text
    species: Text | None = Field(None, description="In Latin, such as Rattus norvegicus.")
    sex: Literal["M", "F", "U", "O"] | None = None
    age: str | None = Field(None, pattern=r"^P(\d{1,4}[YMWD]){1,4}$", description="Such as P90D.")


class Corrections(_Model):
    """Each field overrules the file. Signals and streams go by the names of an uncorrected import."""

    rate_hz: Rate | None = Field(None, description="The rate of the first stream.")
    rates_hz: dict[Text, Rate] = Field({}, description="The rate of a stream, by its name.")
    unit: Text | None = Field(None, description="The unit that the numbers of every signal are in.")
    units: dict[Text, Text] = Field({}, description="The unit that a signal's numbers are in, by its name.")
    scales: dict[Text, float] = Field({}, description="A factor for a signal's numbers, by its name.")
    names: dict[Text, Text] = Field({}, description="A new name for a signal, by its old one.")
    leave_out: list[Text] = Field([], description="Signals to leave out.")
    events_from: list[Text] | None = Field(None, description="Signals whose steps are trigger codes.")
    spikes: bool = Field(True, description="Whether sorted spikes become events.")
    gaps: Literal["keep", "join"] = Field("keep", description="`join` takes the gaps for false ones.")
    started_at: datetime | None = Field(None, description="When the first sample was taken.")
    time_zone: Text | None = Field(None, description="Of a start that has none, such as Europe/Zurich.")
    part: str | None = Field(None, max_length=1000, description="The table, sheet or variable to read.")
    file: str | None = Field(None, max_length=1000, description="The file to read in a folder or a zip.")
    first_line: int | None = Field(None, ge=1, description="Lines of a text before this one are ignored.")
    last_line: int | None = Field(None, ge=1, description="Lines of a text after this one are ignored.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark of a table.")
    time_column: Text | None = Field(None, description="The column of times, or `none`.")
    time_unit: TimeUnit | None = Field(None, description="The unit of the times.")
    date_order: Literal["day_first", "month_first"] | None = Field(None, description="For 03/04/2026.")
    layout: Layout | None = Field(None, description="How a bare table or array is arranged.")
    scan_point: int | None = Field(None, ge=0, description="The point of a voltammetry sweep, from 0.")
    subject: RecordedSubject | None = Field(None, description="Who was recorded.")
    positions_um: Positions = Field({}, description="An electrode's x and y, by its signal's name.")

    @field_validator("unit", "units")
    @classmethod
    def _known_units(cls, value: str | dict[str, str] | None) -> Any:
        for text in value.values() if isinstance(value, dict) else filter(None, [value]):
            if parse_unit(text) is None:
                raise ValueError(f'{quoted(text)} is not a known unit. Give one such as uV, nA or "counts"')
        return value

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is no time zone. Give one such as Europe/Zurich") from None

    def details(self) -> dict[str, Any]:
        """The corrections that are kept as a recording's `details`."""
        return self.model_dump(mode="json", include={"subject", "positions_um"}, exclude_defaults=True)


def checked(fields: Any) -> Corrections:
    """Corrections from a mapping, or from None, with any fault as a `FormatError`."""
    try:
        return Corrections.model_validate(fields or {})
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            known = RecordedSubject.model_fields if len(fault["loc"]) > 1 else Corrections.model_fields
            raise FormatError(f"There is no correction {where}. Choose from {', '.join(known)}.") from None
        reason = fault["msg"].removeprefix("Value error, ")
        raise FormatError(f"The correction {where} is not valid. {reason}.") from None


def valid_details(subject: Any, positions_um: Any) -> dict[str, Any]:
    """What a file says of its subject and its electrodes, without the parts that are not valid."""
    details: dict[str, Any] = {}
    if isinstance(subject, dict):
        for key in RecordedSubject.model_fields:
            with suppress(ValidationError):
                more = details.get("subject", {}) | {key: subject.get(key)}
                details |= Corrections.model_validate({"subject": more}).details()
    with suppress(ValidationError):
        details |= Corrections(positions_um=positions_um).details()
    return details


def from_assignments(assignments: Iterable[str]) -> Corrections:
    """Corrections as a command line gives them: `time_unit=ms`, `units.Fz=mV` or `leave_out=Fz`."""
    fields: dict[str, Any] = {}
    for assignment in assignments:
        key, mark, value = assignment.partition("=")
        if not mark:
            raise FormatError(f"{quoted(assignment)} is no correction. Write NAME=VALUE, as in unit=mV.")
        field, dot, entry = key.partition(".")
        field = field.replace("-", "_")
        if field in ("leave_out", "events_from"):
            fields.setdefault(field, []).extend([value] if value else [])
        elif dot and isinstance(fields.setdefault(field, {}), dict):
            fields[field][entry] = value.split(",") if field == "positions_um" else value
        else:
            fields[field] = value
    return checked(fields)
