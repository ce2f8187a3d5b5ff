"""The public entry point of the finite differences."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._display import Valued, show
from sojourn.contracts.claim import Term
from sojourn.errors import UnsupportedError
from sojourn.market import Market
from sojourn.models import CTMCHeston, MultiAsset, TwoFactor
from sojourn.models.discounting import Discounting
from sojourn.validation.differences import domain
from sojourn.validation.differences.knock_in import KnockIn
from sojourn.validation.differences.operators import Operators
from sojourn.validation.differences.stepping import Solution
from sojourn.validation.trade import Trade, each_spot

_MAX_STATES, _MAX_TWO_FACTOR_STATES, _MAX_STEPS, _MAX_WORK = 100_000, 2000, 1_000_000, 3e9
#: The unknowns of one sparse factorisation, which then takes a few hundred megabytes.
_MAX_COUPLED = 100_000
#: A node on each of two barriers may take this many times the states that were asked for.
_CROWDING = 4
_HONOURED = {
    *(Term.CONTINUOUS_BARRIER, Term.DATED_BARRIER, Term.KNOCK_IN),
    *(Term.AMERICAN, Term.BERMUDAN),
}


@dataclass(frozen=True, eq=False, repr=False)
class Differences(Valued):
    """The `value` on one grid of `states` prices and `steps` times, and its `error`.

    The error is estimated from two coarser grids and a wider one, and is not extrapolated away.
    """

    value: Any
    error: Any
    states: int
    steps: int

    def __str__(self) -> str:
        return show(self.value, self.error)

    def __repr__(self) -> str:
        return f"<Differences {self}>"


class _Grid(NamedTuple):
    """The finest grid's sizes, how many times coarser this one is, and whether it is wider."""

    states: int
    steps: int
    coarser: int
    wide: bool = False


