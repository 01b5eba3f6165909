"""One uploaded file, as a script sees it."""

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pydantic_core import to_jsonable_python

from implantlab.client import display
from implantlab.client.connection import Connection, route
from implantlab.client.sessions import Session


class File:
    """From `Client.upload`. `info` is what `GET /files/{id}` said, its signals and preview among it."""

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.name: str = info["name"]
        self.info = info
        self._lab = lab

    def __repr__(self) -> str:
        return f"<File {self.id} {self.name!r}>"

    def _repr_html_(self) -> str:
        facts = {key: self.info.get(key) for key in ("id", "format", "duration_s", "owner")}
        return display.card(f"File {self.name}", facts)

    def correct(self, **corrections: Any) -> None:
        """Have the lab read the file again with these corrections, in place of any before."""
        self.info = self._lab.request(
            "PUT", route("files", self.id, "corrections"), to_jsonable_python(corrections)
        )

    def review(self) -> Session:
        """Make a session of the file."""
        return Session(self._lab, self._lab.request("POST", route("files", self.id, "session")))

    def delete(self) -> None:
        self._lab.request("DELETE", route("files", self.id))


@contextmanager
def packed(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """A file's name and content to upload. A folder is sent as a zip."""
    if not path.is_dir():
        with path.open("rb") as content:
            yield path.name, content
        return
    from implantlab.formats.bundles import files_in

    with tempfile.TemporaryFile() as content:
        with zipfile.ZipFile(content, "w", strict_timestamps=False) as archive:
            for each in files_in(path):
                archive.write(each, each.relative_to(path).as_posix())
        content.seek(0)
        yield f"{path.resolve().name}.zip", content
