"""The engines that join a model to a contract, and refinement to a tolerance."""

from sojourn.pricing.api import greeks, price
from sojourn.pricing.result import Result

__all__ = ["Result", "greeks", "price"]
