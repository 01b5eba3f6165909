"""People's additions and changes to a session's events."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from implantlab.recording import Recording, add_event, change_event, open_recording, remove_event
from implantlab.recording.journal import read_journal
from implantlab.signals import Event
from server.context import Caller, Context
from server.errors import Conflict, Invalid, NotFound
from server.rigs.controller import Controllers
from server.sessions.catalogue import Sessions
from server.worker import messages as m


class Markers:
    def __init__(self, context: Context, controllers: Controllers, sessions: Sessions) -> None:
        self._context = context
        self._controllers = controllers
        self._sessions = sessions
        self._editing = threading.Lock()

    def add(
        self, caller: Caller, session_id: str, label: str, *, time_s: float | None, duration_s: float
    ) -> tuple[str, Event]:
        """Without `time_s`, mark the latest sample: the present one, or the last of a session that ended."""
        session = self._sessions.get(caller, session_id, to_change=True)
        folder = self._sessions.folder(session.id)
        placed_s = None
        if session.state == "recording" and session.rig_id is not None:
            mark = m.Mark(session=session.id, label=label, time_s=time_s, duration_s=duration_s)
            try:
                placed_s = self._controllers[session.rig_id].ask(None, mark).time_s
            except Conflict:
                # It has just ended, or it waits to resume and has no sample at the present.
                if time_s is None and self._controllers[session.rig_id].state.wanted.outage is not None:
                    placed_s = _present_s(open_recording(folder))
        if placed_s is None:
            recording = open_recording(folder)
            placed_s = _last_sample_s(recording) if time_s is None else _within(recording, time_s)
        event = Event(placed_s, label, duration_s=duration_s, data={"by": caller.name})
        with self._editing:
            event_id = add_event(folder, event)
        self._context.audit_later(caller.name, "event.add", session.id, event=event_id)
        return event_id, event

    def change(self, caller: Caller, session_id: str, event_id: str, changes: Mapping[str, Any]) -> Event:
        with self._editing:
            folder, recording, event = self._find(caller, session_id, event_id)
            if "time_s" in changes:
                _within(recording, changes["time_s"])
            change_event(folder, event_id, event := replace(event, **changes))
        self._context.audit_later(caller.name, "event.change", session_id, event=event_id)
        return event

    def remove(self, caller: Caller, session_id: str, event_id: str) -> None:
        with self._editing:
            remove_event(self._find(caller, session_id, event_id)[0], event_id)
        self._context.audit_later(caller.name, "event.remove", session_id, event=event_id)

    def _find(self, caller: Caller, session_id: str, event_id: str) -> tuple[Path, Recording, Event]:
        folder = self._sessions.folder(self._sessions.get(caller, session_id, to_change=True).id)
        recording = open_recording(folder)
        if (event := recording.select_events().get(event_id)) is None:
            raise NotFound(f"The session has no event {event_id!r}. It may have been removed already.")
        return folder, recording, event


def _present_s(recording: Recording) -> float:
    contents = read_journal(recording.folder)
    return max(recording.duration_s, contents.time_at(time.time()) if contents.clock else 0.0)


def _last_sample_s(recording: Recording) -> float:
    main = next(iter(recording.streams), None)
    stored = [each for each in recording.segments(main) if each.stop > each.segment.start] if main else []
    return max(0.0, stored[-1].segment.time_of(stored[-1].stop - 1)) if stored else 0.0


def _within(recording: Recording, time_s: float) -> float:
    if time_s > recording.duration_s and not math.isclose(time_s, recording.duration_s):
        raise Invalid(
            f"time_s is {time_s:g}, but the session ends at {recording.duration_s:g} s. Mark earlier.",
            field="time_s",
            value=time_s,
            limit=recording.duration_s,
        )
    return time_s
