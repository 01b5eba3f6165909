"""What a worker must know before it opens its device, to go on with a session or a run after an outage."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace

from implantlab.protocol.document import step_of
from implantlab.protocol.models import Rule
from implantlab.protocol.planning import Move, Plan
from implantlab.recording import RecordingError
from implantlab.recording.resuming import Unfinished
from server.errors import Invalid, NoSpace, size_text
from server.worker import messages as m

_RESERVE_SHARE = 0.75
"""A session pauses at half the disk's reserve, and waits for clearly more."""
_WORTH_RECORDING_S = 1.0


def reopen(order: m.Record, wall_s: float) -> Unfinished:
    """Raises `Invalid` if the session can never go on, and `NoSpace` if it may later."""
    try:
        free = shutil.disk_usage(order.folder.parent).free
        if free < order.reserve_bytes * _RESERVE_SHARE:
            raise NoSpace(
                f"Only {size_text(free)} of the disk is free. The session goes on once there is room."
            )
        unfinished = Unfinished.open(order.folder)
    except RecordingError as error:
        raise Invalid(str(error)) from None
    except OSError as error:
        raise NoSpace(f"The recording cannot be written: {error.strerror}. Check the data disk.") from None
    require_time_left(order, unfinished, unfinished.resumes_s(wall_s))
    return unfinished


def require_time_left(order: m.Record, unfinished: Unfinished, resumes_s: float) -> None:
    if order.duration_s is not None and resumes_s >= unfinished.trigger_s + order.duration_s:
        raise Invalid("Its set length ran out meanwhile.")


def place_with(place: m.Place, record: m.Record) -> m.Place:
    """The database's place can be older than the session that the run left open."""
    return place.model_copy(update={"moves": max(place.moves, record.moves)})


def last_record(plan: Plan, place: m.Place) -> Move:
    """The `record` move whose session a run left open."""
    begun = [move for move in plan.moves[: place.moves] if move.kind == "record"]
    if not begun:
        raise Invalid("Its run had not reached a record step.")
    return begun[-1]


@dataclass(frozen=True)
class Skipped:
    """The part of a plan that lies before `at_s`. The moves before `place.moves` had been made."""

    plan: Plan
    place: m.Place
    at_s: float

    @property
    def moves(self) -> Sequence[Move]:
        """A wait that is still under way is not among them."""
        moves, count = self.plan.moves, self.place.moves
        while count < len(moves) and _due_s(moves[count]) < self.at_s:
            count += 1
        return moves[:count]

    def latest(self, kind: str) -> Move | None:
        return next((move for move in reversed(self.moves) if move.kind == kind), None)

    def rules(self) -> tuple[list[Rule], list[Rule]]:
        """Of the rules then in force, those that come back and those that stay off."""
        rules: Sequence[Rule] = move.subject if (move := self.latest("rules")) else ()
        off = m.left_off(rules)
        return [rule for rule in rules if rule.name not in off], [rule for rule in rules if rule.name in off]

    def rest_of_record(self) -> Move | None:
        """What is left of the `record` step that is under way, as a step of its own."""
        move = self.latest("record")
        if move is None or (left_s := move.at_s + move.duration_s - self.at_s) < _WORTH_RECORDING_S:
            return None
        subject = move.subject.model_copy(update={"pre_s": 0})
        return replace(move, at_s=self.at_s, duration_s=round(left_s, 6), subject=subject)

    def missed(self) -> list[m.Missed]:
        """Settings and rules are brought up to date. All else that fell in the outage is left out."""
        found = []
        for move in self.moves[self.place.moves :]:
            if move.kind == "action":
                what = move.subject[0]
            elif move.kind == "mark":
                what = f"marker {move.subject.label}"
            elif move.kind == "record" and move.at_s + move.duration_s - self.at_s < _WORTH_RECORDING_S:
                what = "session"
            else:
                continue
            found.append(m.Missed(at_s=move.at_s, step=step_of(move.path), what=what))
        return found

    def unmeasured(self) -> list[Move]:
        """The `measure` steps that had begun and have no row, in the order of their rows."""
        begun = [move for move in self.moves if move.kind == "measure"]
        begun.sort(key=lambda move: (round(move.at_s + move.duration_s, 6), -move.at_s))
        return begun[self.place.rows :]


def _due_s(move: Move) -> float:
    return move.at_s + (move.duration_s if move.kind == "wait" else 0.0)
