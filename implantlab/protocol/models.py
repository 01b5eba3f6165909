"""The protocol language. These models check a protocol's form and give its JSON Schema."""

import math
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Discriminator, Field, StringConstraints, Tag, model_validator

from implantlab.analysis.options import Input, Name
from implantlab.protocol.quantities import MEASURED, Detection, Quantity
from implantlab.protocol.storing import MAX_PRE_S, Store
from implantlab.settings import SettingError, Settings, setting

MAX_STEPS = 10_000
MAX_DURATION_S = 31 * 86_400
MAX_RULES = 16

Text = Annotated[str, StringConstraints(max_length=20_000)]
Column = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,47}$")]
Seconds = Annotated[float, Field(ge=0, le=MAX_DURATION_S)]
_SHORT_OR_LONG = Discriminator(lambda value: "<short>" if isinstance(value, str) else "<long>")


class Action(Settings):
    """One of the rig's actions, with its parameters beside its name."""

    model_config = ConfigDict(extra="allow")

    name: Name = Field(description="Such as add_bolus.")


class Mark(Settings):
    """A marker. A `concentration_um` in its data makes it a bolus that was added by hand."""

    label: Name = Field(description="What plots and exports call it.")
    duration_s: Seconds = Field(0, description="The length of what it marks. The step takes no time.")
    data: dict[Column, bool | float | Name] = Field(
        default_factory=dict, max_length=16, description="Values to keep with it."
    )


AnAction = Annotated[Annotated[Name, Tag("<short>")] | Annotated[Action, Tag("<long>")], _SHORT_OR_LONG]
AMark = Annotated[Annotated[Name, Tag("<short>")] | Annotated[Mark, Tag("<long>")], _SHORT_OR_LONG]


def spelled_out(action: str | Action) -> tuple[str, dict[str, Any]]:
    """An action's name and parameters."""
    return (action, {}) if isinstance(action, str) else (action.name, dict(action.model_extra or {}))


class Excerpt(Settings):
    """A session of its own around each detection, with all of the rig's streams."""

    pre_s: float = setting(
        10, title="Before", description="How long before the detection.", unit="s", ge=0, le=MAX_PRE_S
    )
    post_s: float = setting(20, title="After", description="How long after it.", unit="s", gt=0, le=600)


class Rule(Input):
    """When a detector fires, mark or act. Each firing is logged as an event with its latency."""

    name: Name = setting(title="Name", description="The label of its firings.")
    when: Detection = setting(title="When", description="The detector.", discriminator="kind")
    action: AnAction | None = setting(None, title="Action", description="What the rig does.")
    mark: Name | None = setting(None, title="Marker", description="A label put where the detector fired.")
    refractory_s: float = setting(
        1, title="Refractory time", description="No firing follows another sooner.", unit="s", ge=0, le=86_400
    )
    max_per_minute: int = setting(60, title="Rate cap", description="Firings in any 60 s.", ge=1, le=6000)
    max_latency_s: float = setting(
        1,
        title="Longest latency",
        description="The action is left out if samples arrive later than this, as after a stall.",
        unit="s",
        gt=0,
        le=60,
    )
    excerpt: Excerpt | None = setting(None, title="Excerpt", description="Record around each detection.")
    alert: bool = setting(False, title="Alert", description="Tell the rig's holder when it fires.")
    resume: bool = setting(
        False,
        title="Act again after a fault",
        description="When its session or run resumes, a rule with an action comes back only with this.",
    )


Rules = Annotated[tuple[Rule, ...], Field(max_length=MAX_RULES)]


class _Part(Settings):
    """A part that holds steps. Only a whole protocol is validated, so one validator is built for them all."""

    model_config = ConfigDict(defer_build=True)


class _Timed(_Part):
    duration_s: Seconds | None = Field(None, description="Short for steps that only wait this long.")
    steps: "tuple[Step, ...]" = Field((), description="What happens meanwhile. Give these or duration_s.")

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if (self.duration_s is None) == (not self.steps):
            raise SettingError("Give either duration_s or steps, and not both.", field="duration_s")
        return self


class Record(_Timed):
    """Record a session for as long as these steps take."""

    name: Name | None = Field(None, description="By default the protocol's. Sweep values are added to it.")
    notes: Text = Field("", description="The session's notes.")
    tags: tuple[Name, ...] = Field((), max_length=50, description="The session's tags.")
    pre_s: float = Field(0, ge=0, le=MAX_PRE_S, description="Begin this long before the step.")
    store: Store = Field(default_factory=dict, description="By stream, fewer channels or a lower rate.")


