"""What Sojourn raises and warns."""

import inspect
import warnings


class InputError(ValueError):
    """An argument is invalid. The message names it and says what is allowed."""

    #: As on a `Result`, since `price_many` returns an error in a result's place.
    converged = False


class UnsupportedError(Exception):
    """No method prices this combination. The message says what would."""

    converged = False


class AccuracyWarning(UserWarning):
    """The tolerance was not reached. The result's ``error`` says what was."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sojourn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
