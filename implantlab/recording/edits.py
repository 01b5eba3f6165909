"""What people add to a recording. It has a file of its own, so it never races the writer."""

import math
import secrets
from os import PathLike
from pathlib import Path
from typing import Any

from implantlab.recording import journal
from implantlab.recording.channel_setup import ChannelSetup
from implantlab.recording.files import Record, append_line
from implantlab.recording.reader import open_recording
from implantlab.signals import Event


def add_event(folder: str | PathLike[str], event: Event) -> str:
    """Add an event, in session time, and return its id."""
    event_id = f"a{secrets.token_hex(6)}"
    _append(folder, _event_record(event_id, event))
    return event_id


def change_event(folder: str | PathLike[str], id: str, event: Event) -> None:
    """Put `event` in the place of any event, recorded or added. Raises `KeyError` for an unknown id."""
    _require(folder, id)
    _append(folder, _event_record(id, event))


def remove_event(folder: str | PathLike[str], id: str) -> None:
    """Hide any event, recorded or added. Raises `KeyError` for an unknown id."""
    _require(folder, id)
    _append(folder, {"type": "remove", "id": id})


def describe(folder: str | PathLike[str], **details: Any) -> None:
    """Merge `name`, `notes`, `tags`, `owner`, `subject`, `channels` or `montages` into its `details`.

    `subject` is None or a dict with `id` and, if known, `species`, `sex` ("M", "F", "U" or "O"),
    `age` (an ISO 8601 duration) and `description`. `channels` and `montages` are as the API has them.
    """
    subject = details.get("subject")
    if subject is not None and not (isinstance(subject, dict) and subject.get("id")):
        raise ValueError(f"A subject is None or a dict with an 'id', not {subject!r}.")
    if (keys := details.keys() & ChannelSetup.model_fields) and (setup := ChannelSetup.stored(details)):
        setup = setup.with_main(next(iter(open_recording(folder).streams), None))
        details |= setup.model_dump(mode="json", include=keys)
    _append(folder, {"type": "details", "details": details})


def _event_record(event_id: str, event: Event) -> Record:
    if not (math.isfinite(event.time_s) and math.isfinite(event.duration_s) and event.duration_s >= 0):
        raise ValueError(
            f"An event needs a finite time and a duration of 0 s or more, "
            f"not {event.time_s} and {event.duration_s}."
        )
    return journal.event_record(event_id, event)


def _require(folder: str | PathLike[str], event_id: str) -> None:
    if open_recording(folder).select_events().get(event_id) is None:
        raise KeyError(event_id)


def _append(folder: str | PathLike[str], record: Record) -> None:
    # Reading the journal refuses a folder that is no recording, or is of a newer version.
    journal.read_journal(Path(folder))
    append_line(Path(folder) / journal.EDITS, record)
