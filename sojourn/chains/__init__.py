"""Grids, generators, and operations on chains."""

from sojourn.chains.chain import Chain
from sojourn.chains.grids import grid
from sojourn.chains.products import modulated, product

__all__ = ["Chain", "grid", "modulated", "product"]
