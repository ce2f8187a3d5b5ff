"""Option pricing by continuous-time Markov chains: a tolerance in, an honest error out."""

import importlib as _importlib
import typing as _typing

from sojourn import chains, solvers, validation
from sojourn.contracts import (
    American,
    Asian,
    Autocallable,
    Barrier,
    Bermudan,
    BondOption,
    Call,
    Caplet,
    Cash,
    Chooser,
    Cliquet,
    Compound,
    DigitalCall,
    DigitalPut,
    European,
    FloatingAsian,
    Floorlet,
    ForwardStart,
    Lookback,
    Parisian,
    Payoff,
    Put,
    RangeAccrual,
    Recursion,
    Scripted,
    StepOption,
    Steps,
    Swing,
    TargetRedemption,
    VarianceOption,
    VarianceSwap,
    ZeroCouponBond,
)
from sojourn.errors import AccuracyWarning, InputError, UnsupportedError
from sojourn.market import Curve, Market
from sojourn.models import (
    CEV,
    CGMY,
    CIR,
    NIG,
    SABR,
    Additive,
    Bates,
    BlackScholes,
    CTMCHeston,
    Defaultable,
    Diffusion,
    DiscreteRegimeSwitching,
    GeneralisedHyperbolic,
    Heston,
    JumpDiffusion,
    Kou,
    Levy,
    LocalJumps,
    LocalLevy,
    LocalVol,
    MarkovChain,
    Merton,
    RegimeSwitching,
    ShortRate,
    StochasticVolatility,
    TwoFactor,
    VarianceGamma,
    Vasicek,
    VGSato,
)
from sojourn.pricing import Result, discretise, greeks, price

if _typing.TYPE_CHECKING:
    from sojourn.calibration import Calibration, calibrate, implied_volatility
    from sojourn.pricing.books import price_many
    from sojourn.records import from_dict, to_dict, to_frame

__version__ = "0.1.0"

__all__ = [
    "CEV",
    "CGMY",
    "CIR",
    "NIG",
    "SABR",
    "AccuracyWarning",
    "Additive",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "BondOption",
    "CTMCHeston",
    "Calibration",
    "Call",
    "Caplet",
    "Cash",
    "Chooser",
    "Cliquet",
    "Compound",
    "Curve",
    "Defaultable",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "DiscreteRegimeSwitching",
    "European",
    "FloatingAsian",
    "Floorlet",
    "ForwardStart",
    "GeneralisedHyperbolic",
    "Heston",
    "InputError",
    "JumpDiffusion",
    "Kou",
    "Levy",
    "LocalJumps",
    "LocalLevy",
    "LocalVol",
    "Lookback",
    "Market",
    "MarkovChain",
    "Merton",
    "Parisian",
    "Payoff",
    "Put",
    "RangeAccrual",
    "Recursion",
    "RegimeSwitching",
    "Result",
    "Scripted",
    "ShortRate",
    "StepOption",
    "Steps",
    "StochasticVolatility",
    "Swing",
    "TargetRedemption",
    "TwoFactor",
    "UnsupportedError",
    "VGSato",
    "VarianceGamma",
    "VarianceOption",
    "VarianceSwap",
    "Vasicek",
    "ZeroCouponBond",
    "calibrate",
    "chains",
    "discretise",
    "from_dict",
    "greeks",
    "implied_volatility",
    "price",
    "price_many",
    "solvers",
    "to_dict",
    "to_frame",
    "validation",
]

# These are loaded on first use, which shortens the wait for a first price.
_HOMES = {
    **dict.fromkeys(("Calibration", "calibrate", "implied_volatility"), "calibration"),
    **dict.fromkeys(("from_dict", "to_dict", "to_frame"), "records"),
    "price_many": "pricing.books",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sojourn' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"sojourn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
