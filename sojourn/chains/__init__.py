"""Grids, generators, and operations on chains."""

from sojourn.chains.chain import Chain
from sojourn.chains.grids import grid

__all__ = ["Chain", "grid"]
