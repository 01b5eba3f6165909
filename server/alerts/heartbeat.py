"""A request at a steady beat to an outside monitor, which raises the alarm when they stop."""

import logging

log = logging.getLogger(__name__)


class Heartbeat:
    def __init__(self, url: str) -> None:
        self._url = url
        self.problem: str | None = None

    def send(self) -> None:
        import httpx

        try:
            status = httpx.get(self._url, timeout=10).status_code
            problem = None if status < 400 else f"It answers with the status {status}."
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            problem = f"It cannot be reached ({type(error).__name__})."
        if problem is not None and problem != self.problem:
            log.warning("The heartbeat does not arrive at its monitor. %s", problem)
        self.problem = problem
