"""Optional dependencies, imported when first needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import an optional module, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].removesuffix("modules")
        raise ImportError(
            f'this needs {package}, which is in the hyvar[{extra}] extra: run pip install ".[{extra}]" '
            "in the hyvar folder"
        ) from error
