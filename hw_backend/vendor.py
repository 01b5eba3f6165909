"""What every driver needs in order to reach its device."""

import importlib
import importlib.util
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Annotated, Any, TypeVar

from pydantic import Field

from implantlab.device import DeviceContext, DeviceError

Host = Annotated[
    str, Field(pattern=r"^([A-Za-z0-9_][A-Za-z0-9_.-]{0,252}|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:]*)$")
]
PortNumber = Annotated[int, Field(ge=1, le=65535)]
_Result = TypeVar("_Result")


def library(module: str, *, extra: str) -> Any:
    """Import a vendor's module, or raise a `DeviceError` that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _not_installed(error.name or module, extra) from error
    except (OSError, RuntimeError) as error:
        raise DeviceError(
            f"The package {module} is installed, but its native library does not load: {error} "
            f"Reinstall it with pip install --force-reinstall {module.partition('.')[0]}."
        ) from error


def require(package: str, *, extra: str) -> None:
    """Like `library`, but loads nothing."""
    if importlib.util.find_spec(package) is None:
        raise _not_installed(package, extra)


def _not_installed(module: str, extra: str) -> DeviceError:
    return DeviceError(
        f"The Python package {module.partition('.')[0]} is not installed. "
        f'In implantlab\'s environment, run pip install ".[{extra}]" in its checkout, '
        f'or pip install "implantlab[{extra}] @ git+URL" with its git URL.'
    )


def in_background(call: Callable[[], _Result]) -> Future[_Result]:
    """For what is too slow for `advance`. Unlike an executor's thread, this one cannot hold up an exit."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="device", daemon=True).start()
    return future


class Opening:
    """Times an `open`. The seconds that a reconnection takes belong to its gap."""

    def __init__(self, context: DeviceContext) -> None:
        self._context, self._began = context, context.clock()

    @property
    def start_s(self) -> float:
        """When the first sample falls, if the device starts now."""
        context = self._context
        return context.start_s + context.clock() - self._began if context.start_s else 0.0
