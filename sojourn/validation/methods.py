"""Each way of pricing one trade, as a value with a bound on its error, within a given time."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._budget import Budget, OutOfTimeError
from sojourn.contracts.claim import Claim
from sojourn.errors import UnsupportedError
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import VALUE, Job
from sojourn.pricing.reductions import value
from sojourn.pricing.translation import scale
from sojourn.validation.closed_forms import closed_form
from sojourn.validation.differences.api import finite_difference
from sojourn.validation.simulation.api import Simulation, jump_count_sum, monte_carlo

#: The methods of `price` share code, so their agreement alone checks nothing.
OWN = ("chain", "fourier", "subordination")
CLOSED_FORM, COUNTING = "closed form", "jump-count sum"
DIFFERENCES, SIMULATION = "finite differences", "Monte Carlo"
NAMES = (*OWN, CLOSED_FORM, COUNTING, DIFFERENCES, SIMULATION)

_STANDARD_ERRORS = 4
#: A formula's rounding, as a share of the contract's scale.
_ROUNDING = 1e-10
#: An event that few paths saw, or none, may have a probability of this many in the number of paths.
#: The standard error does not show that.
_UNSEEN = 5
#: The first try at a method has this share of its time. The rest is for a cheaper one.
_FIRST_TRY = 0.7
#: The cheaper grid of finite differences, and the paths that measure the pace of a simulation.
_FEW_STATES, _FEW_PATHS = 64, 2000
#: Steps grow like the square root of the paths, so the time grows like this power of them.
_PATHS_POWER = 1.5


class Bounded(NamedTuple):
    value: float
    bound: float
    #: Whether the true value may lie any distance above it.
    is_lower_bound: bool = False


@contextlib.contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Abandon the work inside after this long, even if it has no first estimate yet."""
    if seconds is None:
        yield
        return
    budget = Budget(_FIRST_TRY * seconds)
    budget.cutoff = seconds
    try:
        with budget:
            yield
    except OutOfTimeError:
        raise OutOfTimeError("it would not finish in its share of the time limit") from None


def _is_bounded(claim: Claim) -> bool:
    """Whether the highest prices are known to add nothing to its value."""
    if claim.underlying is not None:
        return _is_bounded(claim.underlying)
    weights = claim.combination and claim.combination.weights
    if claim.rule is not None or claim.floats or (weights is not None and np.min(weights) < 0):
        return False
    capped = claim.knock.upper < math.inf and not (claim.knock.stages or claim.knock.clock)
    return capped or claim.payoff.falls


def _check_tails(job: Job, paths: int) -> None:
    """Refuse to simulate a claim much of whose value lies where no path would go."""
    if _is_bounded(job.claim):
        return
    processes = job.process.assets.processes if job.process.assets else [job.process]
    spots = [each.spots for each in job.assets] or [job.spots]
    for process, spot in zip(processes, spots, strict=True):
        if process.model._loses_mean():
            raise UnsupportedError(
                "this price is only a local martingale, so simulation gives a call less than the "
                "value that keeps put-call parity; check a put"
            )
        if process.states is None and process.signed is None and job.claim.horizon:
            # A lognormal price's own variance is exp of its logarithm's, in units of its mean.
            variance = process.law.variance(spot.item(), job.claim.horizon)
            if variance > math.log(max(paths, _FEW_PATHS)):
                raise UnsupportedError(
                    f"the log price has a variance of {variance:.3g}, so a call's value lies in "
                    "paths too rare to simulate; check a put"
                )


class Methods:
    """For a trade with one strike and one spot. Monte Carlo runs on `threads`."""

    def __init__(
        self,
        trade: tuple[Any, Any, Any],
        tol: Any,
        paths: int,
        seed: int,
        threads: int | None = None,
    ) -> None:
        self.trade, self.tol, self.job = trade, tol, make_job(*trade, tol)[0]
        self.paths, self.seed, self.threads = paths, seed, threads
        self.scale = scale(self.job.claim, self.job.process, self.job.spots.item())
        #: For some of the methods that have run, the size of their grid or sample in words.
        self.sizes: dict[str, str] = {}

    def run(self, name: str, seconds: float | None) -> Bounded:
        """Raises `UnsupportedError` if the method does not apply, or has too little time."""
        if name in OWN:
            return self._own(name, seconds)
        if name == DIFFERENCES:
            return self._differences(seconds)
        if name == SIMULATION:
            return self._simulation(seconds)
        formula = closed_form if name == CLOSED_FORM else jump_count_sum
        return Bounded(float(formula(*self.trade)), _ROUNDING * self.scale)

    def _own(self, name: str, seconds: float | None) -> Bounded:
        job, shape = make_job(*self.trade, self.tol, name)
        if seconds is None:
            result = evaluate(job, shape)[0]
            return Bounded(result.value, result.error)
        with within(seconds):
            estimate = value(job)
        bounded = Bounded(estimate.values[VALUE].item(), estimate.errors[VALUE].item())
        if not math.isfinite(sum(bounded)):
            raise UnsupportedError("the values overflow on these inputs")
        return bounded

    def _differences(self, seconds: float | None) -> Bounded:
        try:
            with within(seconds and _FIRST_TRY * seconds):
                grid = finite_difference(*self.trade)
        except OutOfTimeError:
            with within(seconds and (1 - _FIRST_TRY) * seconds):
                grid = finite_difference(*self.trade, states=_FEW_STATES)
        self.sizes[DIFFERENCES] = f"{grid.states:,} states, {grid.steps:,} steps"
        return Bounded(grid.value, grid.error)

    def _simulated(self, paths: int) -> Simulation:
        shown = self.threads is None
        return monte_carlo(
            *self.trade, paths=paths, seed=self.seed, threads=self.threads, progress=shown
        )

    def _affordable(self, seconds: float) -> Simulation:
        """On all the paths, or on as many as smaller runs show that there is time for."""
        self._simulated(2)  # Compiling would pass for a slow pace.
        end, paths = time.perf_counter() + seconds, min(self.paths, _FEW_PATHS)
        while True:
            begun = time.perf_counter()
            sample, now = self._simulated(paths), time.perf_counter()
            factor = (_FIRST_TRY * max(end - now, 0.0) / (now - begun)) ** (1 / _PATHS_POWER)
            if paths == self.paths or (factor < 2 and factor * paths < self.paths):
                return sample
            paths = min(int(factor * paths), self.paths)

    def _simulation(self, seconds: float | None) -> Bounded:
        _check_tails(self.job, int(check.number("paths", self.paths, least=2)))
        sample = self._simulated(self.paths) if seconds is None else self._affordable(seconds)
        steps = f", {sample.steps:,} steps" * bool(sample.steps)
        self.sizes[SIMULATION] = f"{sample.paths:,} paths{steps}"
        unseen = _UNSEEN * self.scale / sample.paths
        bound = max(_STANDARD_ERRORS * sample.error, unseen) + sample.bias
        return Bounded(sample.value, bound, sample.lower_bound)
