"""Requests to a lab, with refusals as errors that read well."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
from pydantic_core import to_json

from implantlab.system import tls_context

PATIENCE_S = 60.0
"""How long waiting and streaming outlast a lab that does not answer, as when it restarts."""
RESUMING_PATIENCE_S = 3600.0
"""The same for a session or a run that resumes, whose lab may be rebooting or being upgraded."""
_TRIES = 5


class LabError(Exception):
    """The lab refused, or could not be reached.

    `status` is the HTTP status, or None if there was no answer. `problem` is the whole problem document,
    with `field`, `value` and `limit` where they apply.
    """

    def __init__(
        self, message: str, status: int | None = None, problem: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.problem = dict(problem or {})

    @property
    def _passing(self) -> bool:
        """The lab, or the proxy before it, may well answer in a moment."""
        return self.status is None or (self.status in (502, 503, 504) and not self.problem)


def refusal(status: int, body: bytes) -> LabError:
    try:
        problem = httpx.Response(status, content=body).json()
        return LabError(problem["detail"], status, problem)
    except (ValueError, KeyError, TypeError):
        return LabError(f"The server answered with status {status}. Check that the URL is the lab's.", status)


def _json(response: httpx.Response) -> Any:
    try:
        return response.json() if response.content else None
    except ValueError:
        raise refusal(response.status_code, b"") from None


def route(*parts: str) -> str:
    return "".join(f"/{quote(part, safe='')}" for part in parts)


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars, and ranges, as JSON values."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    raise TypeError(f"{value!r} cannot be sent as JSON.")


class Connection:
    def __init__(self, url: str, token: str, *, ca_file: str | PathLike[str] | None, progress: bool) -> None:
        if not url.startswith(("http://", "https://")):
            raise LabError(f"The lab's URL starts with http:// or https://, and {url!r} does not.")
        self.url = url.rstrip("/").removesuffix("/api/v1") + "/api/v1"
        # For showing: a proxy's password may stand in the URL.
        self.address = re.sub(r"//[^/]*@", "//", self.url.removesuffix("/api/v1"))
        self.headers = {"Authorization": f"Bearer {token}"}
        trust = tls_context(ca_file)
        self.tls = trust if url.startswith("https") else None
        self._progress = progress
        # Starting a rig or reading an upload can take a while; connecting should not.
        timeout = httpx.Timeout(600, connect=10)
        self._http = httpx.Client(base_url=self.url, headers=self.headers, timeout=timeout, verify=trust)

    def close(self) -> None:
        self._http.close()

    def request(
        self, method: str, path: str, body: Any = None, /, *, upload: Any = None, **query: Any
    ) -> Any:
        """The reply's JSON, or None. A query value of None is left out, and a rate limit is waited out."""
        content = None if body is None else to_json(body, fallback=_plain)
        params = {name: value for name, value in query.items() if value is not None}
        request = self._http.build_request(method, path, content=content, params=params, **(upload or {}))
        with self._reaching():
            response = self._send(request)
        return _json(response)

    def get_preferring(self, media_type: str, path: str, /, **query: Any) -> Any:
        """The reply's bytes if the lab has it in that form, and else its JSON."""
        params = {name: value for name, value in query.items() if value is not None}
        headers = {"Accept": f"{media_type}, application/json;q=0.5"}
        with self._reaching():
            response = self._send(self._http.build_request("GET", path, params=params, headers=headers))
        return response.content if response.headers.get("content-type") == media_type else _json(response)

    def patiently(self, method: str, path: str, *, resuming: bool = False, **query: Any) -> Any:
        """A request that is safe to repeat, until the lab has been away for `PATIENCE_S`."""
        give_up_at = time.monotonic() + (RESUMING_PATIENCE_S if resuming else PATIENCE_S)
        while True:
            try:
                return self.request(method, path, **query)
            except LabError as error:
                if not error._passing or time.monotonic() > give_up_at:
                    raise
            time.sleep(0.5)

    def pages(self, path: str, **query: Any) -> Iterator[Any]:
        offset = 0
        while (page := self.request("GET", path, offset=offset, limit=1000, **query))["items"]:
            yield from page["items"]
            offset += len(page["items"])
            if offset >= page["total"]:
                return

    def download(self, path: str, target: Path, /, **query: Any) -> httpx.Headers:
        """`target` appears only once it is whole."""
        partial = target.with_name(f".{target.name}.part")
        try:
            with self.receiving(path, target.name, **query) as (headers, pieces), partial.open("wb") as file:
                file.writelines(pieces)
            partial.replace(target)
            return headers
        finally:
            partial.unlink(missing_ok=True)

    @contextmanager
    def receiving(
        self, path: str, label: str, /, **query: Any
    ) -> Iterator[tuple[httpx.Headers, Iterator[bytes]]]:
        """A long reply's headers and its content in pieces, with a progress bar."""
        params = {name: value for name, value in query.items() if value is not None}
        request = self._http.build_request("GET", path, params=params or None)
        with self._reaching(), closing(self._send(request, stream=True)) as response, self.bar(label) as show:
            size = int(response.headers.get("content-length", 0))

            def pieces() -> Iterator[bytes]:
                for piece in response.iter_bytes():
                    yield piece
                    show(response.num_bytes_downloaded / size if size else 0)

            yield response.headers, pieces()

    def _send(self, request: httpx.Request, *, stream: bool = False) -> httpx.Response:
        """A successful response. A rate limit is waited out."""
        for tries_left in reversed(range(_TRIES)):
            response = self._http.send(request, stream=stream)
            if response.is_success:
                break
            body = response.read()
            if response.status_code != httpx.codes.TOO_MANY_REQUESTS or not tries_left:
                raise refusal(response.status_code, body)
            time.sleep(min(5.0, float(response.headers.get("retry-after", 1))))
        return response

    @contextmanager
    def bar(self, label: str) -> Iterator[Callable[..., None]]:
        """Gives `show(fraction, label=None)`. The bar is on stderr, in terminals and notebooks only."""
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        console = Console(stderr=True)
        shown = self._progress and (console.is_terminal or console.is_jupyter)
        with Progress(console=console, transient=True, disable=not shown) as bar:
            task = bar.add_task(escape(label), total=1)
            yield lambda fraction, text=None: bar.update(
                task, completed=fraction, description=escape(text or label)
            )

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except httpx.TransportError as error:
            raise LabError(
                f"The lab at {self.address} does not answer ({error}). Check the URL, and that it runs."
            ) from None
