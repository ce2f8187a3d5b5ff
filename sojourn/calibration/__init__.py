"""From prices back to parameters."""

from sojourn.calibration.fit import Calibration, calibrate
from sojourn.calibration.implied import implied_volatility

__all__ = ["Calibration", "calibrate", "implied_volatility"]
