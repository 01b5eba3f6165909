"""What every driver needs in order to reach its device."""

import importlib
import importlib.util
import time
from typing import Any

from implantlab.device import DeviceContext, DeviceError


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


class Opening:
    """Times an `open`. The seconds that a reconnection takes belong to its gap."""

    def __init__(self, context: DeviceContext) -> None:
        self._context, self._began = context, time.perf_counter()

    @property
    def start_s(self) -> float:
        """When the first sample falls, if the device starts now."""
        return self._context.start_s + time.perf_counter() - self._began if self._context.start_s else 0.0
