"""Linear algebra for generators. Nothing here knows about finance."""

from sojourn.solvers.exponential import Exponential, expm_action

__all__ = ["Exponential", "expm_action"]
