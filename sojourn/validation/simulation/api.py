"""The public entry points of the simulation."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._display import Valued, show
from sojourn.contracts import Asian
from sojourn.contracts.claim import Term
from sojourn.errors import warn
from sojourn.market import Market
from sojourn.validation.simulation import (
    compound,
    conditional,
    controls,
    counting,
    plain,
    sampling,
    unbiased,
)
from sojourn.validation.simulation.sampling import Plan, Sampler
from sojourn.validation.trade import Trade, each_spot

#: From the trade, the plan, the steps, and whether this is the run that measures the bias.
_Method = Callable[[Trade, Plan, int, bool], Sampler]

METHODS: dict[str, _Method] = {
    "plain": compound.sampler,
    "jump-count": lambda trade, *_: counting.sampler(trade),
    "controls": lambda trade, plan, *_: controls.sampler(trade, plan, True, True),
    "special-control": lambda trade, plan, *_: controls.sampler(trade, plan, True, False),
    "general-controls": lambda trade, plan, *_: controls.sampler(trade, plan, False, True),
    "conditional": lambda trade, plan, *steps: conditional.sampler(trade, *steps),
    "unbiased": lambda trade, plan, *_: unbiased.sampler(trade, plan),
    "trapezoidal": unbiased.trapezoidal,
}
_MAX_PATHS, _MAX_STEPS, _PLAIN_PATHS = 10**11, 10**6, 50_000
# The bias falls at least this many times over from the coarse steps to the fine. That of the time
# beyond a barrier, or of barriers on several assets, may fall only like the root of the step.
_SHRINK, _ROOT_SHRINK = 3.0, 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Valued):
    """A Monte Carlo price. Numbers are arrays if the strike or the spot was one.

    Attributes
    ----------
    value, error
        The mean, and one standard error.
    bias
        An estimate of the size of any bias from time steps or small jumps; else rounding's.
    variance_factor
        The variance of one plain path over that of one of this method's.
    steps
        The time steps on a path, or 0 if it needs none.
    method, paths, seed
    lower_bound
        Whether the holder has a choice. It is made by a fitted policy, which may not be the best,
        so the true price may be above `value` by more than `error` and `bias`.
    """

    value: Any
    error: Any
    bias: Any
    variance_factor: Any
    steps: int
    method: str
    paths: int
    seed: int
    lower_bound: bool = False

    def __str__(self) -> str:
        bias = f", bias about {np.max(self.bias):.0e}" if self.steps else ""
        return show(self.value, self.error) + bias + ", a lower bound" * self.lower_bound

    def __repr__(self) -> str:
        return f"<Simulation {self}>"


def _plan(paths: Any, seed: Any, threads: Any, progress: Any) -> Plan:
    if isinstance(paths, float) and paths.is_integer():
        paths = int(paths)
    if seed is None:
        seed = int(np.random.SeedSequence().generate_state(1, np.uint64)[0])
    if threads is None:
        threads = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
    return Plan(
        check.count("paths", paths, 2, _MAX_PATHS),
        check.count("seed", seed, 0, 2**128),
        check.count("threads", threads, 1, 1024),
        check.flag("progress", progress),
    )


def _simulate(
    trade: tuple[Any, Any, Any], name: str, method: _Method, plan: Plan, steps: int | None
) -> Simulation:
    if steps is not None:
        steps = check.count("steps", steps, 1, _MAX_STEPS)
    taken, lower_bound = 0, False

    def solve(trade: Trade) -> Array:
        nonlocal taken, lower_bound
        # The bias must fall as fast as the standard error.
        life = trade.claim.horizon
        wanted = steps or max(48, plan.paths**0.5 / 3) * min(max(life, 1), 16) ** 0.5
        if steps is None:  # Even the coarse steps must resolve a reversion to the mean.
            wanted = max(wanted, min(12 * getattr(trade.model, "kappa", 0) * life, 5000))
        wanted = plain.COARSER * math.ceil(wanted / plain.COARSER)
        sampler = method(trade, plan, wanted, False)
        mean, variance = sampling.average(sampler, plan, sampling.MAIN)
        bias, factor = sampler.other_bias + 1e-12 * np.abs(mean), np.ones(mean.size)
        taken = sampler.steps
        lower_bound |= sampler.lower_bound
        if sampler.steps:
            coarse = sampling.average(method(trade, plan, wanted, True), plan, sampling.COARSE)[0]
            slow = Term.CONTINUOUS_BARRIER if trade.assets else Term.CLOCK
            shrink = _ROOT_SHRINK if slow in trade.claim.terms() else _SHRINK
            bias += np.abs(coarse - mean) / (shrink - 1)
        if name != "plain":
            few = plan._replace(paths=min(max(plan.paths, 2000), _PLAIN_PATHS))
            usual = sampling.average(_reference(trade, method), few, sampling.PLAIN)[1]
            factor = (usual + 1e-300) / (variance + 1e-30 * usual + 1e-300)
        return np.array([mean, np.sqrt(variance / plan.paths), bias, factor])

    value, error, bias, factor = each_spot(*trade, solve, several=name == "plain")
    if steps is not None and not taken:
        warn("steps has no effect, since this trade is simulated with no time steps")
    return Simulation(value, error, bias, factor, taken, name, plan.paths, plan.seed, lower_bound)


def _reference(trade: Trade, method: _Method) -> Sampler:
    """Plain paths of the same claim."""
    return method.plain(trade) if hasattr(method, "plain") else plain.sampler(trade, 32)


def monte_carlo(
    contract: Any,
    model: Any,
    market: Market | Sequence[Market] | None = None,
    *,
    paths: int = 100_000,
    seed: int | None = 0,
    method: str = "plain",
    steps: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Simulation:
    """Price a contract by simulation.

    Where the holder has a choice, it is made by least-squares regression on separate paths, and
    the result is a lower bound.

    Parameters
    ----------
    contract, model, market
        As in `price`, but a `MultiAsset` may have any number of assets.
    paths : int
    seed : int or None
        A seed gives the same result on any number of threads. None draws one.
    method : str
        "plain" takes every model and contract. The others reduce the variance: "jump-count" on a
        finite chain; "controls", "special-control" and "general-controls" under a Lévy model;
        "conditional" for Asians with fixings; "unbiased" and "trapezoidal" for continuous Asians.
    steps : int, optional
        The least number of time steps, by default one that grows with `paths`. It draws a
        warning where none are needed.
    threads : int, optional
        By default one for each core.
    progress : bool
        Whether a long run shows a bar at a terminal.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.Barrier(sj.Call(100), expiry=1.0, lower=90)
    >>> result = monte_carlo(option, sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02), seed=1)
    >>> abs(result.value - 8.13881) < 3 * result.error
    True
    """
    check.choice("method", method, list(METHODS))
    plan = _plan(paths, seed, threads, progress)
    return _simulate((contract, model, market), method, METHODS[method], plan, steps)


class _Mixed:
    def __init__(self, alpha: float, beta: float) -> None:
        self.weights = alpha, beta

    def __call__(self, trade: Trade, plan: Plan, steps: int, coarse: bool) -> Sampler:
        return unbiased.average(trade, plan, *self.weights)

    def plain(self, trade: Trade) -> Sampler:
        (alpha, beta), path = self.weights, trade.claim.statistic
        assert path is not None
        times, weights = np.linspace(0, trade.claim.expiry, 33)[1:], np.full(32, beta / 32)
        weights[-1] += alpha
        path = path._replace(times=times, weights=weights)  # type: ignore[call-arg]
        return plain.sampler(trade._replace(claim=trade.claim._replace(statistic=path)), 32)


def mixed_asian(
    payoff: Any,
    expiry: float,
    model: Any,
    market: Market,
    *,
    alpha: float,
    beta: float,
    paths: int = 100_000,
    seed: int | None = 0,
) -> Simulation:
    """The unbiased estimator for `payoff` of alpha·S(expiry) + beta·(the continuous average).

    The model is `BlackScholes`.
    """
    alpha = check.number("alpha", alpha, least=0, most=1e6)
    method = _Mixed(alpha, check.number("beta", beta, least=1e-6, most=1e6))
    trade = Asian(payoff, expiry), model, market
    return _simulate(trade, "unbiased", method, _plan(paths, seed, None, True), None)


def jump_count_sum(contract: Any, model: Any, market: Market | None = None) -> Any:
    """A finite chain's price as the explicit sum over the number of jumps, exact to rounding.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = sj.MarkovChain([1, 2], [[-1, 1], [0, 0]], start=0)
    >>> round(jump_count_sum(sj.European(sj.Call(1), 1.0), model), 6)
    0.632121
    """
    return each_spot(contract, model, market, lambda trade: counting.Program(trade).total()[None])[
        0
    ]
