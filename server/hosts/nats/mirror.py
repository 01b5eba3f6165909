"""Copying a recording folder to another machine while it grows.

Its files are only ever appended to, so their sizes say where to resume, and the copy is at all times a valid
recording: what vouches for data is measured before the data, and copied after it.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

from implantlab.recording.files import read_bytes, size_of, sync_folder
from implantlab.recording.journal import DAMAGE, EDITS, JOURNAL
from implantlab.system import sync_file
from server.bus import NoAnswer
from server.hosts.nats.messages import Fetch, Listing, Piece

BYTES_A_REQUEST = 1_000_000

Ask = Callable[[Fetch], bytes]


class Diverged(Exception):
    """The copy has more of a file than its source, as after a power cut there."""


def sizes_in(folder: Path) -> dict[str, int]:
    """People's edits and readers' notes of damage belong to one copy alone, and are left out."""
    sizes: dict[str, int] = {}
    for pattern in (JOURNAL, "*.commits", "*"):
        sizes |= {p.name: size_of(p) for p in folder.glob(pattern) if p.name not in (*sizes, EDITS, DAMAGE)}
    return dict(reversed(sizes.items()))


def pieces_of(folder: Path, fetch: Fetch) -> bytes:
    if sum(piece.length for piece in fetch.pieces) > BYTES_A_REQUEST:
        raise NoAnswer("More was asked for than one answer holds.")
    return b"".join(read_bytes(folder / piece.name, piece.start, piece.length) for piece in fetch.pieces)


def catch_up(
    ask: Ask, name: str, folder: Path, *, before_writing: Callable[[int], None] = lambda _: None
) -> Listing:
    """Copy all that the source has now, durably. Raises `NoAnswer`, and can then be called again."""
    listing = Listing.model_validate_json(ask(Fetch(folder=name)))
    listing.sizes.pop(EDITS, None)
    for pieces in _requests(listing, folder):
        data = memoryview(ask(Fetch(folder=name, pieces=pieces)))
        if len(data) != sum(piece.length for piece in pieces):
            raise NoAnswer("The answer is not what was asked for.")
        before_writing(len(data))
        folder.mkdir(parents=True, exist_ok=True)
        for piece in pieces:
            whole = piece.start + piece.length == listing.sizes[piece.name]
            _write(folder / piece.name, piece.start, data[: piece.length], durable=whole)
            data = data[piece.length :]
    return listing


def _requests(listing: Listing, folder: Path) -> Iterator[list[Piece]]:
    pieces: list[Piece] = []
    room = BYTES_A_REQUEST
    for name, size in listing.sizes.items():
        if (start := size_of(folder / name)) > size:
            raise Diverged(name)
        while start < size:
            pieces.append(Piece(name=name, start=start, length=min(room, size - start)))
            start, room = start + pieces[-1].length, room - pieces[-1].length
            if not room:
                yield pieces
                pieces, room = [], BYTES_A_REQUEST
    if pieces:
        yield pieces


def _write(path: Path, start: int, data: memoryview, *, durable: bool) -> None:
    # At a stated offset, so that two servers that both believe they lead write the same bytes.
    path.touch()
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data)
        file.flush()
        if durable:
            sync_file(file.fileno())
    if not start:
        sync_folder(path.parent)
        sync_folder(path.parent.parent)
