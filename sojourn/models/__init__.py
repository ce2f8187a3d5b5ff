"""Processes for the asset's price."""

from sojourn.models.base import Diffusion
from sojourn.models.diffusions import CEV, BlackScholes, LocalVol
from sojourn.models.levy import CGMY, NIG, Kou, Merton, VarianceGamma, VGSato
from sojourn.models.local_jumps import JumpDiffusion, LocalLevy

__all__ = [
    "CEV",
    "CGMY",
    "NIG",
    "BlackScholes",
    "Diffusion",
    "JumpDiffusion",
    "Kou",
    "LocalLevy",
    "LocalVol",
    "Merton",
    "VGSato",
    "VarianceGamma",
]
