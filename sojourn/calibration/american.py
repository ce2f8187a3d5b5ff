"""Implied volatilities of many Americans at once, by Newton's method on `boundary`'s prices."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn.calibration import boundary
from sojourn.calibration.repricing import MAX_DEVIATION, MAX_VOLATILITY, NO_TIME_VALUE, tolerance
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import Market, forward, knots

#: The boundary's degrees. A volatility is accepted once the next degree confirms its price.
_DEGREES = (6, 12, 18, 28, 44)
#: The work grows as the square of the pieces, and past this many a chain is quicker. A rate times
#: the expiry stays below the second figure, far from any overflow.
_MAX_PIECES, _MAX_ACCRUED = 24, 10.0
#: Vega is a difference over this share of the volatility, which is clear of the boundary's error.
#: It is then good enough to take a last step of the second share unchecked.
_BUMP, _LAST_STEP = 1e-4, 1e-6
#: Enough steps to bisect down to that; each multiplies or divides by at most the second figure.
#: The depths scale with the volatility, and keep their shape in a step below the third share.
_MAX_STEPS, _MAX_FACTOR, _SMALL_STEP = 60, 2.0, 0.1
#: Where no European is worth the value, the search starts from this σ·√T.
_USUAL_DEVIATION = 0.5


def pieces_of(market: Market, expiry: float, call: bool) -> list[tuple[float, float, float]]:
    """The rows that `boundary.put` takes; or none, if the option has not one boundary throughout.

    A call is the put with its two rates exchanged, and its spot and strike.
    """
    curves, rows, end = (market.rate, market.dividend_yield), [], expiry
    for start in reversed([0.0, *knots(market, expiry - SAME_TIME)]):
        r, q = (expiry * forward(curve, start) for curve in (curves[::-1] if call else curves))
        if not (r > 0 or r == 0 > q) or max(r, abs(q)) > _MAX_ACCRUED:
            return []
        rows.append(((end - start) / expiry, r, q))
        end = start
    return rows if len(rows) <= _MAX_PIECES else []


@kernel
def _search(
    rule: boundary.Rule,
    puts: Array,
    pieces: Array,
    states: Array,
    depths: Array,
    first: bool,
    steps: int,
) -> None:
    """Newton's method in a bracket, from each row of `states`: a σ·√T and its vega.

    It leaves there the solution or NaN, its vega, and the first price less the quote.
    """
    for k in range(len(puts)):
        value, spot, own = puts[k, 0], puts[k, 1], depths[k]
        sigma, vega, low, high, fresh = states[k, 0], states[k, 1], 0.0, MAX_DEVIATION, first
        states[k, 0], flat = math.nan, own.reshape(own.size)
        for attempt in range(steps + 1):
            excess = boundary.put(rule, spot, pieces[k], sigma, own, fresh) - value
            if attempt == 0:
                states[k, 2] = excess
            if attempt == steps:
                break
            if not abs(excess) < _LAST_STEP * sigma * vega:
                bumped = boundary.put(
                    rule, spot, pieces[k], sigma * (1 + _BUMP), own, np.bool_(False)
                )
                vega = (bumped - value - excess) / (sigma * _BUMP)
            if math.isnan(excess + vega):
                break
            low, high = (sigma, high) if excess < 0.0 else (low, sigma)
            step = -excess / vega
            if vega > 0.0 and abs(step) < _LAST_STEP * sigma:
                states[k, 0], states[k, 1] = sigma + step, vega
                break
            # Where exercise sets in, the price steps by its own error, and may step over the quote.
            if high - low < _LAST_STEP * sigma:
                states[k, 0], states[k, 1] = high if high < MAX_DEVIATION else math.nan, 0.0
                break
            moved = sigma + step if low < sigma + step < high else (low + high) / 2
            moved = min(max(moved, sigma / _MAX_FACTOR), sigma * _MAX_FACTOR)
            for i in range(flat.size):
                flat[i] *= moved / sigma
            sigma, fresh = moved, abs(moved - sigma) > _SMALL_STEP * sigma


def _deviations(puts: Array, pieces: Array, guesses: Array, tols: Array) -> Array:
    """σ·√T for rows of a value and a spot, or NaN unless it reprices within its tolerance."""
    result, pending = np.full(len(puts), np.nan), np.arange(len(puts))
    states, depths = np.zeros((len(puts), 3)), np.empty((*pieces.shape[:2], _DEGREES[0]))
    states[:, 0] = guesses
    for degree in _DEGREES:
        if not pending.size:
            break
        rule, first = boundary.rule_of(degree), degree == _DEGREES[0]
        depths = depths if first else boundary.refined(depths, rule)
        _search(rule, puts[pending], pieces[pending], states, depths, first, _MAX_STEPS)
        confirmed = (np.abs(states[:, 2]) <= tols[pending]) & (not first)
        result[pending[confirmed]] = states[confirmed, 0]
        going = ~confirmed & ~np.isnan(states[:, 0])
        pending, states, depths = pending[going], states[going], depths[going]
    return result


def _least_values(spots: Array, pieces: Array) -> Array:
    """At zero volatility: the best of e^(−R) − spot·e^(−Q), at a piece's end or where it turns."""
    cash, asset, best = np.ones(spots.size), spots, np.maximum(1 - spots, 0.0)
    for length, r, q in pieces[:, ::-1].transpose(1, 2, 0):
        with np.errstate(all="ignore"):
            turn = np.nan_to_num(np.log(q * asset / (r * cash)) / (q - r)).clip(0.0, length)
        best = np.maximum(best, cash * np.exp(-r * turn) - asset * np.exp(-q * turn))
        cash, asset = cash * np.exp(-r * length), asset * np.exp(-q * length)
        best = np.maximum(best, cash - asset)
    return best


