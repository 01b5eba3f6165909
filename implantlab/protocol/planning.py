"""Checks a whole protocol against a rig, and unrolls it into moves on one schedule."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from implantlab.analysis import AnalysisError, additions
from implantlab.analysis.conditioning import filters
from implantlab.device import DeviceError, Driver
from implantlab.protocol.checks import check_rules, checked_action
from implantlab.protocol.document import Path, ProtocolError, step_of
from implantlab.protocol.meters import Span, column_units, meter, needs_scipy
from implantlab.protocol.models import MAX_DURATION_S, MAX_STEPS, Mark, Measure, Record, Rule, Step
from implantlab.protocol.parsing import Parsed, located
from implantlab.protocol.quantities import Firings
from implantlab.protocol.storing import Stored, check_store, stored_streams
from implantlab.settings import SettingError, Settings, merge
from implantlab.signals import Event, Stream

MAX_SETTINGS = 2000
MAX_SESSIONS = 1000
MAX_COLUMNS = 200
MAX_VALUES = 50_000
FIXED_COLUMNS = {"name": "", "time_s": "s", "duration_s": "s", "session": "", "note": ""}

Kind = Literal["set", "wait", "mark", "action", "rules", "record", "end_record", "measure", "end_measure"]


@dataclass(slots=True)
class Move:
    """What to do `at_s` into the schedule. `swept` has the value of each sweep that it lies within.

    `subject` is, by kind: the whole new settings; nothing; a `Mark`; an action's name and parameters;
    the rules; the `Record`; nothing; the `Measure`; nothing.

    `boluses` are those of the session that a measure step lies in, with their times on the schedule.
    """

    kind: Kind
    at_s: float
    path: Path
    subject: Any = None
    duration_s: float = 0.0
    swept: dict[str, Any] = field(default_factory=dict)
    boluses: Sequence[Event] = ()


@dataclass
class Plan:
    """`settings` are those to start the rig with: `set` steps at the very top are already in them."""

    settings: Settings
    moves: list[Move] = field(default_factory=list)
    duration_s: float = 0.0
    recordings: list[tuple[float, tuple[Stream, ...]]] = field(default_factory=list)
    """Each session's length, and its streams as it begins."""
    recorded: list[tuple[float, float, tuple[Stream, ...]]] = field(default_factory=list)
    """Each wait within a session: its start on the schedule, its length, and the streams that it stores."""
    needs_scipy: bool = False


def plan(parsed: Parsed, driver: Driver[Any], settings: Settings, check: Callable[[Settings], None]) -> Plan:
    """Raises `ProtocolError`. `check` raises `SettingError` for settings that may not be used."""
    return _Planner(parsed, driver, settings, check).plan()


def nested(patch: dict[str, Any]) -> dict[str, Any]:
    """A patch in which `link.mode: wired` has become `link: {mode: wired}`."""
    result: dict[str, Any] = {}
    for key, value in patch.items():
        *groups, last = key.split(".", 8)
        place = result
        for group in groups:
            known = place.get(group)
            place[group] = dict(known) if isinstance(known, dict) else {}
            place = place[group]
        known = place.get(last)
        place[last] = known | value if isinstance(known, dict) and isinstance(value, dict) else value
    return result


