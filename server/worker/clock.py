"""Reading a real device's clock from the arrival of its samples."""

from collections import deque

_BUCKET_S = 1.0
_BUCKETS = 10
_MIN_BASELINE_S = 30.0


class DeviceClock:
    """Maps the host's monotonic time to the timeline's.

    Samples arrive late by a varying amount but never early, so the promptest recent arrival is the best
    estimate. Its window is short enough that 100 ppm of drift moves it by 1 ms.
    """

    def __init__(self, *, host_s: float, device_s: float) -> None:
        self._initial_lead_s = device_s - host_s
        self._buckets: deque[tuple[float, float]] = deque(maxlen=_BUCKETS)  # (host time, device − host)
        self._bucket_ends_s = host_s
        self._first: tuple[float, float] | None = None

    def observe(self, *, host_s: float, device_s: float) -> None:
        """Everything up to `device_s` had arrived by `host_s`."""
        arrival = (host_s, device_s - host_s)
        if host_s >= self._bucket_ends_s:
            if self._first is None and len(self._buckets) == _BUCKETS:
                self._first = self._promptest()
            self._buckets.append(arrival)
            self._bucket_ends_s = host_s + _BUCKET_S
        elif arrival[1] > self._buckets[-1][1]:
            self._buckets[-1] = arrival

    def device_time_s(self, host_s: float) -> float:
        return host_s + (self._promptest()[1] if self._buckets else self._initial_lead_s)

    @property
    def speed(self) -> float | None:
        """Device seconds per host second; None until there is enough to tell."""
        if self._first is None:
            return None
        (then_s, lead_then_s), (now_s, lead_now_s) = self._first, self._promptest()
        if now_s - then_s < _MIN_BASELINE_S:
            return None
        return 1 + (lead_now_s - lead_then_s) / (now_s - then_s)

    def _promptest(self) -> tuple[float, float]:
        return max(self._buckets, key=lambda bucket: bucket[1])
