"""One trade by every method that applies, with a verdict."""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn._display import aligned
from sojourn.contracts.claim import Claim
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import make_job
from sojourn.pricing.cautions import caution
from sojourn.pricing.translation import scale
from sojourn.validation.closed_forms import closed_form
from sojourn.validation.differences.api import finite_difference
from sojourn.validation.simulation.api import jump_count_sum, monte_carlo

_STANDARD_ERRORS = 4
# The methods of `price` share code, so their agreement alone checks nothing.
_OWN = ("chain", "fourier", "subordination")


class Entry(NamedTuple):
    value: float
    #: How far from the truth the method says that it may be.
    bound: float
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """It prints as a table, and is true if it `passed`.

    Attributes
    ----------
    results
        For each method that applies, its `value`, `bound` and `seconds`.
    skipped
        For each other method, why it does not apply.
    lower_bounds
        The methods that give only a lower bound, and so conflict only with a value below theirs.
    """

    results: dict[str, Entry]
    skipped: dict[str, str]
    lower_bounds: tuple[str, ...] = ()

    @property
    def conflicts(self) -> list[tuple[str, str]]:
        """The pairs of methods that differ by more than the sum of their bounds."""
        pairs = itertools.combinations(self.results, 2)
        return [(a, b) for a, b in pairs if self._exceeds(a, b) or self._exceeds(b, a)]

    def _exceeds(self, high: str, low: str) -> bool:
        above, below = self.results[high], self.results[low]
        apart = above.value - below.value > above.bound + below.bound
        return apart and low not in self.lower_bounds

    @property
    def verdict(self) -> str:
        """One of "agree", "disagree", and "unchecked" if no two unrelated methods apply."""
        if self.conflicts:
            return "disagree"
        unrelated = {"price" if name in _OWN else name for name in self.results}
        return "agree" if len(unrelated) > 1 else "unchecked"

    @property
    def passed(self) -> bool:
        return self.verdict == "agree"

    def __bool__(self) -> bool:
        return self.passed

    def rows(self) -> list[list[str]]:
        """The table's headings, and then its cells."""
        table = [["method", "value", "bound", "seconds", "conflicts with"]]
        for name, (value, bound, seconds) in self.results.items():
            others = [b if a == name else a for a, b in self.conflicts if name in (a, b)]
            sign = "≥ " * (name in self.lower_bounds)
            table.append(
                [name, f"{sign}{value:.9g}", f"{bound:.1e}", f"{seconds:.2g}", ", ".join(others)]
            )
        return table

    def __repr__(self) -> str:
        return f"{aligned(self.rows())}\nverdict: {self.verdict}"


def _given(name: str, given: Any, tol: float) -> tuple[float, float]:
    pair = check.array(f"others[{name!r}]", given).ravel().tolist()
    if len(pair) not in (1, 2) or min(pair[1:], default=0) < 0:
        raise check.reject(f"others[{name!r}]", "a value, or a value and its error", given)
    return pair[0], pair[1] if pair[1:] else tol


def _bounded(claim: Claim) -> bool:
    """Whether the highest prices are known to add nothing to its value."""
    if claim.underlying is not None:
        return _bounded(claim.underlying)
    if claim.rule is not None or claim.floats:
        return False
    capped = claim.knock.upper < math.inf and not (claim.knock.stages or claim.knock.clock)
    return capped or claim.payoff.falls


def cross_check(
    contract: Any,
    model: Any,
    market: Market | None = None,
    *,
    tol: float | None = None,
    paths: int = 200_000,
    seed: int = 0,
    others: Mapping[str, Any] | None = None,
) -> CrossCheck:
    """Price one trade by every method that applies, and say whether they agree.

    Two methods agree if they differ by no more than the sum of their bounds. Monte Carlo's bound
    is four standard errors plus its bias. Where the holder has a choice, it gives a lower bound.

    Parameters
    ----------
    contract, model, market, tol
        As in `price`, with one strike and one spot.
    paths, seed
        As in `monte_carlo`.
    others : mapping from a name to a value, or to a value and its error
        Your own prices. One without an error is held to `tol`.

    Examples
    --------
    >>> import sojourn as sj
    >>> trade = sj.European(sj.Call(100), 1.0), sj.BlackScholes(0.2), sj.Market(100)
    >>> cross_check(*trade).verdict, cross_check(*trade, others={"mine": 7.9}).verdict
    ('agree', 'disagree')
    """
    trade: tuple[Any, Any, Any] = contract, model, market
    job, shape = make_job(*trade, tol)
    if shape:
        raise InputError("strike and spot must each be one number in a cross-check")
    if not isinstance(others, Mapping | None):
        raise check.reject("others", "a mapping from names to values", others)
    given = {str(k): _given(k, each, job.tightest()) for k, each in (others or {}).items()}
    rounding = 1e-10 * scale(job.claim, job.process, job.spots.item())

    def bounded(outcome: Any) -> tuple[float, float]:
        if not hasattr(outcome, "error"):
            return float(outcome), rounding
        if hasattr(outcome, "bias"):
            # An event that no path saw may still have a probability of a few in `paths`.
            unseen = 0.0 if outcome.error else 5e10 * rounding / outcome.paths
            return outcome.value, _STANDARD_ERRORS * outcome.error + outcome.bias + unseen
        return outcome.value, outcome.error

    def simulated() -> Any:
        if job.process.model._loses_mean() and not _bounded(job.claim):
            raise UnsupportedError(
                "this price is only a local martingale, so simulation gives a call less than the "
                "value that keeps put-call parity; check a put"
            )
        return monte_carlo(*trade, paths=paths, seed=seed)

    methods: dict[str, Callable[[], Any]] = {
        **{name: lambda name=name: evaluate(*make_job(*trade, tol, name))[0] for name in _OWN},
        "closed form": lambda: closed_form(*trade),
        "jump-count sum": lambda: jump_count_sum(*trade),
        "finite differences": lambda: finite_difference(*trade),
        "Monte Carlo": simulated,
    }
    if clash := set(given) & set(methods):
        raise check.reject("others", "named unlike the built-in methods", clash.pop())
    results, skipped, lower_bounds = {}, {}, []
    for name, method in methods.items():
        begun = time.perf_counter()
        try:
            outcome = method()
            results[name] = Entry(*bounded(outcome), time.perf_counter() - begun)
            lower_bounds += [name] * getattr(outcome, "lower_bound", False)
        except UnsupportedError as error:
            skipped[name] = str(error)
    caution(job.claim, job.process, market)
    results |= {name: Entry(*pair, 0.0) for name, pair in given.items()}
    return CrossCheck(results, skipped, tuple(lower_bounds))
