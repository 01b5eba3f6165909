"""What a file format declares. `docs/formats.md` shows how to add one."""

import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path, PurePosixPath
from pkgutil import resolve_name
from typing import Any

from implantlab.formats.excerpt import Excerpt
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Source


@dataclass(frozen=True, slots=True)
class Format:
    """How to recognise a kind of file, and its reader, its writer or both.

    `name` is the `format` of `export` and of the routes. `extensions` are in lower case with their dots,
    and a written file gets the first. `signature` is a regular expression that matches the start of a
    file, where a dot matches any byte. A format with no signature is recognised by its extension.
    """

    name: str
    title: str
    extensions: tuple[str, ...]
    _: KW_ONLY
    signature: bytes = b""
    read: Callable[[Source], FileRecording] | None = None
    write: Callable[[Excerpt, Path], None] | None = None
    media_type: str = "application/octet-stream"
    read_title: str = ""
    """The title in lists of what can be read, where the reader takes more than the writer makes."""
    owns_extensions: bool = True
    """Whether a file that has one of the extensions, but holds another format, is refused as misnamed."""
    members: str = ""
    """For a set of files, a regular expression for the others' paths from the main file's folder.

    `{stem}` stands for the main file's name without its extension.
    """
    extra: str = ""
    """The extra of implantlab that installs the reader's libraries."""
    writes_folder: bool = False
    """Whether the writer fills a folder. An export to a name that ends in `.zip` packs it."""
    reads: str = "yes"
    writes: str = "yes"
    """What the table in `docs/formats.md` says of the reader and of the writer."""

    def __post_init__(self) -> None:
        if not (self.read or self.write):
            raise ValueError(f"The format {self.name!r} needs a reader, a writer or both.")
        if not self.extensions or not all(re.fullmatch(r"\.[a-z0-9_]+", each) for each in self.extensions):
            raise ValueError(
                f"The format {self.name!r} has the extensions {self.extensions!r}. "
                'Give at least one, in lower case and with its dot, as in (".edf",).'
            )
        re.compile(self.signature, re.DOTALL)
        object.__setattr__(self, "read_title", self.read_title or self.title)

    def begins(self, head: bytes) -> bool:
        """Whether a file's first bytes have this format's signature."""
        return bool(self.signature and re.match(self.signature, head, re.DOTALL))

    def members_of(self, main: str, paths: Iterable[str]) -> list[str]:
        """Those of a folder's paths that belong to the set of a main file."""
        path = PurePosixPath(main)
        folder = re.escape(main.removesuffix(path.name))
        pattern = re.compile(f"{folder}(?i:{self.members.replace('{stem}', re.escape(path.stem))})")
        return [each for each in paths if each != main and pattern.fullmatch(each)]


def on_use(function: str) -> Callable[..., Any]:
    """A function named as "module:function", whose module is not imported until it is called."""
    return lambda *arguments: resolve_name(function)(*arguments)
