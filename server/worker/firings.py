"""When each closed-loop rule has fired, which is what its refractory time and its cap are held against."""

from collections import deque
from collections.abc import Mapping, Sequence

from implantlab.protocol.models import Rule

_MINUTE_S = 60.0
_MAX_NAMES = 1000
"""Past this, the rule that has not fired for longest is forgotten."""


class Firings:
    """Kept by name, so that neither sending a rule again nor a restart gets it past its limits."""

    def __init__(self, ago_s: Mapping[str, Sequence[float]], now_s: float) -> None:
        self._times_s = {name: deque(now_s - age_s for age_s in ages_s) for name, ages_s in ago_s.items()}

    def allow(self, rule: Rule, now_s: float) -> bool:
        if not (times_s := self._times_s.get(rule.name)):
            return True
        capped = len(times_s) >= rule.max_per_minute and now_s - times_s[-rule.max_per_minute] < _MINUTE_S
        return not capped and now_s - times_s[-1] >= rule.refractory_s - 1e-9

    def add(self, name: str, now_s: float) -> None:
        times_s = self._times_s[name] = self._times_s.pop(name, deque())
        while times_s and now_s - times_s[0] >= _MINUTE_S:
            times_s.popleft()
        times_s.append(now_s)
        if len(self._times_s) > _MAX_NAMES:
            del self._times_s[next(iter(self._times_s))]

    def ago_s(self, now_s: float) -> dict[str, list[float]]:
        return {name: [now_s - time_s for time_s in times_s] for name, times_s in self._times_s.items()}
