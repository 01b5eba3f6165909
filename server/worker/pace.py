"""When a rig takes its next step."""

LONGEST_STEP_S = 0.1
_RECOVERY = 0.98
_STEPS_A_SECOND = 200
"""Of all the rigs that share a process, unless that would make a step longer than the longest."""


class Pace:
    """A step every `block_s`, or longer steps while its process is crowded or the machine cannot keep up.

    A step costs much the same whatever its length. Without this, a roomful of simulated rigs takes every
    cycle that there is, and starves the server.
    """

    def __init__(self, block_s: float, now: float) -> None:
        self._block_s = self._step_s = block_s
        self.due = now

    def stepped(self, now: float, *, elastic: bool, crowd: int = 1) -> None:
        """The step that was due has ended. Unless the rig is `elastic`, steps keep their length."""
        longest_s = max(LONGEST_STEP_S, self._block_s)
        if not elastic:
            self._step_s = self._block_s
        elif now > self.due + self._step_s:
            self._step_s = min(2 * self._step_s, longest_s)
        else:
            shortest_s = min(crowd / _STEPS_A_SECOND, longest_s) if crowd > 1 else 0.0
            self._step_s = max(_RECOVERY * self._step_s, self._block_s, shortest_s)
        self.due = max(self.due + self._step_s, now)
