"""Where a rig's worker runs: on this machine (`local`), or on any machine of a cluster (`nats`)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from server.errors import Conflict
from server.worker import messages as m


@dataclass(frozen=True)
class Reach:
    """Why the rig's host is out of reach, or None once it is back."""

    problem: str | None


@dataclass(frozen=True)
class Unsafe:
    """Why the outputs of a rig with no worker could not be made safe, or None once they have been."""

    problem: str | None


News = m.Report | Reach | Unsafe
Listener = Callable[[str, News], None]
"""Takes each rig's reports in order, and must not block. It may be called from within `Host.send`."""


class Host(Protocol):
    """No method waits for a worker, the database, the disk or the network.

    A worker's life ends with the status `idle` if it was stopped or refused to start, and else with `Died`.
    Its frames are published on the lab's bus, as `rig.ID.frames`.
    """

    def listen(self, listener: Listener) -> None: ...

    def send(self, rig: str, order: m.Order) -> None:
        """Exactly one `Answer` follows, whatever fails."""

    def confirm(self, rig: str, grant: m.Grant) -> None:
        """Tell a worker that the lab is still there, and how long its lease lasts."""


def with_no_worker(order: m.Order) -> m.Answer:
    if isinstance(order.command, m.Stop | m.MakeSafe | m.EndRecording):
        return m.Answer(order=order.id)
    return m.refusal(order.id, Conflict("The rig is not running. Start it first."))
