"""Processes for the asset's price."""

from sojourn.models.additive import Additive, Levy
from sojourn.models.base import Diffusion
from sojourn.models.credit import Defaultable
from sojourn.models.ctmc_heston import CTMCHeston
from sojourn.models.diffusions import CEV, BlackScholes, LocalVol
from sojourn.models.discrete_regimes import DiscreteRegimeSwitching
from sojourn.models.displaced import Bachelier, Displaced
from sojourn.models.heston import Bates, Heston
from sojourn.models.heston_local_vol import HestonLocalVol
from sojourn.models.hull_white import HullWhite
from sojourn.models.hyperbolic import GeneralisedHyperbolic
from sojourn.models.levy import CGMY, NIG, Kou, Merton, VarianceGamma, VGSato
from sojourn.models.local_jumps import JumpDiffusion, LocalJumps, LocalLevy
from sojourn.models.markov_chain import MarkovChain
from sojourn.models.multi_asset import MultiAsset
from sojourn.models.piecewise_heston import PiecewiseHeston
from sojourn.models.sabr import SABR
from sojourn.models.short_rates import CIR, ShortRate, Vasicek
from sojourn.models.stochastic_volatility import StochasticVolatility
from sojourn.models.switching import RegimeSwitching
from sojourn.models.three_halves import ThreeHalves
from sojourn.models.two_factor import TwoFactor

__all__ = [
    "CEV",
    "CGMY",
    "CIR",
    "NIG",
    "SABR",
    "Additive",
    "Bachelier",
    "Bates",
    "BlackScholes",
    "CTMCHeston",
    "Defaultable",
    "Diffusion",
    "DiscreteRegimeSwitching",
    "Displaced",
    "GeneralisedHyperbolic",
    "Heston",
    "HestonLocalVol",
    "HullWhite",
    "JumpDiffusion",
    "Kou",
    "Levy",
    "LocalJumps",
    "LocalLevy",
    "LocalVol",
    "MarkovChain",
    "Merton",
    "MultiAsset",
    "PiecewiseHeston",
    "RegimeSwitching",
    "ShortRate",
    "StochasticVolatility",
    "ThreeHalves",
    "TwoFactor",
    "VGSato",
    "VarianceGamma",
    "Vasicek",
]
