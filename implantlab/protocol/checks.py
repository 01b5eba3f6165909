"""Whether actions and rules suit a rig."""

from collections.abc import Sequence
from typing import Any

from implantlab.analysis import AnalysisError
from implantlab.analysis.conditioning import check_conditioning
from implantlab.analysis.detection import check_detection
from implantlab.analysis.inputs import stream_named
from implantlab.device import ActionError, Driver
from implantlab.protocol.models import Action, Rule, spelled_out
from implantlab.protocol.storing import check_pre_s
from implantlab.settings import SettingError, validate
from implantlab.signals import Stream


def checked_action(driver: Driver[Any], action: str | Action) -> tuple[str, dict[str, Any]]:
    """An action's name and all its parameters. Raises `SettingError`."""
    name, values = spelled_out(action)
    if name not in driver.actions:
        known = f"Its actions are {', '.join(driver.actions)}." if driver.actions else "It has none."
        raise SettingError(f"This rig has no action {name!r}. {known}", field="name", value=name)
    parameters = validate(driver.actions[name], values)
    try:
        driver.check_action(name, parameters)
    except ActionError as error:
        raise SettingError(str(error)) from None
    return name, parameters.model_dump(mode="json")


def check_rules(driver: Driver[Any], rules: Sequence[Rule], streams: Sequence[Stream]) -> None:
    """Raises `SettingError`, whose field begins with the rule's position. `streams` may be unknown: empty."""
    for at, rule in enumerate(rules):
        if any(other.name == rule.name for other in rules[:at]):
            raise SettingError(f"Two rules are named {rule.name!r}. Rename one.", field=f"{at}.name")
        try:
            if rule.action is not None:
                checked_action(driver, rule.action)
            if streams:
                check_detection(rule.when, check_conditioning(rule, stream_named(streams, rule.stream)))
        except SettingError as error:
            field = f"{at}.action.{error.field}".rstrip(".")
            message = f"In rule {rule.name!r}: {error}"
            raise SettingError(message, field=field, value=error.value, limit=error.limit) from None
        except AnalysisError as error:
            raise SettingError(f"In rule {rule.name!r}: {error}", field=str(at)) from None


def check_excerpts(rules: Sequence[Rule], pre_trigger_s: float) -> None:
    """Raises `SettingError` for an excerpt that begins further back than the rig remembers."""
    for rule in rules:
        check_pre_s(rule.excerpt.pre_s if rule.excerpt else 0, pre_trigger_s)
