"""From prices back to parameters."""

from sojourn.calibration.fit import Calibration, calibrate
from sojourn.calibration.implied import implied_volatility
from sojourn.calibration.local import fit_local_vol
from sojourn.calibration.risk import quote_risk

__all__ = ["Calibration", "calibrate", "fit_local_vol", "implied_volatility", "quote_risk"]
