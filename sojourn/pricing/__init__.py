"""From a `Claim` and a `Process`, by a route, to a `Result`. See docs/architecture.md."""

from sojourn.pricing.api import greeks, price
from sojourn.pricing.matrices import discretise
from sojourn.pricing.result import Result

__all__ = ["Result", "discretise", "greeks", "price"]
