"""Which sample each point of a script is, by the instrument's timer."""

_SLACK = 0.75
"""Of an interval. The timer's last digit and a point that is a little late must not make a gap."""
_AHEAD_S = 0.5
_BEHIND_S = 1.0


class Numbering:
    """Counts from the script's first point, so that the error of one point is not carried on to the next."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._first_s: float | None = None
        self._next = 0
        self._stray: float | None = None

    def place(self, time_s: float, room_s: float) -> int | None:
        """None if its sample is taken, or its time is in doubt. The present is `room_s` past the next one."""
        if self._first_s is None:
            self._first_s = time_s
        position = (time_s - self._first_s) * self._rate_hz
        ahead = position - self._next
        borne_out = self._stray is not None and 0 < position - self._stray < 2 + _SLACK
        self._stray = None
        if abs(ahead) < _SLACK:
            number = self._next
        elif -_BEHIND_S < ahead / self._rate_hz < 0:  # It is catching up after a point that was late.
            return None
        elif borne_out or 0 < ahead / self._rate_hz < max(room_s, 0) + _AHEAD_S:
            number = round(position)
        else:  # A package has no checksum, so such a jump is believed only if the next point bears it out.
            self._stray = position
            return None
        self._next = number + 1
        return number
