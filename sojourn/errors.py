"""What Sojourn raises and warns."""


class InputError(ValueError):
    """An argument is invalid. The message names it and says what is allowed."""


class UnsupportedError(Exception):
    """No method prices this combination. The message says what would."""


class AccuracyWarning(UserWarning):
    """The tolerance was not reached. The result's ``error`` says what was."""
