"""Processes for the asset's price."""

from sojourn.models.base import Diffusion
from sojourn.models.diffusions import CEV, BlackScholes, LocalVol

__all__ = ["CEV", "BlackScholes", "Diffusion", "LocalVol"]
