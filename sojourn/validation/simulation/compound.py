"""Options on the value of another claim, as a choice between that claim's cash and the strike.

A call is worth E[(Y − K)·1{V > K}], where Y is the cash that the underlying goes on to pay and V is
its mean at the call's expiry. V is fitted on pilot paths. No other choice beats the true one, so
the mean is a lower bound, and it stays one if Y itself comes from a fitted policy. A put is a lower
bound only if Y is unbiased, and any other payoff of a fitted V is neither.
"""

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Fixed, Vanilla
from sojourn.contracts.statistics import Average
from sojourn.errors import UnsupportedError
from sojourn.validation.simulation import policies
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.kernels import ACCRUED
from sojourn.validation.simulation.policies import Fit, Seen
from sojourn.validation.simulation.sampling import CHOICES, Plan, Sampler, block_size
from sojourn.validation.trade import Trade


class _Options:
    """`options` has the outermost first, and the last is on `trade.claim`."""

    def __init__(
        self, options: list[Claim], trade: Trade, plan: Plan, steps: int, coarse: bool
    ) -> None:
        self.options, self.trade = options[::-1], trade
        self.follower, self.inner = policies.followed(trade, plan, steps, coarse)
        for depth, option in enumerate(self.options):
            if option.final.falls and (depth or self.inner.lower_bound):
                raise UnsupportedError(
                    "simulation gives a lower bound for this underlying, and so no bound for a put "
                    "on it; check the call, and put-call parity"
                )
            if option.payment is not None and self.follower.dynamics.discounts:
                raise UnsupportedError(
                    "a compound option with a later payment is simulated under known rates alone"
                )
        paths, size = (
            policies.pilot_paths(plan, self.follower, len(options)),
            block_size(self.inner),
        )
        blocks = [
            self._paths(plan.generator(CHOICES, k), min(size, paths - first))
            for k, first in enumerate(range(0, paths, size))
        ]
        cash, self.fits = np.concatenate([cash for cash, _ in blocks]), list[Fit]()
        for option in self.options:
            _, *columns = zip(*(dates[option.expiry] for _, dates in blocks), strict=True)
            seen = Seen(option.expiry, *map(np.concatenate, columns[:3]), True)  # type: ignore[call-arg]
            self.fits.append(Fit(seen.prices, seen.factors, cash / seen.discounts[:, None]))
            cash = self._paid(option, self.fits[-1], seen, cash)

    def _paths(self, rng: Random, count: int) -> tuple[Array, dict[float, Seen]]:
        """The innermost claim's cash as of today, and the paths at each option's expiry."""
        dates = {}

        def visit(time: float, block: Array, after: bool) -> None:
            if after and time in self.trade.choices:
                discounts = self.trade.discount(time) * np.exp(-block[:, ACCRUED])
                where = self.follower.now(block).copy(), self.follower.factors(time, block)
                dates[time] = Seen(time, *where, discounts, True)

        return self.inner.draw(rng, count, visit), dates  # type: ignore[call-arg]

    def _paid(self, option: Claim, fit: Fit, seen: Seen, cash: Array) -> Array:
        payoff = option.final
        assert isinstance(payoff, Vanilla)
        taken = option.final.at_states(fit(seen.prices, seen.factors)[:, 0]) > 0
        if not payoff.falls and option.underlying and option.underlying.nonnegative:
            taken |= np.ravel(payoff.strikes) <= 0  # A fit may dip below zero.
        gains = payoff.way * (cash - seen.discounts[:, None] * np.ravel(payoff.strikes))
        late = self.trade.discount(option.paid_at(seen.time)) / self.trade.discount(seen.time)
        return late * gains * taken

    def draw(self, rng: Random, count: int) -> Array:
        cash, dates = self._paths(rng, count)
        for option, fit in zip(self.options, self.fits, strict=True):
            cash = self._paid(option, fit, dates[option.expiry], cash)
        return cash


def sampler(trade: Trade, plan: Plan, steps: int, coarse: bool) -> Sampler:
    """Plain paths of any claim."""
    options, claim = [], trade.claim
    while claim.underlying is not None and not isinstance(claim.final, Fixed):
        options.append(claim)
        claim = claim.underlying
    dividends = {time: drop for time, drop in trade.dividends.items() if time <= claim.expiry}
    inner = trade._replace(
        claim=claim._replace(underlying=None),
        dividends=dividends,
        choices=tuple(option.expiry for option in options),
    )
    if not options:
        return policies.followed(inner, plan, steps, coarse)[1]
    if not all(isinstance(option.final, Vanilla) for option in options):
        raise UnsupportedError(
            "simulation bounds a call or a put on another contract, but no other payoff of it"
        )
    path = claim.statistic
    if path is not None and not (
        isinstance(path, Average)
        and path.times is not None
        and not (path.spot or (path.times <= inner.opens).any())
    ):
        raise UnsupportedError(
            "a compound option is simulated only if its underlying's fixings are all after expiry"
        )
    layers = _Options(options, inner, plan, steps, coarse)
    entries = layers.inner.entries + np.size(trade.claim.payoff.strikes)
    return layers.inner._replace(draw=layers.draw, entries=entries, lower_bound=True)
