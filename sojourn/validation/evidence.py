"""All the evidence on one trade of a user's book, and what it amounts to."""

import dataclasses
import enum
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from sojourn._budget import OutOfTimeError
from sojourn.errors import InputError, UnsupportedError
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import DEFAULT_TOL, make_job
from sojourn.pricing.cautions import cautions
from sojourn.pricing.result import Result
from sojourn.validation.convergence import Study, convergence_study
from sojourn.validation.cross import CrossCheck, Entry, compare
from sojourn.validation.methods import NAMES, OWN, Bounded, Methods, within

#: The shares of a trade's time for its price, and of what is then left for the convergence study.
_PRICE_SHARE, _STUDY_SHARE = 0.4, 0.2
#: A reference is taken to be good to at least this many decimals, and significant digits.
_DECIMALS, _DIGITS = 2, 3
#: Of an array of strikes or spots, at most this many prices are checked.
MAX_ELEMENTS = 25
#: The finest grid of a study has settled if it is this share of the furthest one's distance from
#: the price, or within this many tolerances of it. The grids differ by a factor of at least four.
_SETTLED_SHARE, _SETTLED_TOLS = 0.75, 3.0


class Verdict(enum.Enum):
    """In the order in which a validator should see them."""

    CONFLICT = "methods disagree"
    OFF_REFERENCE = "differs from reference"
    FAILED = "not priced"
    UNSETTLED = "not converged"
    UNCHECKED = "unchecked"
    BOUNDED = "above a lower bound"
    AGREES = "agrees"

    @property
    def rank(self) -> int:
        return list(Verdict).index(self)

    @property
    def fails(self) -> bool:
        return self.rank <= Verdict.UNSETTLED.rank


class Effort(NamedTuple):
    """What each trade's checks may spend."""

    paths: int
    seed: int
    seconds: float


@dataclass
class Evidence:
    #: The price; or None, and why there is none.
    result: Result | None = None
    failure: str = ""
    #: The trade's tolerance; and the default one, for which a study's grids are cut off.
    tol: float = 0.0
    default_tol: float = 0.0
    #: Every method, the price's own among them; and the size of the grid or sample of some.
    methods: CrossCheck = field(default_factory=lambda: CrossCheck({}, {}))
    sizes: dict[str, str] = field(default_factory=dict)
    #: The single grids' distances from the price, or why there are none.
    study: Study | str = ""
    remarks: list[str] = field(default_factory=list)
    #: The user's own price, and how far from the truth it may be.
    reference: Bounded | None = None

    def refer_to(self, reference: float | None, allowed: float | None) -> None:
        """By default a reference is held to the trade's tolerance, plus its own rounding."""
        if reference is not None:
            own = self.tol + _rounding(reference)
            self.reference = Bounded(reference, own if allowed is None else allowed)

    @property
    def best(self) -> Entry | None:
        """The price; or failing that, the closest two-sided value by any other method."""
        results = self.methods.results
        if self.result is not None:
            return results[self.result.method]
        others = (each for name, each in results.items() if name not in self.methods.lower_bounds)
        return min(others, key=lambda each: each.bound, default=None)

    @property
    def independent(self) -> dict[str, Entry]:
        return {name: each for name, each in self.methods.results.items() if name not in OWN}

    @property
    def resolution(self) -> float | None:
        """The least gap, of either sign, at which an independent method would disagree."""
        one_sided = self.methods.lower_bounds
        bounds = [each.bound for name, each in self.independent.items() if name not in one_sided]
        return min(bounds) + self.result.error if bounds and self.result is not None else None

    @property
    def gap(self) -> tuple[float, float] | None:
        """The price less the reference, and the most that their bounds allow."""
        if self.reference is None or (best := self.best) is None:
            return None
        return best.value - self.reference.value, best.bound + self.reference.bound

    @property
    def settles(self) -> bool:
        if isinstance(self.study, str):
            return True
        *coarser, finest = self.study.errors
        near = _SETTLED_TOLS * max(self.tol, self.default_tol, self.study.reference_error)
        return bool(finest <= max(_SETTLED_SHARE * max(coarser), near))

    def findings(self) -> Iterator[tuple[Verdict, str]]:
        """What keeps the trade from plain agreement, each with a sentence, the gravest first."""
        for pair in self.methods.conflicts:
            first, second = (self.methods.results[name] for name in pair)
            gap, allowed = abs(first.value - second.value), first.bound + second.bound
            apart = f"differ by {gap:.2g}, where their bounds allow {allowed:.2g}"
            yield Verdict.CONFLICT, f"{' and '.join(pair)} {apart}"
        if self.gap is not None and abs(self.gap[0]) > self.gap[1]:
            (gap, allowed), side = self.gap, "above" if self.gap[0] > 0 else "below"
            off = f"{abs(gap):.2g} {side} the reference, where {allowed:.2g} is allowed"
            yield Verdict.OFF_REFERENCE, f"the price is {off}"
        if self.result is None:
            yield Verdict.FAILED, self.failure
            return
        if not self.result.converged:
            missed = f"the error is {self.result.error:.2g}, above the tolerance of {self.tol:.2g}"
            yield Verdict.UNSETTLED, missed
        if not self.settles:
            yield Verdict.UNSETTLED, "finer grids do not come nearer to the price"
        if not self.independent:
            yield Verdict.UNCHECKED, "no independent method gave a value"
        elif self.resolution is None:
            yield Verdict.BOUNDED, "the only independent value is a lower bound"

    @property
    def verdict(self) -> Verdict:
        return next((verdict for verdict, _ in self.findings()), Verdict.AGREES)


