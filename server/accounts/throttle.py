"""Token buckets, for request rates and sign-in attempts."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from server.errors import TooMany

_MAX_KEYS = 50_000


class Throttle:
    """Allows each key `burst` at once and `per_s` from then on. `rule` words that for the refusal."""

    def __init__(self, *, burst: float, per_s: float, rule: str, clock: Callable[[], float]) -> None:
        self._burst = burst
        self._per_s = per_s
        self._rule = rule
        self._clock = clock
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()
        self._lock = threading.Lock()

    def take(self, key: Hashable) -> None:
        self._add(key, -1)

    def give_back(self, key: Hashable) -> None:
        self._add(key, 1)

    def _add(self, key: Hashable, amount: int) -> None:
        now = self._clock()
        with self._lock:
            left, then = self._buckets.get(key, (self._burst, now))
            left = min(self._burst, left + max(0.0, now - then) * self._per_s) + amount
            if left < 0:
                wait_s = math.ceil(-left / self._per_s)
                raise TooMany(f"{self._rule} Try again in {wait_s} s.", retry_after_s=wait_s)
            self._buckets[key] = (left, now)
            self._buckets.move_to_end(key)
            if len(self._buckets) > _MAX_KEYS:
                self._buckets.popitem(last=False)
