"""Europeans under CEV with beta < 1, by Schroder's noncentral chi-squared formula."""

import math

from sojourn.validation.lognormal import Line


def european(
    line: Line, spot: float, rate: float, drift: float, sigma: float, beta: float, expiry: float
) -> float:
    from scipy.stats import ncx2

    power = 2 * (1 - beta)
    # The forward is a driftless CEV process run on this clock.
    clock = math.expm1(power * drift * expiry) / (power * drift) if drift else expiry
    unit = 4 / (power**2 * sigma**2 * clock)
    forward = spot * math.exp(drift * expiry)
    start = unit * forward**power

    def above(price: float) -> float:
        """The expectation of the line's formula over paths that end above `price`."""
        if price == math.inf:
            return 0.0
        if price == 0:  # Absorbed paths belong to a payoff that starts at zero.
            return line.constant + line.slope * forward
        level = unit * price**power
        chance, share = ncx2.cdf(start, 2 / power, level), ncx2.sf(level, 2 / power + 2, start)
        return float(line.constant * chance + line.slope * forward * share)

    return math.exp(-rate * expiry) * (above(line.low) - above(line.high))
