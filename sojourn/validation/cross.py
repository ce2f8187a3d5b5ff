"""One trade by every method that applies, with a verdict."""

import itertools
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn._display import aligned, html_table
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market
from sojourn.pricing.arguments import check_time_limit, make_job
from sojourn.pricing.cautions import caution
from sojourn.validation.methods import NAMES, OWN, Methods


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
        unrelated = {"price" if name in OWN else name for name in self.results}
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

    def _repr_html_(self) -> str:
        reasons = [["left out", "why"], *map(list, self.skipped.items())]
        left_out = html_table(reasons) * bool(self.skipped)
        return html_table(self.rows(), f"Verdict: {self.verdict}") + left_out


def _given(name: str, given: Any, tol: float) -> tuple[float, float]:
    pair = check.array(f"others[{name!r}]", given).ravel().tolist()
    if len(pair) not in (1, 2) or min(pair[1:], default=0) < 0:
        raise check.reject(f"others[{name!r}]", "a value, or a value and its error", given)
    return pair[0], pair[1] if pair[1:] else tol


def compare(methods: Methods, names: list[str], time_limit: float | None) -> CrossCheck:
    """Run these methods in turn, each with an equal share of the time that is left."""
    results, skipped, lower_bounds, start = {}, {}, [], time.perf_counter()
    for done, name in enumerate(names):
        begun = time.perf_counter()
        share = None
        if time_limit is not None:  # One that had to be compiled takes nothing from the rest.
            share = max((start + time_limit - begun) / (len(names) - done), time_limit / len(names))
        try:
            value, bound, one_sided = methods.run(name, share)
        except UnsupportedError as error:
            skipped[name] = str(error)
            continue
        results[name] = Entry(value, bound, time.perf_counter() - begun)
        lower_bounds += [name] * one_sided
    return CrossCheck(results, skipped, tuple(lower_bounds))


def cross_check(
    contract: Any,
    model: Any,
    market: Market | None = None,
    *,
    tol: float | None = None,
    paths: int = 200_000,
    seed: int = 0,
    others: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> CrossCheck:
    """Price one trade by every method that applies, and say whether they agree.

    Two methods agree if they differ by no more than the sum of their bounds. Monte Carlo's bound
    is four standard errors plus its bias. Where the holder has a choice, it gives a lower bound.

    Parameters
    ----------
    contract, model, market, tol
        As in `price`, with one strike, and one spot for each asset.
    paths, seed
        As in `monte_carlo`.
    others : mapping from a name to a value, or to a value and its error
        Your own prices. One without an error is held to `tol`.
    time_limit : float, optional
        About the most seconds for all the methods together. One that is short of time takes a
        coarser grid or fewer paths, and so has a wider bound, or else is left out.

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
    if clash := set(given) & set(NAMES):
        raise check.reject("others", "named unlike the built-in methods", clash.pop())
    methods = Methods(trade, tol, paths, seed)
    compared = compare(methods, list(NAMES), check_time_limit(time_limit))
    caution(job.claim, job.process, market)
    compared.results.update({name: Entry(*pair, 0.0) for name, pair in given.items()})
    return compared
