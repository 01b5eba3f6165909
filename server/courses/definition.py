"""An exercise as its instructor writes it, the drawing of a student's hidden values, and the marking."""

import math
import random
import unicodedata
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from importlib.resources import files
from typing import Annotated, Any, Self

from pydantic import Field, StringConstraints, model_validator

from implantlab.analysis.options import Name
from implantlab.device import Driver
from implantlab.protocol import ProtocolError, parse
from implantlab.protocol.document import read_document
from implantlab.protocol.models import Column, Text
from implantlab.protocol.parsing import located
from implantlab.protocol.planning import plan
from implantlab.settings import SettingError, Settings, replays, validate
from server.courses.formulas import LINK_RANGE, evaluate, names_in
from server.drivers import MODELS, load_driver
from server.errors import Invalid
from server.runs.stored import as_text
from sim_backend.traits import MODELS_OF, Traits

Hidden = Mapping[str, float]

USUAL: Hidden = {
    "thermal_noise": 1,
    "flicker_noise": 1,
    "gain_error_percent": 0,
    "reader_current": 1,
    "sensitivity_pa_per_um": 100,
    "sample_um": 1,
    "alpha_hz": 11,
    "alpha_uv": 40,
    "focus": 0,
    "threshold_ua": 300,
}
"""What a student would guess from the papers, the manual or an ordinary twin."""

_MOST_LINK_RANGES = 4
"""Each is a search, for every student and every trial draw."""
_TRIAL_DRAWS = 24
_LEAST_FAIR_DRAWS = 6
_MOST_DRAWS = 500


class Range(Settings):
    low: float
    high: float


class Question(Settings):
    """With an `answer` it takes a number, which the lab checks. Without, text that an instructor marks."""

    id: Column
    text: Annotated[str, StringConstraints(min_length=1, max_length=2000)]
    points: float = Field(1, ge=0, le=1000)
    unit: Annotated[str, StringConstraints(max_length=20)] = ""
    answer: Annotated[str, StringConstraints(max_length=200)] | None = None
    tolerance: float | None = Field(None, ge=0)
    tolerance_percent: float | None = Field(None, gt=0, le=100)

    @model_validator(mode="before")
    @classmethod
    def _a_number_is_a_formula(cls, data: Any) -> Any:
        constant = isinstance(data, dict) and type(data.get("answer")) in (int, float)
        return data | {"answer": repr(data["answer"])} if constant else data

    @model_validator(mode="after")
    def _has_one_tolerance(self) -> Self:
        given = (self.tolerance is not None) + (self.tolerance_percent is not None)
        if given != (self.answer is not None):
            raise SettingError(
                f"The question {self.id} needs an answer with one of tolerance and tolerance_percent, "
                "or none of the three if you mark it yourself.",
                field="answer",
            )
        return self

    def accepts(self, given: float, right: float, *, widened: float = 1) -> bool:
        allowed = self.tolerance or abs(right) * (self.tolerance_percent or 0) / 100
        # An answer on the very edge passes, however its decimals round.
        return abs(given - right) <= widened * allowed + 1e-9 * abs(right)


