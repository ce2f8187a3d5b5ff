"""Prices by means that share no numerics with `price`, to check it against."""

from sojourn.validation.closed_forms import closed_form

__all__ = ["closed_form"]
