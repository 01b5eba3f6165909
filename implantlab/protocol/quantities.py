"""What a `measure` step can put in the results table, and what a rule can wait for.

The registered analyses give these kinds, each with the options that its route takes.
"""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeAlias, cast

from pydantic import ConfigDict, Field, create_model

from implantlab.analysis.definition import Analysis, Measure
from implantlab.analysis.options import Input, Name
from implantlab.analysis.registry import analyses
from implantlab.settings import Settings, setting


@dataclass(frozen=True)
class Measured:
    """A kind of value. `model` is its form in a protocol: its analysis's options, an input and a `kind`."""

    analysis: Analysis
    measure: Measure
    model: type[Input]


def _model(analysis: Analysis, measure: Measure) -> type[Input]:
    fields: dict[str, Any] = {"kind": (Literal[measure.kind], ...)}
    if analysis.stream:
        stream = setting(analysis.stream, title="Stream", description="The stream to read.")
        fields["stream"] = (Name | None, stream)
    if "points" in analysis.options.model_fields:
        fields["points"] = (ClassVar[int], 1)  # This takes the inherited field away.
    name = f"{measure.kind.title().replace('_', '')}Value"
    bases: Any = (analysis.options, Input)
    config = ConfigDict(title=name, defer_build=True)
    model = create_model(
        name, __base__=bases, __doc__=measure.description, __config__=config, __module__=__name__, **fields
    )
    return cast(type[Input], model)


MEASURED = {
    measure.kind: Measured(analysis, measure, _model(analysis, measure))
    for analysis in analyses().values()
    for measure in analysis.measures
}

if TYPE_CHECKING:
    Detection: TypeAlias = Settings
else:
    Detection = reduce(or_, (each.detector.options for each in analyses().values() if each.detector))


class Detections(Input):
    """A detector's `count` and `rate_hz` over all chosen channels, and for seizures their `duration_s`."""

    kind: Literal["detections"]
    of: Detection = setting(title="Detector", description="What to count.", discriminator="kind")


class Firings(Settings):
    """How often a rule fired: `count`, and its longest `latency_s`."""

    kind: Literal["firings"]
    rule: Name = setting(title="Rule", description="Its name.")


if TYPE_CHECKING:
    Quantity: TypeAlias = Input | Firings
else:
    Quantity = Annotated[
        reduce(or_, (*(each.model for each in MEASURED.values()), Detections, Firings)),
        Field(discriminator="kind"),
    ]