class Definition(Settings):
    name: Name
    text: Text = ""
    rig: Name
    settings: dict[str, Any] = Field(default_factory=dict)
    hidden: dict[str, Range] = Field(default_factory=dict)
    protocol: Text | None = None
    hand_ins: int = Field(3, ge=1, le=100)
    questions: list[Question] = Field(min_length=1, max_length=30)

    @property
    def maximum(self) -> float:
        return sum(question.points for question in self.questions)

    @property
    def link_ranges(self) -> int:
        """How many its answers work out. They are all that the starting settings have a part in."""
        formulas = [question.answer for question in self.questions if question.answer is not None]
        # Python reads a name in its normal form.
        return sum(unicodedata.normalize("NFKC", each).count(LINK_RANGE) for each in formulas)

    @cached_property
    def starting_settings(self) -> Settings:
        return validate(load_driver(self.rig, {}).settings_model, self.settings)  # type: ignore[no-any-return]

    def driver(self, hidden: Hidden) -> Driver[Any]:
        return load_driver(self.rig, options_for(hidden))

    def right_answers(self, hidden: Hidden) -> dict[str, float]:
        """Of the questions that take a number. Raises `SettingError`."""
        answers = {}
        for at, question in enumerate(self.questions):
            try:
                if question.answer is not None:
                    answers[question.id] = evaluate(
                        question.answer, hidden, model=self.rig, settings=self.starting_settings
                    )
            except ValueError as error:
                message = f"The answer of {question.id} cannot be worked out. {error}"
                raise SettingError(message, field=f"questions.{at}.answer") from None
        return answers

    def points(
        self, hidden: Hidden, answers: Mapping[str, Any], given: Mapping[str, float]
    ) -> dict[str, float | None]:
        """By question. Those `given` by an instructor stand, and None waits for one."""
        right = self.right_answers(hidden)
        points: dict[str, float | None] = {}
        for question in self.questions:
            answer = answers.get(question.id)
            if question.id in given:
                points[question.id] = min(given[question.id], question.points)
            elif question.answer is None:
                points[question.id] = None if answer is not None and question.points else 0.0
            else:
                passes = isinstance(answer, int | float) and question.accepts(answer, right[question.id])
                points[question.id] = question.points if passes else 0.0
        return points

    def draw(self, rng: random.Random) -> dict[str, float]:
        """Values for which the usual ones give no right answer. They owe nothing to any rig's seed."""
        for _ in range(_MOST_DRAWS):
            hidden = self._any_values(rng)
            try:
                if self._guessed(hidden) is None:
                    return hidden
            except SettingError:  # A formula that is undefined for these values alone.
                continue
        raise Invalid("No hidden values suit this exercise. Its instructor has to widen their ranges.")

    def _any_values(self, rng: random.Random) -> dict[str, float]:
        def one(name: str, low: float, high: float) -> float:
            if name == "focus":
                return rng.randint(round(low), round(high))
            # Tolerances are mostly shares, so an even spread of the logarithm leaves no best guess.
            return low * (high / low) ** rng.random() if low > 0 else rng.uniform(low, high)

        return {name: one(name, ends.low, ends.high) for name, ends in self.hidden.items()}

    def _guessed(self, hidden: Hidden) -> Question | None:
        """A question on the hidden values that the usual ones answer, or nearly."""
        right = self.right_answers(hidden)
        usual = {name: USUAL[name] for name in hidden}
        reads = {*hidden, *([LINK_RANGE] if "reader_current" in hidden else [])}
        for question in self.questions:
            if question.answer is not None and reads.intersection(names_in(question.answer)):
                try:
                    guess = evaluate(question.answer, usual, model=self.rig, settings=self.starting_settings)
                except ValueError:
                    guess = math.inf
                if question.accepts(guess, right[question.id], widened=1.5):
                    return question
        return None

    def check(self) -> None:
        """Raise `SettingError` for what would otherwise fail in a student's hands."""
        if self.rig not in MODELS:
            raise SettingError(f"rig is {self.rig!r}, but must be one of {', '.join(MODELS)}.", field="rig")
        ids = [question.id for question in self.questions]
        for at, question in enumerate(self.questions):
            if question.id in ids[:at]:
                raise SettingError(
                    f"Two questions are {question.id}. Rename one.", field=f"questions.{at}.id"
                )
        if self.link_ranges > _MOST_LINK_RANGES:
            raise SettingError(
                f"An exercise uses {LINK_RANGE} at most {_MOST_LINK_RANGES} times. Split it into two.",
                field="questions",
            )
        self._check_hidden()
        self._check_rig()
        rng = random.Random(0)
        guessed = [self._guessed(self._any_values(rng)) for _ in range(_TRIAL_DRAWS)]
        for end in ("low", "high"):
            self.right_answers({name: getattr(ends, end) for name, ends in self.hidden.items()})
        if guessed.count(None) < _LEAST_FAIR_DRAWS:
            question = max(filter(None, guessed), key=guessed.count)
            raise SettingError(
                f"An ordinary twin's values would answer {question.id} for most students. Widen the hidden "
                "range, or narrow the tolerance.",
                field=f"questions.{ids.index(question.id)}",
            )

    def _check_hidden(self) -> None:
        known = [name for name, models in MODELS_OF.items() if self.rig in models]
        for name, ends in self.hidden.items():
            field = f"hidden.{name}"
            if name not in known:
                raise SettingError(
                    f"{self.rig} cannot hide {name[:80]}. It can hide {', '.join(known) or 'nothing'}.",
                    field=field,
                )
            if ends.low >= ends.high:
                raise SettingError(f"In {field}, low must be less than high.", field=field)
            for end in (ends.low, ends.high):
                try:
                    validate(Traits, {name: end})
                except SettingError as error:
                    raise SettingError(str(error), field=field) from None

    def _check_rig(self) -> None:
        driver = self.driver({name: ends.low for name, ends in self.hidden.items()})

        def check(settings: Settings) -> None:
            for group, _ in replays(settings):
                raise SettingError("An exercise cannot replay a file. Choose another source.", field=group)
            driver.check(settings, lambda file: ())

        try:
            check(self.starting_settings)
        except SettingError as error:
            raise SettingError(f"In settings: {error}", field=f"settings.{error.field}") from None
        try:
            if self.protocol is not None:
                plan(parse(self.protocol), driver, driver.settings_model(), check)
        except ProtocolError as error:
            raise SettingError(f"In protocol: {error}", field="protocol") from None


def options_for(hidden: Hidden) -> dict[str, Any]:
    """The driver's options that give a twin these values."""
    return {"traits": dict(hidden)} if hidden else {}


def read_exercise(source: str | Mapping[str, Any]) -> tuple[Definition, str]:
    """A checked exercise, and its text. Raises `Invalid`, with the `line` at fault."""
    try:
        document, text = read_document(source), as_text(source)
    except ProtocolError as error:
        reason = str(error).replace("A protocol", "An exercise").replace("one protocol", "one exercise")
        raise Invalid(reason, line=error.line) from None
    if not isinstance(document.data, dict):
        raise Invalid("An exercise is a mapping with a name, a rig and a list of questions. This is not one.")
    try:
        definition = validate(Definition, document.data)
        definition.check()
    except SettingError as error:
        line = document.line_of(located((), error.field))
        raise Invalid(f"Line {line}: {error}" if line else str(error), field=error.field, line=line) from None
    return definition, text


@lru_cache(maxsize=256)
def definition_of(source: str) -> Definition:
    """Of an exercise that was checked when it was stored."""
    return validate(Definition, read_document(source).data)


@cache
def examples() -> dict[str, str]:
    """The YAML of each shipped exercise, by its id, in the order in which to teach them."""
    found = sorted((files(__package__) / "examples").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".yaml").partition("-")[2]: file.read_text(encoding="utf-8")
        for file in found
        if file.name.endswith(".yaml")
    }