class _Planner:
    def __init__(
        self, parsed: Parsed, driver: Driver[Any], settings: Settings, check: Callable[[Settings], None]
    ) -> None:
        self._protocol, self._document = parsed.protocol, parsed.document
        self._driver, self._check = driver, check
        self._plan, self._settings = Plan(settings), settings
        self._streams = driver.streams(settings)
        self._rules: Sequence[Rule] = ()
        self._rule_names = {rule.name for rule in (*self._protocol.rules, *_rules_in(self._protocol.steps))}
        self._swept: dict[str, Any] = {}
        self._within: list[str] = []
        self._boluses: list[Event] = []
        self._columns: dict[str, str] = {}
        self._values = 0
        self._store: dict[str, Stored] = {}
        # A loop meets the same settings again and again, and they are checked only once.
        self._known: dict[str, tuple[Settings, tuple[Stream, ...]]] = {}
        self._merged: dict[tuple[int, str], tuple[Settings, tuple[Stream, ...]]] = {}
        self._checked: set[tuple[int, int]] = set()

    def plan(self) -> Plan:
        protocol = self._protocol
        if (count := _count(protocol.steps)) > MAX_STEPS:
            raise ProtocolError(
                f"With its loops unrolled this protocol has {count:,} steps, and the limit is {MAX_STEPS:,}. "
                "Repeat less often, or split it into several runs.",
                field="steps",
            )
        first = next((at for at, step in enumerate(protocol.steps) if step.set is None), len(protocol.steps))
        self._steps(protocol.steps[:first], ())
        self._plan.settings, self._plan.moves = self._settings, []
        if not first:
            with self._blaming(("rig",)):
                self._check(self._settings)
        if protocol.rules:
            self._set_rules(protocol.rules, ("rules",))
        self._steps(protocol.steps[first:], (), first)
        return self._plan

    def _steps(self, steps: Sequence[Step], path: Path, first: int = 0) -> None:
        for at, step in enumerate(steps, first):
            self._step(step, (*path, "steps", at, step.kind))

    def _step(self, step: Step, path: Path) -> None:
        if step.set is not None:
            self._set(step.set, path)
        elif step.wait_s is not None:
            self._wait(step.wait_s, path)
        elif step.mark is not None:
            self._add("mark", path, Mark(label=step.mark) if isinstance(step.mark, str) else step.mark)
        elif step.action is not None:
            with self._blaming(path):
                self._add("action", path, checked_action(self._driver, step.action))
        elif step.rules is not None:
            self._set_rules(step.rules, path)
        elif step.record is not None:
            self._record(step.record, path)
        elif step.measure is not None:
            self._measure(step.measure, path)
        elif step.repeat is not None:
            for _ in range(step.repeat.times):
                self._steps(step.repeat.steps, path)
        elif step.sweep is not None:
            outer = self._swept
            for value in step.sweep.each():
                self._swept = outer | {step.sweep.setting: value}
                self._set({step.sweep.setting: value}, path)
                self._steps(step.sweep.steps, path)
            self._swept = outer

    def _add(self, kind: Kind, path: Path, subject: Any = None) -> Move:
        move = Move(kind, self._plan.duration_s, path, subject, swept=self._swept)
        self._plan.moves.append(move)
        if "record" in self._within:
            move.boluses = self._boluses
            if kind == "mark":
                self._keep_if_bolus(Event(move.at_s, subject.label, "marker", data=subject.data))
            elif kind == "action":
                self._keep_if_bolus(Event(move.at_s, subject[0], "action", data=subject[1]))
        return move

    def _keep_if_bolus(self, event: Event) -> None:
        if additions([event]):
            self._boluses.append(event)

    def _wait(self, seconds: float, path: Path) -> None:
        self._add("wait", path).duration_s = seconds
        if "record" in self._within:
            self._plan.recorded.append(
                (self._plan.duration_s, seconds, stored_streams(self._store, self._streams))
            )
        # To the nanosecond, so that ten waits of 0.1 s end where one of 1 s does.
        self._plan.duration_s = round(self._plan.duration_s + seconds, 9)
        if self._plan.duration_s > MAX_DURATION_S:
            raise self._document.error(
                f"A protocol lasts at most {MAX_DURATION_S // 86_400} days. Split it.", path
            )

    def _set(self, patch: dict[str, Any], path: Path) -> None:
        key = (id(self._settings), json.dumps(patch))
        with self._blaming(path):
            if key not in self._merged:
                if len(self._merged) >= MAX_SETTINGS:
                    raise SettingError(
                        f"A protocol makes at most {MAX_SETTINGS:,} different changes. Split it."
                    )
                settings = merge(self._settings, nested(patch))
                if (text := settings.model_dump_json()) not in self._known:
                    self._check(settings)
                    self._known[text] = settings, self._driver.streams(settings)
                self._merged[key] = self._known[text]
            self._settings, self._streams = self._merged[key]
            if self._is_new(self._rules):
                check_rules(self._driver, self._rules, self._streams)
        self._add("set", path, self._settings)

    def _set_rules(self, rules: Sequence[Rule], path: Path) -> None:
        if self._is_new(rules):
            with self._blaming(path):
                check_rules(self._driver, rules, self._streams)
        self._rules = rules
        self._plan.needs_scipy |= any(map(filters, rules))
        self._add("rules", path, rules)

    def _is_new(self, subject: object) -> bool:
        key = (id(subject), id(self._settings))
        known = key in self._checked
        self._checked.add(key)
        return not known

    def _record(self, record: Record, path: Path) -> None:
        if self._within:
            reason = f"A record step cannot lie within a {self._within[-1]} step. Put it around or after it."
            raise self._document.error(reason, path)
        if len(self._plan.recordings) >= MAX_SESSIONS:
            raise self._document.error(
                f"A run makes at most {MAX_SESSIONS:,} sessions. Record longer ones.", path
            )
        with self._blaming(path):
            self._store = check_store(record.store, self._streams)
        streams, self._boluses = stored_streams(self._store, self._streams), []
        if record.pre_s:
            self._plan.recorded.append((self._plan.duration_s, record.pre_s, streams))
        self._plan.recordings.append((self._span("record", record, path).duration_s + record.pre_s, streams))
        self._add("end_record", path)

    def _measure(self, measure: Measure, path: Path) -> None:
        if len(self._within) > 4:
            raise self._document.error("At most 4 measure steps lie within each other. Merge some.", path)
        streams, new = self._streams, self._is_new(measure)
        move = self._span("measure", measure, path)
        self._add("end_measure", path)
        self._values += len(measure.values)
        if self._values > MAX_VALUES:
            raise self._document.error(f"A run measures at most {MAX_VALUES:,} values. Split it.", path)
        for name, quantity in measure.values.items():
            with self._blaming((*path, "values", name)):
                if name in FIXED_COLUMNS:
                    raise SettingError(
                        f"The results table has a column {name} of its own. Choose another name."
                    )
                if isinstance(quantity, Firings) and quantity.rule not in self._rule_names:
                    message = f"This protocol has no rule named {quantity.rule!r}. Check its spelling."
                    raise SettingError(message, field="rule")
                if new and streams:
                    self._add_columns(
                        column_units(name, meter(quantity, Span(0.0, move.duration_s, streams)))
                    )
            self._plan.needs_scipy |= needs_scipy(quantity)

    def _add_columns(self, units: dict[str, str]) -> None:
        for column, unit in units.items():
            if self._columns.setdefault(column, unit) != unit:
                known = self._columns[column]
                raise SettingError(f"The column {column} is in {known} above and in {unit} here. Rename one.")
        if len(self._columns) > MAX_COLUMNS:
            raise SettingError(f"The results table has at most {MAX_COLUMNS} columns. Reuse their names.")

    def _span(self, kind: Literal["record", "measure"], group: Record | Measure, path: Path) -> Move:
        move = self._add(kind, path, group)
        self._within.append(kind)
        if group.duration_s is not None:
            self._wait(group.duration_s, path)
        self._steps(group.steps, path)
        self._within.pop()
        move.duration_s = round(self._plan.duration_s - move.at_s, 9)
        if not move.duration_s:
            raise self._document.error(f"This {kind} step takes no time. Give it a wait_s.", path)
        return move

    @contextmanager
    def _blaming(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (SettingError, AnalysisError, DeviceError) as error:
            where = located(path, error.field) if isinstance(error, SettingError) else path
            fault = self._document.error(f"{error}{swept_text(self._swept)}", where)
            raise ProtocolError(
                fault.reason, field=fault.field, step=step_of(path), line=fault.line
            ) from None


def swept_text(swept: dict[str, Any]) -> str:
    """The sweeps' values, to follow a name or a message."""
    values = ", ".join(f"{setting} = {cell(value)}" for setting, value in swept.items())
    return f" ({values})" if values else ""


def cell(value: Any) -> str | float:
    """A swept value as the results table holds it."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return json.dumps(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _count(steps: Sequence[Step]) -> int:
    total = len(steps)
    for step in steps:
        if group := step.record or step.measure:
            total += _count(group.steps)
        elif step.repeat:
            total += step.repeat.times * _count(step.repeat.steps)
        elif step.sweep:
            total += step.sweep.count * (1 + _count(step.sweep.steps))
    return total


def _rules_in(steps: Sequence[Step]) -> Iterator[Rule]:
    for step in steps:
        yield from step.rules or ()
        if group := step.record or step.measure or step.repeat or step.sweep:
            yield from _rules_in(group.steps)
