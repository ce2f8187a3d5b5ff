"""Linear algebra for generators. Nothing here knows about finance."""

from sojourn.solvers.exponential import expm_action

__all__ = ["expm_action"]
