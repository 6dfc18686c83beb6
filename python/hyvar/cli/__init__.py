"""The ``hyvar`` command."""

from hyvar.cli._main import main

__all__ = ["main"]
