"""What `price` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._display import Valued, aligned, show
from sojourn.errors import UnsupportedError


class ExerciseBoundary(NamedTuple):
    """Points at which exercising and waiting are worth the same, in order of time.

    A time has no point if exercise is not optimal at any price within reach of the spot, and
    several if the region has several edges, as a put's has under negative rates.
    """

    times: Array
    prices: Array


@dataclass(frozen=True, eq=False)
class Result(Valued):
    """A price with its error. Numbers are arrays if the strike or the spot was one.

    ``float(result)`` and ``f"{result:.4f}"`` give its value, and a notebook shows it as a table.

    Attributes
    ----------
    value, error
        The price, and an estimate of its distance from the model's true price.
    converged
        Whether `error` is within the tolerance.
    delta, gamma, theta
        Derivatives by the spot, twice by the spot, and by calendar time in years. On several
        assets `delta` has a last axis over them, and `gamma` two.
    delta_error, gamma_error, theta_error
        Their errors, which the tolerance does not bound.
    method, solver
        How it was computed.
    levels, states
        The number of states on each grid, and on the finest. If several chains were needed,
        these are the largest one's.
    exercise_boundary
        For American exercise, ``(times, prices)``; an array of them for array input.
    fair_strike
        For a `VarianceSwap`, the strike at which it is worth nothing.
    route
        A sentence that says which route was taken, and why.
    level_values
        The value on each of `levels`, before extrapolation, along the last axis. None if the price
        was put together from several families of grids.
    call_probabilities, loss_probability, expected_life
        For an `Autocallable`, under the pricing measure: the probability that it is called on each
        date, along the last axis; that it repays less than its notional; and the mean time, in
        years, until it ends.
    """

    # The trade is no field, so it stays out of dicts and pickles, which could not hold a function.
    __slots__ = ("__dict__", "__weakref__", "_trade")

    value: Any
    error: Any
    converged: Any
    delta: Any
    gamma: Any
    theta: Any
    delta_error: Any
    gamma_error: Any
    theta_error: Any
    method: str
    solver: str
    levels: tuple[int, ...]
    exercise_boundary: Any = None
    fair_strike: Any = None
    route: str | None = None
    level_values: Any = None
    call_probabilities: Any = None
    loss_probability: Any = None
    expected_life: Any = None

    @property
    def states(self) -> int:
        return max(self.levels, default=0)

    def table(self) -> str:
        """The levels as a table: the states on each, its value, and the change from the last.

        For an array of prices it shows the first.
        """
        rows, before = [["states", "value", "change"]], None
        values = [] if self.level_values is None else np.ravel(self.level_values).tolist()
        for states, value in zip(self.levels, [*values, *[None] * len(self.levels)], strict=False):
            change = "" if before is None else f"{value - before:+.1e}"
            rows.append([f"{states:,}", "" if value is None else f"{value:.10g}", change])
            before = value
        value, error = (float(np.ravel(each)[0]) for each in (self.value, self.error))
        table = aligned([*rows, ["result", f"{value:.10g}", f"± {error:.1e}"]])
        several = "\nThe price joins several families of grids; these are the largest one's states."
        return table + several * bool(self.levels and not values)

    def plot(
        self,
        spots: Any = None,
        *,
        asset: int | None = None,
        axes: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw the value, delta, gamma and theta against the spot, and return the figure.

        A result for an array of spots draws its own numbers. Any other prices its trade again,
        over about two standard deviations on each side of the spot. It needs Matplotlib.

        Parameters
        ----------
        spots : sequence of float, optional
            The spots to price at; or where several assets move together, multiples of today's.
        asset : int, optional
            On several assets, the position of the one to move. By default all move in proportion.
        axes, label : optional
            Up to four Matplotlib axes to draw on, such as an earlier figure's, and a name for
            the legend.
        """
        if not hasattr(self, "_trade"):
            raise UnsupportedError(
                "this result has no trade behind it, since it was stored, copied or priced in a "
                "book; price(contract, model, market).plot() draws it"
            )
        from sojourn.pricing.profiles import draw

        return draw(self, self._trade, spots, asset, axes, label)

    def _of(self, *trade: Any) -> "Result":
        """Itself, which now remembers these arguments of `make_job`, for `plot`."""
        object.__setattr__(self, "_trade", trade)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def _columns(self) -> dict[str, tuple[Any, Any]]:
        columns, depth = super()._columns(), np.ndim(self.value)
        for name in ("delta", "gamma", "theta"):
            values, errors = np.asarray(getattr(self, name)), getattr(self, f"{name}_error")
            for place in np.ndindex(values.shape[depth:]):
                if list(place) == sorted(place):  # Gamma is symmetric.
                    pair = values[..., *place], np.asarray(errors)[..., *place]
                    columns[f"{name}{list(place) or ''}"] = pair
        for name in ("fair_strike", "loss_probability", "expected_life"):
            if (values := getattr(self, name)) is not None:
                columns[name.replace("_", " ")] = values, None
        return columns

    def _caption(self) -> str:
        grid = f", on {self.states:,} states" * bool(self.states)
        return f"Price by {self.method}{grid}{'' if np.all(self.converged) else ': not converged'}"

    def __str__(self) -> str:
        return show(self.value, self.error)

    def __repr__(self) -> str:
        return f"<Result {self}{'' if np.all(self.converged) else ', not converged'}>"
