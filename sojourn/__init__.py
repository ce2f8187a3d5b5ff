"""Option pricing by continuous-time Markov chains: a tolerance in, an honest error out."""

from sojourn import _startup

with _startup.no_collection():
    from sojourn import chains, solvers, validation
    from sojourn.calibration import Calibration, calibrate, implied_volatility
    from sojourn.contracts import (
        American,
        Barrier,
        Bermudan,
        Call,
        Cash,
        DigitalCall,
        DigitalPut,
        European,
        Payoff,
        Put,
    )
    from sojourn.errors import AccuracyWarning, InputError, UnsupportedError
    from sojourn.market import Curve, Market
    from sojourn.models import (
        CEV,
        CGMY,
        NIG,
        SABR,
        Bates,
        BlackScholes,
        CTMCHeston,
        Diffusion,
        Heston,
        JumpDiffusion,
        Kou,
        LocalLevy,
        LocalVol,
        Merton,
        RegimeSwitching,
        TwoFactor,
        VarianceGamma,
        VGSato,
    )
    from sojourn.pricing import Result, greeks, price

__version__ = "0.1.0"

__all__ = [
    "CEV",
    "CGMY",
    "NIG",
    "SABR",
    "AccuracyWarning",
    "American",
    "Barrier",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "CTMCHeston",
    "Calibration",
    "Call",
    "Cash",
    "Curve",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Heston",
    "InputError",
    "JumpDiffusion",
    "Kou",
    "LocalLevy",
    "LocalVol",
    "Market",
    "Merton",
    "Payoff",
    "Put",
    "RegimeSwitching",
    "Result",
    "TwoFactor",
    "UnsupportedError",
    "VGSato",
    "VarianceGamma",
    "calibrate",
    "chains",
    "greeks",
    "implied_volatility",
    "price",
    "solvers",
    "validation",
]
