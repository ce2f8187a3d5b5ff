"""The ``sojourn`` command."""

from sojourn.cli.commands import main

__all__ = ["main"]
