"""How a method's error and time change with the size of its grid or sample."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn import _plots
from sojourn._budget import OutOfTimeError, current
from sojourn._checks import Array
from sojourn._display import aligned, html_table
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import make_job
from sojourn.pricing.cautions import caution
from sojourn.pricing.job import VALUE
from sojourn.pricing.reductions import value
from sojourn.validation.closed_forms import closed_form
from sojourn.validation.differences import api as differences
from sojourn.validation.simulation.api import monte_carlo

#: From a size that is asked for: the size used, and the value.
_Run = Callable[[int], tuple[int, float]]
_Trade = tuple[Any, Any, Any]

_ENGINES = ("chain", "fourier", "subordination")
#: For each method, what it can vary, with the default sizes.
_SIZES: dict[str, dict[str, Sequence[int] | None]] = {
    **{name: {"states": None} for name in _ENGINES},
    "finite-difference": {"states": (48, 96, 192, 384), "steps": (8, 16, 32, 64, 128)},
    "monte-carlo": {"paths": (1000, 4000, 16_000, 64_000, 256_000), "steps": (4, 8, 16, 32)},
}
_LEVELS, _MAX_LEVEL = (2, 4, 8, 16, 32), 4096
#: On several assets, a reference that is tighter than this share of the default tolerance is slow.
_LEAST_SHARE_ON_SEVERAL = 1e-3
#: A simulated reference has this many times a study's paths, which are these if its steps vary.
_MORE_PATHS, _USUAL_PATHS = 8, 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Arrays with an entry for each size. It prints as a table.

    Attributes
    ----------
    sizes, values, errors, times
        An error is the distance from `reference`, and a time is in seconds.
    method, vary, reference, reference_error
    """

    method: str
    vary: str
    sizes: Any
    values: Array
    errors: Array
    times: Array
    reference: float
    reference_error: float

    @property
    def orders(self) -> Array:
        """The observed order from each size to the next."""
        return -np.diff(np.log(self.errors + 1e-300)) / np.diff(np.log(self.sizes))

    @property
    def _clear(self) -> Any:
        """Whether each error stands clear of the reference's own."""
        return self.errors > 3 * self.reference_error

    @property
    def order(self) -> float:
        """The least-squares order, over the errors that stand clear of the reference's own."""
        clear = self._clear
        clear[:2] |= clear.sum() < 2
        logs = np.log(self.sizes[clear]), np.log(self.errors[clear] + 1e-300)
        return float(-np.polyfit(*logs, 1)[0])

    def rows(self) -> list[list[str]]:
        """The table's headings, and then its cells."""
        orders = ["", *(f"{order:.2f}" for order in self.orders)]
        lines = zip(self.sizes, self.values, self.errors, orders, self.times, strict=True)
        cells = [[f"{n:,}", f"{v:.9g}", f"{e:.1e}", o, f"{t:.2g}"] for n, v, e, o, t in lines]
        return [[self.vary, "value", "error", "order", "seconds"], *cells]

    def __repr__(self) -> str:
        return f"{aligned(self.rows())}\n{self.method}: order {self.order:.2f}"

    def _repr_html_(self) -> str:
        return html_table(self.rows(), f"{self.method}: order {self.order:.2f}")

    def plot(self, axes: Any = None, label: str | None = None) -> Any:
        """Draw the error against the size and against the time, on two `axes` or a new figure.

        Returns the figure, whose ``savefig`` writes it and whose ``axes`` take further studies.
        """
        axes = _plots.figure(2).axes if axes is None else np.ravel(axes)
        name = f"{label or self.method}, order {self.order:.2f}"
        for each, x, title in zip(
            axes, (self.sizes, self.times), (self.vary, "seconds"), strict=False
        ):
            each.loglog(x, np.maximum(self.errors, 1e-17), "o-", label=name)
            each.set(xlabel=title, ylabel="error")
            each.tick_params(axis="x", which="minor", labelbottom=False)
            each.grid(alpha=0.3)
        axes[0].legend()
        return axes[0].figure


def _engine(trade: _Trade, method: str) -> tuple[_Run, list[int]]:
    """One grid of `price`'s own family, with no extrapolation; and the default sizes."""
    job = make_job(*trade, None, method)[0]

    def on_level(level: int) -> tuple[int, float]:
        estimate = value(job._replace(level=level))
        return max(estimate.levels, default=0), float(estimate.values[VALUE, 0])

    first, second = on_level(2)[0], on_level(8)[0]
    if first >= second:
        raise UnsupportedError(f"method {method!r} has no grid to refine for this trade")
    power = math.log(second / first) / math.log(4)

    def run(size: int) -> tuple[int, float]:
        return on_level(min(max(round(8 * (size / second) ** (1 / power)), 2), _MAX_LEVEL))

    levels = _LEVELS if power < 1.3 and second < 600 else (2, 4, 6, 8, 12)
    return run, [round(second * (level / 8) ** power) for level in levels]


