"""The error of this package, and how its messages quote what a file says."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class FormatError(ValueError):
    """A file cannot be read or written as asked.

    `missing` names the options that would make it readable: "rate_hz", "unit" or a correction.
    """

    def __init__(self, message: str, *, missing: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.missing = missing


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more


def cut_short(detail: str) -> FormatError:
    return FormatError(f"The file is cut short: {detail}. Copy or export it again.")


@contextmanager
def reading(name: str, title: str, extra: str = "") -> Iterator[None]:
    """Put the file's name on a reader's errors.

    Parsers raise all sorts of things on damaged input, and their messages may hold the file's path.
    """
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{name}: {error}", missing=error.missing) from None
    except ImportError as error:
        remedy = f'Install it with: pip install "implantlab[{extra}]"' if extra else "Install it."
        raise FormatError(
            f"{name}: Reading {title} needs the library {error.name}, which does not load. {remedy}"
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.strerror:
            reason = (
                error.strerror if "/" not in error.strerror and "\\" not in error.strerror else "I/O error"
            )
            raise FormatError(f"{name}: The file cannot be read: {reason}.") from error
        raise FormatError(
            f"{name}: The file is damaged or cut short, and cannot be read as {title}. "
            "Copy or export it again."
        ) from error
