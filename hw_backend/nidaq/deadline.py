"""A channel to an NI gRPC device server on which no call waits for ever. `nidaqmx` sets no deadline."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import grpc

_QUICK_CALLS = ("Read", "Write", "GetRead", "GetSystemInfo", "IsTaskDone", "ControlWatchdog")
_SET_UP_FACTOR = 5  # reserving and programming a card is slow
_AFTER_FAILURE_FACTOR = 0.1  # enough for a server that is back, and a dead one cannot hold up the clean-up


class _Deadline(grpc.UnaryUnaryClientInterceptor):
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s, self._failed = timeout_s, False

    def intercept_unary_unary(
        self, continuation: Callable[[Any, Any], Any], details: Any, request: Any
    ) -> Any:
        quick = details.method.rpartition("/")[2].startswith(_QUICK_CALLS)
        factor = _AFTER_FAILURE_FACTOR if self._failed else 1 if quick else _SET_UP_FACTOR
        limited = SimpleNamespace(**{**details._asdict(), "timeout": factor * self._timeout_s})
        call = continuation(limited, request)
        self._failed = call.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        return call


def open_channel(address: str, timeout_s: float) -> grpc.Channel:
    # A bench is on the local network, never behind the proxy that the machine uses for the web. A private
    # pool of connections keeps one failed attempt's back-off from delaying the next.
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return grpc.intercept_channel(grpc.insecure_channel(address, options), _Deadline(timeout_s))
