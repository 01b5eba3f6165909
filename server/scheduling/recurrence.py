"""When each session of a schedule falls. Times are seconds since 1970."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import count, pairwise, takewhile
from zoneinfo import ZoneInfo

_DAY_S = 86_400
_HOUR_S = 3600


def keeps_time_of_day(every_s: float) -> bool:
    """Whether the sessions follow the clock on the wall when summer time begins or ends."""
    return every_s % _DAY_S == 0 or (every_s > _HOUR_S and _DAY_S % every_s == 0)


def slots(
    start: float, duration_s: float, every_s: float, until: float, zone: ZoneInfo
) -> Iterator[tuple[float, float]]:
    """The start and end of each one that starts before `until`.

    A time that the clocks skip is taken an hour later, and one that comes twice the first time. A slot
    ends when the next begins, should a short night bring that closer.
    """
    first = datetime.fromtimestamp(start, zone).replace(fold=0)

    def start_of(number: int) -> float:
        if number and keeps_time_of_day(every_s):
            return (first + timedelta(seconds=number * every_s)).timestamp()
        return start + number * every_s

    pairs = takewhile(lambda pair: pair[0] < until, pairwise(map(start_of, count())))
    return ((at, min(at + duration_s, following)) for at, following in pairs if following > at)