class Measure(_Timed):
    """Add a row to the results table, from the samples of these steps."""

    name: Name | None = Field(None, description="The row's label.")
    values: dict[Column, Quantity] = Field(
        default={"rms": MEASURED["rms"].model.model_validate({"kind": "rms"})},
        min_length=1,
        max_length=32,
        description="By column name.",
    )


class Repeat(_Part):
    """Do these steps several times."""

    times: int = Field(ge=1, le=MAX_STEPS, description="How often to do them.")
    steps: "tuple[Step, ...]" = Field(min_length=1, description="What to do each time.")


class Sweep(_Part):
    """Give a setting each value in turn, and do these steps. It keeps the last one."""

    setting: str = Field(pattern=r"^\w+(\.\w+)*$", max_length=200, description="Such as link.separation_mm.")
    values: tuple[Any, ...] | None = Field(
        None, min_length=1, max_length=MAX_STEPS, description="The values, in order."
    )
    start: float | None = Field(None, description="With stop and step, in place of values.")
    stop: float | None = Field(None, description="Included, if a step lands on it.")
    step: float | None = Field(None, description="The distance from one value to the next.")
    steps: "tuple[Step, ...]" = Field(min_length=1, description="What to do at each value.")

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        given = sum(end is not None for end in (self.start, self.stop, self.step))
        if given != (3 if self.values is None else 0):
            raise SettingError("Give either values, or all of start, stop and step.", field="values")
        if self.values is None and not 0 <= self._strides < MAX_STEPS:
            message = (
                f"step is {self.step:g}, but must lead from start to stop in at most {MAX_STEPS:,} values."
            )
            raise SettingError(message, field="step", value=self.step)
        return self

    @property
    def _strides(self) -> float:
        return ((self.stop or 0) - (self.start or 0)) / self.step if self.step else math.inf

    @property
    def count(self) -> int:
        return math.floor(self._strides + 1e-9) + 1 if self.values is None else len(self.values)

    def each(self) -> tuple[Any, ...]:
        if self.values is not None:
            return self.values
        # In decimal, so that three steps of 0.1 come to 0.3.
        start, step = Decimal(str(self.start)), Decimal(str(self.step))
        return tuple(float(start + at * step) for at in range(self.count))


class Step(_Part):
    """Each step has exactly one of these keys."""

    model_config = ConfigDict(json_schema_extra={"minProperties": 1, "maxProperties": 1})

    set: dict[str, Any] | None = Field(
        None, description="Change settings, all or nothing. A key may be a dotted path, such as link.mode."
    )
    wait_s: Seconds | None = Field(None, description="Let this much signal pass.")
    mark: AMark | None = Field(None, description="Add a marker. Text alone is its label.")
    action: AnAction | None = Field(None, description="Do one of the rig's actions. Text alone is its name.")
    rules: Rules | None = Field(None, description="Replace the closed-loop rules. An empty list ends them.")
    record: Record | None = Field(None, description="Record a session.")
    measure: Measure | None = Field(None, description="Add a row to the results.")
    repeat: Repeat | None = Field(None, description="Do some steps several times.")
    sweep: Sweep | None = Field(None, description="Do some steps at each value of a setting.")

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        given = [name for name, value in self if value is not None]
        if len(given) > 1:
            raise SettingError(f"This step has {' and '.join(given)}. Begin each with a dash of its own.")
        if not given:
            raise SettingError(f"This step is empty. Give it one of {', '.join(type(self).model_fields)}.")
        return self

    @property
    def kind(self) -> str:
        return next(name for name, value in self if value is not None)


class Protocol(Settings):
    """An experiment that a rig carries out unattended."""

    model_config = ConfigDict(title="implantlab protocol")

    name: Name = Field(
        "Untitled protocol", description="The name of the run, and by default of its sessions."
    )
    description: Text = Field("", description="What the experiment is for.")
    rig: Name | None = Field(None, description="The rig's id. A run may name another.")
    seed: int | None = Field(None, ge=0, lt=2**32, description="For simulated rigs. By default a new one.")
    pace: Literal["real_time", "fast"] = Field("real_time", description="Only a simulated rig can go fast.")
    resume: bool = Field(False, description="After a fault, pick up at its place on the schedule.")
    rules: Rules = Field((), description="Closed-loop rules, in force from the first sample.")
    steps: tuple[Step, ...] = Field(min_length=1, description="What the rig does, in order.")
