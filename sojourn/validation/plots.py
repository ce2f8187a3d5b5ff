"""The figures that studies and reports are drawn on."""

from sojourn._plots import figure

__all__ = ["figure"]
