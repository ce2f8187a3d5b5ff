"""From prices back to parameters."""

from sojourn.calibration.implied import implied_volatility

__all__ = ["implied_volatility"]
