"""Time values for all quotes on chains: by one forward solve, or else by `price` at each expiry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.calibration import forward, joint_forward
from sojourn.calibration.quotes import Quotes
from sojourn.errors import InputError
from sojourn.market import Market
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import BUMPS, VALUE, Scenario
from sojourn.pricing.reductions import value
from sojourn.pricing.sensitivities import with_bumps

#: The error in a price, as a share of the spot.
_TOL = 2e-6


class OnChains:
    def __init__(self, quotes: Quotes, market: Market, names: Sequence[str]) -> None:
        self.quotes, self.market, self.names = quotes, market, names
        self.tol = _TOL * quotes.size(float(market.spot))
        #: From the latest `time_values`: the model, and the forward solve if that gave them.
        self.model: Any = None
        self.solve: forward.ForwardSolve | joint_forward.JointSolve | None = None
        #: Whether the volatility has a step that only `price`'s own grids resolve.
        self.stepped = False

    def _backward(self, derivatives: bool) -> tuple[Array, Array]:
        """Rows of values and derivatives, and the values' errors."""
        quotes = self.quotes
        rows = np.empty((1 + derivatives * len(self.names), quotes.strikes.size))
        errors = np.empty(quotes.strikes.size)
        for expiry, call in set(zip(quotes.expiries.tolist(), quotes.calls.tolist(), strict=True)):
            chosen = np.flatnonzero((quotes.expiries == expiry) & (quotes.calls == call))
            job, _ = make_job(quotes.contract(chosen), self.model, self.market, self.tol)
            estimate = value(with_bumps(job, self.names)[1] if derivatives else job)
            rows[0, chosen], rows[1:, chosen] = estimate.values[VALUE], estimate.values[BUMPS:]
            errors[chosen] = estimate.errors[VALUE]
        return rows, errors

    def _forward(self) -> tuple[Array, Array] | None:
        """Values and errors, unless pricing each expiry on its own grid is needed or better."""
        quotes, process, offset = self.quotes, self.model._process(), 0.0
        if (signed := process.signed) and signed.absorbs and not self.market.proportional_dividends:
            process = process.translated(offset := -signed.floor)
        joint = joint_forward.serves(process)
        # Those equations are for a positive price whose drift is in proportion to it.
        if self.stepped or process.signed or not (joint or forward.serves(process)):
            return None
        try:
            market = self.market._with("spot", self.market.spot + offset)
            terms = quotes.expiries, quotes.strikes + offset, quotes.calls
            kind = joint_forward.JointSolve if joint else forward.ForwardSolve
            solve = kind(process.model, market, *terms, self.tol)
            values, errors = solve.values()
        except InputError:  # The moving states may leave the range where a volatility is defined.
            return None
        # Under a leverage, each expiry on its own would take far longer and do no better.
        if not errors.max() <= (1 / TINY if joint else self.tol):
            self.stepped = bool(solve.domain.kinks)
            return None
        self.solve = solve
        return np.maximum(values, 0.0), errors

    def time_values(self, model: Any, precise: bool) -> tuple[Array, Array]:
        """With their errors."""
        self.model, self.solve = model, None
        if (result := self._forward()) is None:
            (values,), errors = self._backward(False)
            result = values, errors
        return result[0] - self.quotes.intrinsic(), result[1]

    def derivatives(self) -> Array:
        """Of the latest time values, with a row for each parameter."""
        if self.solve is None:
            return self._backward(True)[0][1:]
        moves = self.solve.process.moves(self.names)
        return self.solve.derivatives([Scenario(move(h), self.market, h) for _, move, h in moves])
