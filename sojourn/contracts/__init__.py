"""Products: what is paid, and when it may be exercised or knocked out."""

from sojourn.contracts.barrier import Barrier
from sojourn.contracts.payoffs import Call, Cash, DigitalCall, DigitalPut, Payoff, Put
from sojourn.contracts.vanilla import American, Bermudan, European

__all__ = [
    "American",
    "Barrier",
    "Bermudan",
    "Call",
    "Cash",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Payoff",
    "Put",
]