def values(pieces: Array, sigmas: Array, *columns: Array) -> Array:
    """For columns of strikes, spots, expiries and whether each is a call; NaN on failure.

    They are on the second of the degrees, which is far within any quote's tick.
    """
    strikes, spots, expiries, calls = columns
    spots, strikes = np.where(calls, (strikes, spots), (spots, strikes))
    puts, states = np.column_stack([0 * spots, spots / strikes]), np.zeros((spots.size, 3))
    states[:, 0], depths = sigmas * np.sqrt(expiries), np.empty((*pieces.shape[:2], _DEGREES[1]))
    _search(boundary.rule_of(_DEGREES[1]), puts, pieces, states, depths, True, 0)
    return np.asarray(strikes * states[:, 2])


def volatilities(pieces: Array, europeans: Array, *columns: Array) -> Array:
    """For columns of values, strikes, spots, expiries and whether each is a call.

    Each has as many `pieces`, and the volatility at which a European has its value, if any does.
    NaN leaves a value to the search on chains, which also words the refusals.
    """
    values, strikes, spots, expiries, calls = columns
    spots, strikes = np.where(calls, (strikes, spots), (spots, strikes))
    puts, roots = np.column_stack([values / strikes, spots / strikes]), np.sqrt(expiries)
    least, scales = _least_values(puts[:, 1], pieces), np.maximum(puts[:, 1], 1.0)
    time_values = puts[:, 0] - least
    result = np.where(np.abs(time_values) <= NO_TIME_VALUE * scales * (least > 0), 0.0, np.nan)
    live, tols = np.isnan(result) & (time_values > 0), tolerance(time_values, scales)
    guesses = np.where(europeans > 0, europeans * roots, _USUAL_DEVIATION).clip(max=MAX_DEVIATION)
    result[live] = _deviations(puts[live], pieces[live], guesses[live], tols[live])
    return np.where(result <= MAX_VOLATILITY * roots, result / roots, np.nan)
