"""A route for each registered analysis. They read a session, also while it records."""

from dataclasses import dataclass, replace
from functools import partial
from inspect import Parameter, signature
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field
from pydantic.fields import FieldInfo

from implantlab.analysis import AnalysisError
from implantlab.analysis.definition import Analysis
from implantlab.analysis.options import StoredInput
from implantlab.analysis.registry import analyses
from implantlab.analysis.stored import MAX_VALUES_READ, TooLarge, prepare
from implantlab.settings import validate
from server.api.common import Reply, TheLab, Who
from server.api.samples import TheSpan
from server.errors import Invalid
from server.jobs.tasks import encode

router = APIRouter(tags=["analysis"])

Hertz = Annotated[float | None, Query(ge=0.001, le=1e6, allow_inf_nan=False)]


@dataclass
class Cleaning:
    reference: Annotated[
        str | None, Query(max_length=200, description='"average", "median" or a channel\'s name.')
    ] = None
    highpass_hz: Hertz = None
    lowpass_hz: Hertz = None
    notch_hz: Hertz = None
    zero_phase: Annotated[
        bool, Query(description="Filter forwards and backwards, which shifts nothing in time.")
    ] = False


class Offered(Reply):
    name: str = Field(description="Its route is /sessions/{id}/analysis/NAME.")
    description: str
    options: dict[str, Any] = Field(description="The JSON Schema of its own options.")
    one_channel: bool


@router.get("/analyses")
def list_analyses(_: Who) -> list[Offered]:
    """Every analysis, with those that installed packages add."""
    return [
        Offered(**vars(each) | {"options": each.options.model_json_schema()}) for each in analyses().values()
    ]


def _parameter(name: str, field: FieldInfo) -> Parameter:
    """An option as a query parameter. One with a default may be null, which means left out."""
    value = field.rebuild_annotation()
    default = Parameter.empty if field.is_required() else field.default
    annotation: Any = Annotated[
        value if field.is_required() else value | None, Query(description=field.description)
    ]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _add_route(analysis: Analysis) -> None:
    own = {name: field for name, field in analysis.options.model_fields.items() if name != "kind"}

    # These names begin with an underscore so that none can be an option's.
    def answer(
        id: str,
        _span: TheSpan,
        _cleaning: Annotated[Cleaning, Depends()],
        _lab: TheLab,
        _caller: Who,
        **given: Any,
    ) -> Response:
        recording = _lab.sessions.open(_caller, id)
        if _span.stream is None and analysis.stream in recording.streams:
            _span = replace(_span, stream=analysis.stream)
        stream, channels = _span.resolve(recording, good=True)
        if analysis.one_channel and len(_span.channels or ()) > 1:
            raise Invalid("This analysis reads one channel. Name only one.", field="channels")
        chosen = {"stream": stream, "channels": channels[:1] if analysis.one_channel else channels}
        source, options = validate(StoredInput, vars(_cleaning) | chosen), validate(analysis.options, given)
        try:
            task = prepare(analysis, options, recording, source, start_s=_span.start_s, stop_s=_span.stop_s)
            work = partial(encode, task.run)
            return Response(work() if task.quick else _lab.jobs.run(work), media_type="application/json")
        except TooLarge as error:
            raise Invalid(str(error), limit=MAX_VALUES_READ) from None
        except AnalysisError as error:
            raise Invalid(str(error)) from None

    # FastAPI reads the parameters off the signature, where the options take the place of `given`.
    *common, _ = signature(answer).parameters.values()
    parameters = [*common, *(_parameter(name, field) for name, field in own.items())]
    answer.__signature__ = signature(answer).replace(parameters=parameters)  # type: ignore[attr-defined]
    router.get(
        f"/sessions/{{id}}/analysis/{analysis.name}",
        name=f"get_{analysis.name.replace('-', '_')}",
        description=analysis.description,
        response_model=analysis.result,
    )(answer)


for _analysis in analyses().values():
    _add_route(_analysis)
