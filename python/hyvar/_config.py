"""A report of how this installation runs."""

from platform import python_version

import numpy as np
import scipy

from hyvar import kernels

__version__ = "0.1.0"


def show_config() -> None:
    """Print the back end, the instruction set and the number of threads.

    Examples
    --------
    >>> hv.show_config()  # doctest: +ELLIPSIS
    hyvar ...
    back end: ...
    """
    name = kernels.backend_name()
    print(f"hyvar {__version__} (Python {python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__})")
    print(f"back end: {'numpy' if name == 'numpy' else 'compiled'}")
    print(f"instruction set: {'none' if name == 'numpy' else name}")
    print(f"threads: {kernels.threads()}")
    print(f"available: {', '.join(kernels.AVAILABLE)}")
