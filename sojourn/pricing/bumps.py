"""The moved inputs from which `greeks` takes its differences."""

import math
from collections.abc import Sequence

from sojourn.market import Market, shifted
from sojourn.pricing.job import Job, Scenario

_MARKET_NAMES = ("rate", "dividend_yield")
_TAKEN = ("delta", "gamma", "theta", *_MARKET_NAMES)


def with_bumps(job: Job, only: Sequence[str] | None = None) -> tuple[list[str], Job]:
    """The names of the inputs, and the job with a scenario for each, or `only` some parameters."""
    model, market, _ = job.scenarios[0]
    moves = list(model._bumps(only))
    # The forward must move by much less than a standard deviation.
    expiry, sigma = max(job.terms.expiry, 1e-3), model._constant()
    if sigma is None:
        sigma = float(model._sample(job.spots[:1], job.terms.expiry / 2)[0])
    unit = 1e-6 * min(max(sigma * math.sqrt(expiry), 1e-3), 0.3) / expiry

    # At zero rates, early exercise sets in on one side so slowly that no difference there tends to
    # the derivative. So move the rates the other way: for a put, the drift downwards.
    unit = -unit if job.terms.payoff._falls else unit

    def bumped(factor: float) -> list[Scenario]:
        size, rate, dividend_yield = factor * unit, market.rate, market.dividend_yield
        own = [Scenario(move(factor * step), market, factor * step) for _, move, step in moves]
        if only is not None:
            return own
        return [
            Scenario.of(model, Market(1.0, shifted(rate, size), dividend_yield), size),
            Scenario.of(model, Market(1.0, rate, shifted(dividend_yield, -size)), -size),
            *own,
        ]

    # A model's own theta, say, must not hide the time decay.
    names = [f"model_{name}" if name in _TAKEN else name for name, _, _ in moves]
    job = job._replace(scenarios=[*job.scenarios, *bumped(1.0)], bumped=bumped)
    return [*_MARKET_NAMES, *names], job