def _rounding(reference: float) -> float:
    """Half a unit in its last digit. Zeros at its end are not seen, so it has a least precision."""
    if not reference:
        return 0.0
    written = Decimal(repr(float(reference)))
    last = min(int(written.as_tuple().exponent), -_DECIMALS, written.adjusted() + 1 - _DIGITS)
    return 10.0**last / 2


def _at(value: Any, shape: tuple[int, ...], place: tuple[Any, ...]) -> Any:
    """A contract, a payoff or markets, with one element in place of an array."""
    if isinstance(value, list | tuple):
        return [_at(each, shape, place) for each in value]
    if hasattr(value, "payoff"):
        return dataclasses.replace(value, payoff=_at(value.payoff, shape, place))
    for name in ("strike", "spot"):
        if isinstance(array := getattr(value, name, None), np.ndarray):
            return dataclasses.replace(value, **{name: np.broadcast_to(array, shape)[place].item()})
    return value


def elements(trade: tuple[Any, Any, Any]) -> tuple[list[tuple[str, tuple[Any, Any, Any]]], int]:
    """Trades with one strike and spot, each with its index as text; and how many there are in all.

    From a long array they are spread evenly.
    """
    try:
        shape = make_job(*trade, None)[1]
    except (InputError, UnsupportedError):  # `gather` says why.
        shape = ()
    if not shape:
        return [("", trade)], 1
    (contract, model, market), size = trade, math.prod(shape)
    chosen = np.linspace(0, size - 1, min(size, MAX_ELEMENTS)).round().astype(int)
    places = np.transpose(np.unravel_index(chosen, shape)).tolist()
    return [
        (f" {place}", (_at(contract, shape, tuple(place)), model, _at(market, shape, tuple(place))))
        for place in places
    ], size


def _reason(error: Exception) -> str:
    expected = isinstance(error, InputError | UnsupportedError)
    return str(error) if expected else f"it raised {type(error).__name__}: {error}"


class _Guarded(Methods):
    """A method that breaks down is left out, and stops no other."""

    def run(self, name: str, seconds: float | None) -> Bounded:
        try:
            return super().run(name, seconds)
        except Exception as error:
            raise UnsupportedError(_reason(error)) from None


def _study(trade: tuple[Any, Any, Any], result: Result, seconds: float) -> Study | str:
    """Of the price's own method; or of the chain, if that is a sum with no grid to refine."""
    for method in dict.fromkeys((result.method, "chain")):
        try:
            with within(seconds):
                study = convergence_study(*trade, method=method, reference=result.value)
            return dataclasses.replace(study, reference_error=result.error)
        except InputError:  # The trade is valid, so it is the sizes that coincide.
            reason = "its grids are all of one size"
        except OutOfTimeError as error:
            return str(error)
        except Exception as error:
            reason = _reason(error)
    return reason


def _gather(trade: tuple[Any, Any, Any], tol: float | None, effort: Effort) -> Evidence:
    methods, begun = _Guarded(trade, tol, effort.paths, effort.seed, 1), time.perf_counter()
    evidence = Evidence(tol=methods.job.tightest(), sizes=methods.sizes, remarks=cautions(*trade))
    evidence.default_tol = DEFAULT_TOL * methods.scale
    try:
        result, shortfall = evaluate(methods.job, (), _PRICE_SHARE * effort.seconds)
    except UnsupportedError as error:
        names = [name for name in NAMES if name not in OWN]
        evidence.failure = str(error)
        evidence.methods = compare(methods, names, (1 - _PRICE_SHARE) * effort.seconds)
        return evidence
    own = Entry(result.value, result.error, time.perf_counter() - begun)
    if "time_limit" in shortfall:
        evidence.remarks.append("its share of the time limit ended the price's refinement")
    # A price that overruns, or has had to be compiled, must not leave its checks without time.
    left = effort.seconds - min(own.seconds, _PRICE_SHARE * effort.seconds)
    evidence.result, evidence.study = result, _study(trade, result, _STUDY_SHARE * left)
    # Subordination checks the chain's construction, but is far rougher than the price.
    others = [name for name in NAMES if name not in (result.method, "subordination")]
    checks = compare(methods, others, (1 - _STUDY_SHARE) * left)
    evidence.methods = dataclasses.replace(checks, results={result.method: own} | checks.results)
    evidence.sizes[result.method] = f"{result.states:,} states" * bool(result.states)
    return evidence


def gather(trade: tuple[Any, Any, Any], tol: float | None, effort: Effort) -> Evidence:
    """For a trade with one strike and one spot. Whatever goes wrong is part of the evidence."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The evidence holds what they would say.
            return _gather(trade, tol, effort)
    except Exception as error:
        return Evidence(failure=_reason(error))
