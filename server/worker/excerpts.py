"""Short sessions that rules record around their detections, beside any other session."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

from implantlab.protocol.models import Rule
from server.worker import messages as m
from server.worker.recorder import Recorder

MAX_AN_HOUR = 60
LONGEST_S = 600.0
"""A detection within an excerpt makes it longer, until it has gone on for this long."""


class Excerpts:
    """`begin` starts a recorder that reaches back by the order's `pre_s`."""

    def __init__(
        self, start: m.Start, begin: Callable[[m.Record], Recorder], report: Callable[[m.Report], None]
    ) -> None:
        self._start, self._begin, self._report = start, begin, report
        self.recorders: list[Recorder] = []
        """Those whose ends have yet to be reported."""
        self._latest: dict[str, Recorder] = {}
        self._begun_s: deque[float] = deque(maxlen=MAX_AN_HOUR)

    def take(self, rule: Rule, detected_s: float, now_s: float) -> str | None:
        """The id of the session that holds the detection, or None if there have been too many."""
        assert rule.excerpt is not None
        stop_s, latest = max(now_s, detected_s + rule.excerpt.post_s), self._latest.get(rule.name)
        if latest is not None and stop_s < latest.trigger_s + LONGEST_S and latest.extend(now_s, stop_s):
            return latest.session
        busy = len(self._begun_s) == MAX_AN_HOUR and now_s - self._begun_s[0] < 3600
        if busy or self._start.recordings_dir is None:
            return None
        self._begun_s.append(now_s)
        session, now = secrets.token_hex(8), time.time()
        order = m.Record(
            session=session,
            folder=self._start.recordings_dir / session,
            started_at=datetime.fromtimestamp(now, UTC),
            duration_s=stop_s - now_s,
            pre_s=now_s - detected_s + rule.excerpt.pre_s,
            reserve_bytes=self._start.reserve_bytes,
        )
        self._report(m.ExcerptBegun(session=session, rule=rule.name))
        self.recorders.append(recorder := self._begin(order))
        self._latest[rule.name] = recorder
        return session

    def follow(self) -> None:
        """Report those that have been closed."""
        for recorder in list(self.recorders):
            if recorder.outcome is not None:
                self.recorders.remove(recorder)
                self._report(recorder.outcome.model_copy(update={"excerpt": True}))
