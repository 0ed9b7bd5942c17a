"""Optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType

from .interrupts import deferring_interrupts


def optional(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names the pip `extra` which has it.

    Features that need an optional package, such as pyproj, import it here when they are used,
    so that the rest works without it.
    """
    try:
        with deferring_interrupts():
            return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with: pip install {package}  (or, for "
            f"all of this extra, pip install 'statsmodels-glgm[{extra}]')"
        ) from error