def _other(trade: _Trade, method: str, vary: str) -> _Run:
    if (method, vary) == ("monte-carlo", "steps") and not monte_carlo(*trade, paths=2).steps:
        raise UnsupportedError("this trade is simulated exactly, with no time steps")

    def run(size: int) -> tuple[int, float]:
        outcome: Any
        if method == "monte-carlo":
            outcome = monte_carlo(*trade, **{vary: size})  # type: ignore[arg-type]
        else:
            grid = {"states": None, "steps": None, vary: size}
            outcome = differences.solve(trade, grid["states"], grid["steps"], 1)
        return getattr(outcome, vary), outcome.value

    return run


def _reference(trade: _Trade, nearest: float, paths: int | None) -> tuple[float, float]:
    """A closed form, or else `price` at a tolerance far below the last change in the study.

    A study of simulation on up to so many `paths` falls back on a larger, separate one.
    """
    with contextlib.suppress(UnsupportedError):
        exact = float(closed_form(*trade))
        return exact, 1e-13 * abs(exact)
    job = make_job(*trade, None)[0]
    least = _LEAST_SHARE_ON_SEVERAL * job.tightest() if job.assets else 1e-11
    try:
        result = evaluate(*make_job(*trade, max(nearest / 100, least)))[0]
    except UnsupportedError:
        if paths is None:
            raise
        sample = monte_carlo(*trade, paths=_MORE_PATHS * paths, seed=1)
        return sample.value, sample.error + sample.bias
    return result.value, result.error


def convergence_study(
    contract: Any,
    model: Any,
    market: Market | None = None,
    *,
    method: str = "chain",
    vary: str | None = None,
    sizes: Sequence[int] | None = None,
    reference: float | None = None,
) -> Study:
    """Price one trade on grids or samples of several sizes.

    Parameters
    ----------
    contract, model, market
        With one strike, and one spot for each asset.
    method : {"chain", "fourier", "subordination", "finite-difference", "monte-carlo"}
        The first three are the single grids of `price`, before it extrapolates.
    vary : {"states", "steps", "paths"}, optional
        By default the states, or for Monte Carlo the paths. Steps can be varied alone for the last
        two methods; otherwise they follow the states.
    sizes : sequence of int, optional
        Each is rounded to a size that the method has.
    reference : float, optional
        By default a closed form, or else `price` at a tight tolerance; or a larger simulation,
        if `price` refuses the trade. For the steps of finite differences, it is the same grid with
        many more.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.Barrier(sj.Call(100), expiry=1.0, lower=90)
    >>> round(convergence_study(option, sj.BlackScholes(0.25), sj.Market(100, 0.05)).order, 1)
    2.0
    """
    trade = contract, model, market
    job, shape = make_job(*trade, None)
    if shape:
        raise InputError("strike and spot must each be one number in a convergence study")
    caution(job.claim, job.process, market)
    options = _SIZES[check.choice("method", method, list(_SIZES))]
    vary = check.choice("vary", vary or next(iter(options)), list(options))
    known = None if reference is None else (check.number("reference", reference), 0.0)
    run, usual = (
        _engine(trade, method)
        if method in _ENGINES
        else (_other(trade, method, vary), options[vary])
    )
    if sizes is not None and (np.ndim(sizes) != 1 or not 2 <= len(sizes) <= 100):
        raise check.reject("sizes", "a sequence of 2 to 100 integers", sizes)
    given: Any = usual if sizes is None else sizes
    wanted = sorted(check.count("each of sizes", size, 2, 10**10) for size in given)
    run(wanted[0])  # Anything that must be compiled or imported is not timed.
    by_size: dict[int, tuple[float, float]] = {}
    budget, last, seconds = current(), wanted[0], 0.0
    for size in wanted:
        begun = time.perf_counter()
        try:
            # One grid cannot be interrupted, and a full matrix costs the cube of its size.
            budget.expect(budget.now() + seconds * (size / last) ** 3)
            used, price = run(size)
        except OutOfTimeError:  # Only a book's validation sets a limit.
            if len(by_size) < 2:
                raise
            break
        last, seconds = size, time.perf_counter() - begun
        by_size[used] = price, seconds
    if len(by_size) < 2:
        raise check.reject("sizes", f"far enough apart to differ; all became {used}", sizes)
    values, times = np.array(list(by_size.values())).T
    if known is None and (method, vary) == ("finite-difference", "steps"):
        known = run(16 * wanted[-1])[1], 0.0
    paths = {"paths": wanted[-1], "steps": _USUAL_PATHS}[vary] if method == "monte-carlo" else None
    exact, error = known or _reference(trade, abs(values[-1] - values[-2]), paths)
    return Study(
        method, vary, np.array(list(by_size)), values, np.abs(values - exact), times, exact, error
    )
