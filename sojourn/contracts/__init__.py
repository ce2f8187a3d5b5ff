"""Products: what is paid, and when it may be exercised or knocked out."""

from sojourn.contracts.asian import Asian
from sojourn.contracts.autocallable import Autocallable
from sojourn.contracts.barrier import Barrier, Steps
from sojourn.contracts.baskets import Basket, BestOf, Spread, WorstOf
from sojourn.contracts.bonds import BondOption, Caplet, Floorlet, ZeroCouponBond
from sojourn.contracts.choices import Chooser, Swing
from sojourn.contracts.compound import Compound
from sojourn.contracts.floating import FloatingAsian, ForwardStart
from sojourn.contracts.lookback import Lookback
from sojourn.contracts.occupation import Parisian, RangeAccrual, StepOption
from sojourn.contracts.payoffs import Call, Cash, DigitalCall, DigitalPut, Payoff, Put
from sojourn.contracts.returns import Cliquet, Recursion, VarianceOption, VarianceSwap
from sojourn.contracts.scripted import Scripted
from sojourn.contracts.target import TargetRedemption
from sojourn.contracts.vanilla import American, Bermudan, European

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "BondOption",
    "Call",
    "Caplet",
    "Cash",
    "Chooser",
    "Cliquet",
    "Compound",
    "DigitalCall",
    "DigitalPut",
    "European",
    "FloatingAsian",
    "Floorlet",
    "ForwardStart",
    "Lookback",
    "Parisian",
    "Payoff",
    "Put",
    "RangeAccrual",
    "Recursion",
    "Scripted",
    "Spread",
    "StepOption",
    "Steps",
    "Swing",
    "TargetRedemption",
    "VarianceOption",
    "VarianceSwap",
    "WorstOf",
    "ZeroCouponBond",
]
