"""What Sojourn raises and warns."""


class InputError(ValueError):
    """An argument is invalid. The message names it and says what is allowed."""

    #: As on a `Result`, since `price_many` returns an error in a result's place.
    converged = False


class UnsupportedError(Exception):
    """No method prices this combination. The message says what would."""

    converged = False


class AccuracyWarning(UserWarning):
    """The tolerance was not reached. The result's ``error`` says what was."""
