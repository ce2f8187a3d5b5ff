"""Derivatives by the inputs: the moved scenarios, and the difference quotient over them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.market import Market, Markets, accrued, forward, shifted
from sojourn.pricing.job import BUMPS, DELTA, THETA, VALUE, Job, Scenario

#: One-sided differences, as pairs of a multiple of the scenario's move and a weight.
Stencil = Sequence[tuple[float, float]]

SMALL_MOVE: Stencil = ((1.0, 1.0),)
#: Two larger moves, whose first-order biases cancel, for a method with little error to spare.
EXTRAPOLATED: Stencil = ((50.0, 2.0), (100.0, -1.0))
#: On level m an input may move by this many times its scenario's size, over m². The bias is then
#: part of the series in h² that extrapolation removes, and rounding is negligible.
_GAIN = 4000.0
#: A rate's move shifts the forward by this many standard deviations, kept within these limits.
_RATE_MOVE, _DEVIATIONS = 1e-6, (1e-3, 0.3)
_MARKET_NAMES = ("rate", "dividend_yield")
_TAKEN = ("delta", "gamma", "theta", *_MARKET_NAMES)
#: A move is sized for an expiry of at least this, so that it stays small at any expiry.
_SHORTEST = 1e-3


def shrinking_move(level: int) -> Stencil:
    return ((_GAIN / level**2, 1.0),)


def differences(
    job: Job,
    base: Array | float,
    under: Callable[[Scenario], Array | float],
    stencil: Stencil = SMALL_MOVE,
) -> Array:
    """A row for each bumped input: the derivative of what is `base` under the first scenario."""
    rows = np.zeros((len(job.scenarios) - 1, *np.shape(base)))
    if job.bumped is not None:
        for factor, weight in stencil:
            for row, moved in enumerate(job.scenarios[1:] if factor == 1 else job.bumped(factor)):
                rows[row] += weight * (under(moved) - base) / moved.size
    return rows


def paid_at_expiry(job: Job, asset: bool = False) -> Array:
    """Each quantity for one unit of cash; or of the asset, for one spot and no cash dividends."""

    def worth(scenario: Scenario) -> float:
        rate = scenario.market.dividend_yield if asset else scenario.market.rate
        return math.exp(-accrued(rate, job.claim.expiry))

    column, today = np.zeros(job.quantities), worth(job.scenarios[0])
    column[VALUE] = today
    column[THETA] = today * forward(job.market.dividend_yield if asset else job.market.rate, 0.0)
    column[BUMPS : BUMPS + len(job.scenarios) - 1] = differences(job, today, worth)
    if asset:  # A translated price is so many shares, and its offset in cash.
        offset = job.process.offset
        column *= job.spots[0] - offset
        column[DELTA] = today
        column += offset and offset * paid_at_expiry(job)
    return column


def with_bumps(job: Job, only: Sequence[str] | None = None) -> tuple[list[str], Job]:
    """The names of the inputs, and the job with a scenario for each, or `only` some parameters."""
    process, market, _ = job.scenarios[0]
    moves, expiry = list(process.moves(only)), max(job.claim.expiry, _SHORTEST)
    sigma = _DEVIATIONS[1] if job.assets else process.sigma
    if sigma is None:
        sigma = float(process.volatility(job.spots[:1], job.claim.expiry / 2)[0])
    unit = _RATE_MOVE * min(max(sigma * math.sqrt(expiry), _DEVIATIONS[0]), _DEVIATIONS[1]) / expiry

    # At zero rates, early exercise sets in on one side so slowly that no difference there tends to
    # the derivative. So move the rates the other way: for a put, the drift downwards.
    unit = -unit if job.claim.payoff.falls else unit

    def bumped(factor: float) -> list[Scenario]:
        size, markets = factor * unit, job.scenarios[0].markets
        own = [Scenario(move(factor * step), market, factor * step) for _, move, step in moves]
        if only is not None:
            return own

        def curves(by_rate: float, asset: int | None) -> Market:
            each = [
                Market(
                    1.0, shifted(m.rate, by_rate), shifted(m.dividend_yield, -size * (k == asset))
                )
                for k, m in enumerate(markets)
            ]
            return Markets.of(each) if job.assets else each[0]

        by_yield = (Scenario.of(process, curves(0.0, k), -size) for k in range(len(markets)))
        return [Scenario.of(process, curves(size, None), size), *by_yield, *own]

    # A model's own theta, say, must not hide the time decay.
    names = [f"model_{name}" if name in _TAKEN else name for name, _, _ in moves]
    job = job._replace(scenarios=[*job.scenarios, *bumped(1.0)], bumped=bumped)
    return [*_MARKET_NAMES, *names], job
