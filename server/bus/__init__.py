"""How frames and notices reach the viewers, and how the machines of a cluster reach each other."""

from collections.abc import Callable
from typing import Protocol


class NoAnswer(Exception):
    """A request went unanswered. A handler raises it to leave the answer to another."""


class NobodyThere(NoAnswer):
    """The request reached no handler, so it is safe to send again."""


class Bus(Protocol):
    """Bytes by subject, such as `rig.pattern.frames`. Safe to use from any thread."""

    def publish(self, subject: str, payload: bytes) -> None:
        """Give a payload to the subject's subscribers, in the order of publishing."""

    def subscribe(self, subject: str, handler: Callable[[str, bytes], None]) -> object:
        """Call `handler(subject, payload)` for each payload. A `*` stands for one part of the subject."""
