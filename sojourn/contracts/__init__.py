"""Products: what is paid, and when it may be exercised or knocked out."""

from sojourn.contracts.asian import Asian
from sojourn.contracts.barrier import Barrier
from sojourn.contracts.bonds import BondOption, Caplet, Floorlet, ZeroCouponBond
from sojourn.contracts.lookback import Lookback
from sojourn.contracts.payoffs import Call, Cash, DigitalCall, DigitalPut, Payoff, Put
from sojourn.contracts.returns import Cliquet, Recursion, VarianceOption, VarianceSwap
from sojourn.contracts.scripted import Scripted
from sojourn.contracts.vanilla import American, Bermudan, European

__all__ = [
    "American",
    "Asian",
    "Barrier",
    "Bermudan",
    "BondOption",
    "Call",
    "Caplet",
    "Cash",
    "Cliquet",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Floorlet",
    "Lookback",
    "Payoff",
    "Put",
    "Recursion",
    "Scripted",
    "VarianceOption",
    "VarianceSwap",
    "ZeroCouponBond",
]
