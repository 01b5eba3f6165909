"""The only writer of a rig's state: it takes inputs one at a time, and carries out their effects."""

import itertools
import logging
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, TypeVar

from server.errors import Unavailable, problem_of
from server.hosts import Host
from server.rigs.state import Ask, Effect, Event, Hold, Input, Reply, State, Touch, Watch, Withdraw
from server.rigs.transitions import transition
from server.worker import messages as m

log = logging.getLogger(__name__)

SETTLE_S = 120.0
EventT = TypeVar("EventT", bound=Event)


class Controller:
    """Nothing that it does waits for a worker, the database or the disk, so `tell` always returns at once."""

    def __init__(
        self, rig: str, host: Host, clock: Callable[[], float], publish: Callable[[str, Event], None]
    ) -> None:
        self.rig = rig
        self._host, self._clock, self._publish = host, clock, publish
        self._state = State()
        self._changed = threading.Condition(threading.RLock())
        self._inputs: deque[Input] = deque()
        self._tickets = itertools.count(1)
        self._answers: dict[int, m.Answer] = {}
        self._viewers: Counter[str] = Counter()

    @property
    def state(self) -> State:
        """Whose effects have all been carried out."""
        with self._changed:
            return self._state

    def tell(self, given: Input) -> None:
        with self._changed:
            self._inputs.append(given)
            if len(self._inputs) > 1:
                return  # It comes from an effect, and is taken when the last of those is done.
            while self._inputs:
                try:
                    self._state, effects = transition(self._state, self._inputs[0], self._clock())
                    for effect in effects:
                        self._carry_out(effect)
                except Exception:
                    log.exception("Rig %s could not take %r", self.rig, self._inputs[0])
                self._inputs.popleft()
            self._changed.notify_all()

    def hold(self, lease: str) -> Hold:
        return Hold(lease, self.state.wanted.epoch)

    def ask(self, hold: Hold | None, command: Any) -> m.Answer:
        """Wait for a command's turn and its answer. Raises a refusal as a `Problem`."""
        with self._changed:
            self.tell(Ask(ticket := next(self._tickets), hold, command))
            if not self._changed.wait_for(lambda: ticket in self._answers, SETTLE_S):
                self.tell(Withdraw(ticket))
                self._changed.wait_for(lambda: ticket in self._answers)
            answer = self._answers.pop(ticket)
        if answer.error is not None:
            raise problem_of(answer.status)(answer.error, **answer.extra)
        return answer

    def wait(
        self,
        condition: Callable[[State], object] = lambda state: state.settled,
        patience_s: float | None = None,
    ) -> None:
        """By default, for a stop or a hand-over to take full effect. With `patience_s` it never raises."""
        with self._changed:
            if patience_s is not None:
                self._changed.wait_for(lambda: condition(self._state), patience_s)
            elif not self._changed.wait_for(lambda: condition(self._state), SETTLE_S):
                outputs = "are safe" if self._state.safe else "are being made safe"
                raise Unavailable(
                    f"The outputs of {self.rig} {outputs}, but it has not finished after {SETTLE_S:g} s. "
                    "It keeps trying. An admin should check the data disk."
                )

    def watch(self, name: str, change: int) -> None:
        """Count one of this server's viewers in (1) or out (-1)."""
        with self._changed:
            self._viewers += Counter({name: change})
            self.tell(Watch(frozenset(self._viewers), here=True))

    def _carry_out(self, effect: Effect) -> None:
        match effect:
            case m.Order():
                self._host.send(self.rig, effect)
            case m.Grant():
                self._host.confirm(self.rig, effect)
            case Reply():
                self._answers[effect.ticket] = effect.answer
            case _:
                self._publish(self.rig, effect)


class Controllers:
    """One for each rig, made when it is first needed."""

    def __init__(self, host: Host, clock: Callable[[], float]) -> None:
        self._host, self._clock = host, clock
        self._controllers: dict[str, Controller] = {}
        self._subscribers: list[tuple[type, Callable[[str, Any], None]]] = []
        host.listen(lambda rig, report: self[rig].tell(report))

    def __getitem__(self, rig: str) -> Controller:
        return self._controllers.get(rig) or self._controllers.setdefault(
            rig, Controller(rig, self._host, self._clock, self._publish)
        )

    def all(self) -> list[Controller]:
        return list(self._controllers.values())

    def forget(self, rig: str) -> None:
        self._controllers.pop(rig, None)

    def touch(self, rig: str) -> None:
        """Tell the rig's viewers that `GET /rigs/{id}` has news."""
        self[rig].tell(Touch())

    def subscribe(self, kind: type[EventT], handler: Callable[[str, EventT], None]) -> None:
        """`handler` gets the rig's id and each such event, in order. It must not block or ask a rig."""
        self._subscribers.append((kind, handler))

    def _publish(self, rig: str, event: Event) -> None:
        for kind, handler in self._subscribers:
            if isinstance(event, kind):
                try:
                    handler(rig, event)
                except Exception:
                    log.exception("A subscriber to rig %s failed", rig)
