"""When a rig takes its next step."""

LONGEST_STEP_S = 0.1
_RECOVERY = 0.98


class Pace:
    """A step every `block_s`, or longer steps while the machine cannot keep up.

    A step costs much the same whatever its length. Without this, a roomful of simulated rigs takes every
    cycle that there is, and starves the server.
    """

    def __init__(self, block_s: float, now: float) -> None:
        self._block_s = self._step_s = block_s
        self.due = now

    def stepped(self, now: float, *, elastic: bool) -> None:
        """The step that was due has ended. Unless the rig is `elastic`, steps keep their length."""
        if not elastic:
            self._step_s = self._block_s
        elif now > self.due + self._step_s:
            self._step_s = min(2 * self._step_s, max(LONGEST_STEP_S, self._block_s))
        else:
            self._step_s = max(_RECOVERY * self._step_s, self._block_s)
        self.due = max(self.due + self._step_s, now)
