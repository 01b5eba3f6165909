"""The last word on what each rig should resume, kept in a file, since the database may be far behind.

Without it, a run that was cancelled or a rule that was disarmed while the database was locked would come
back with the next server.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import TypeAdapter

from implantlab.system import sync_file
from server.background import Background
from server.context import Context
from server.rigs.controller import Controllers
from server.rigs.state import Resumption

_FORM = TypeAdapter(Resumption)


class Resumptions:
    def __init__(self, context: Context, controllers: Controllers, background: Background) -> None:
        self._context, self._background = context, background
        controllers.subscribe(Resumption, self._note)

    def latest(self, rig_id: str) -> Resumption | None:
        with suppress(OSError, ValueError):  # Then the database's word stands.
            return _FORM.validate_json(self._file(rig_id).read_bytes())
        return None

    def _note(self, rig_id: str, news: Resumption) -> None:
        if self._context.leading():
            self._background.soon(("resumption", rig_id), partial(self._write, rig_id, news))

    def _write(self, rig_id: str, news: Resumption) -> None:
        """In place, so that a full disk leaves no outdated word behind."""
        with suppress(OSError):
            self._context.config.locks_dir.mkdir(exist_ok=True)
            with self._file(rig_id).open("wb") as file:
                file.write(_FORM.dump_json(news))
                file.flush()
                sync_file(file.fileno())

    def _file(self, rig_id: str) -> Path:
        return self._context.config.locks_dir / f"{rig_id}.resumes"