def _counts(trade: Trade, steps: int, coarser: int) -> list[int]:
    shares = np.diff(trade.dates()) / trade.claim.expiry
    return (np.ceil(shares * steps / 4 - 1e-9).clip(2).astype(int) * 4 // coarser).tolist()


def _value(trade: Trade, extent: domain.Domain, grid: _Grid) -> Array:
    """For each strike."""
    claim, (states, steps, coarser, wide) = trade.claim, grid
    if claim.knocks_in and not claim.american:
        paid = float(claim.rebate(0.0)) * trade.discount(claim.expiry)
        parts = claim.without_barrier(), claim.as_knock_out()
        plain, out = (_value(trade._replace(claim=each), extent, grid) for each in parts)
        return plain - out + paid
    strikes = np.ravel(claim.payoff.strikes).tolist()
    if claim.knock.dates is None and claim.knock.hits(trade.spot):
        if claim.knocks_in:
            return _value(trade._replace(claim=claim.without_barrier()), extent, grid)
        rebate = claim.rebate(trade.spot) * (claim.knock.at_hit or trade.discount(claim.expiry))
        return np.full(len(strikes), rebate)
    if claim.knocks_in:
        extent, cells = extent.across(claim.knock, states // 4)
        if cells > _CROWDING * states // 4:
            raise UnsupportedError("these barriers are too near each other for so few states")
        cells *= 4 // coarser
    else:
        extent, cells = extent.cut_at(claim.knock), states // coarser
    operators = Operators(trade, *(extent.widened(cells) if wide else (extent, cells)))
    counts, unknowns = _counts(trade, steps, coarser), operators.inner.size * operators.factors.size
    too_large = isinstance(trade.model, CTMCHeston) and unknowns > _MAX_COUPLED
    if too_large or sum(counts) * unknowns * len(strikes) > _MAX_WORK:
        raise UnsupportedError("this grid would take too long; use fewer states, steps or strikes")
    kind = KnockIn if claim.knocks_in else Solution
    singles = (trade._replace(claim=claim.with_strikes(strike)) for strike in strikes)
    return np.array([kind(each, operators).value(counts) for each in singles])


def _caution(trade: Trade, states: int) -> tuple[float, float]:
    """A factor and a term for the error, where the grids do not converge steadily."""
    claim, model = trade.claim, trade.model
    signed = model._process().signed
    typical = max(abs(trade.spot), signed.spread(trade.spot, claim.expiry) if signed else 0) or 1.0
    size = max(claim.payoff.scale(typical), claim.rebate_size())
    # Without a diffusion, the value may step at a barrier.
    rough = (
        claim.has_barrier
        and domain.jumps(model)
        and not model._sample(np.array([trade.spot]), 0.0)[0]
    )
    # A step in the payoff is exercised on touching it, and is placed only to within a cell.
    touched = claim.american and claim.payoff.jumps_among([*claim.payoff.kinks] or [trade.spot])
    return 1.0 + 3 * bool(rough), size * (1e-7 + 12 / states * bool(touched))


def solve(trade: tuple[Any, Any, Any], states: Any, steps: Any, grids: int) -> Differences:
    """With one grid in place of three, the error is left at 0."""
    if isinstance(trade[1], MultiAsset):
        raise UnsupportedError("finite differences take one asset; use monte_carlo for several")
    two = isinstance(trade[1], TwoFactor | CTMCHeston)
    most = _MAX_TWO_FACTOR_STATES if two else _MAX_STATES
    states = check.count("states", (200 if two else 400) if states is None else states, 24, most)
    states = 4 * math.ceil(states / 4)
    steps = check.count("steps", states // 2 if steps is None else steps, 1, _MAX_STEPS)
    taken = 0

    def each(trade: Trade) -> Array:
        nonlocal taken
        if (
            trade.claim.terms() - _HONOURED
            or isinstance(trade.model, Discounting)
            or not trade.claim.expiry
        ):
            raise UnsupportedError(
                "finite differences take Europeans, Bermudans, Americans and fixed barriers on an "
                "asset, before expiry and with no later payment; use monte_carlo"
            )
        factor, term = _caution(trade, states)
        trade, extent = domain.find(trade)
        taken = sum(_counts(trade, steps, 1))
        fine, *coarse = (_value(trade, extent, _Grid(states, steps, 2**k)) for k in range(grids))
        if not np.isfinite([fine, *coarse]).all():
            raise UnsupportedError(
                "the values overflow on these inputs; less extreme ones would not"
            )
        if not coarse:
            return np.array([fine, 0 * fine])
        last, before = np.abs(fine - coarse[0]), np.abs(coarse[0] - coarse[1])
        # The slower the changes shrink, the more of them are still to come.
        ratio = np.clip(before / (last + 1e-300), 1.5, 3.0)
        # Changes of opposite signs are no steady sequence, so the last may be small by chance.
        ratio[(fine - coarse[0]) * (coarse[0] - coarse[1]) < 0] = 1.5
        error = 2 * np.maximum(last, before / 4) / (ratio - 1)
        cut_off = np.abs(_value(trade, extent, _Grid(states, steps, 4, True)) - coarse[1])
        return np.array([fine, factor * error + 2 * cut_off + term])

    value, error = each_spot(*trade, each)
    return Differences(value, error, states, taken)


def finite_difference(
    contract: Any,
    model: Any,
    market: Market,
    *,
    states: int | None = None,
    steps: int | None = None,
) -> Differences:
    """Price by Crank-Nicolson with a Rannacher start, or by ADI under two factors.

    Parameters
    ----------
    contract : European, Bermudan, American or Barrier
        With no `payment`, and a barrier that does not change with time.
    model, market
        As in `price`.
    states : int, optional
        The prices on the grid: by default 400, or 200 under two factors and `CTMCHeston`. A second
        factor that diffuses gets a quarter as many.
    steps : int, optional
        The time steps: by default half of `states`, and at least 8 between two dates.

    Examples
    --------
    >>> import sojourn as sj
    >>> put = sj.American(sj.Put(100), 1.0)
    >>> round(finite_difference(put, sj.BlackScholes(0.25), sj.Market(100, 0.05)).value, 2)
    7.97
    """
    return solve((contract, model, market), states, steps, 3)
