"""American quotes without their early exercise, so that parity and a European fit apply to them.

A quote's premium is the American less the European under Black-Scholes, at the volatility that
reprices the option of its strike that is out of the money, and at its expiry's zero rate and yield.
Those rates are not known beforehand, since the premium bends the parity that would give them. So
they are fitted, to make call − put a line once the premiums are taken off.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import american, black, forwards, parity
from sojourn.market import Market, accrued

#: The rates are fitted to at most so many strikes of an expiry, and about so many in all, spread
#: over those within the last figure's share of the spot.
_MOST_STRIKES, _MOST_PAIRS, _REACH = 11, 200, 0.25
#: A search that began at a rate of 0 or less would see no premium, and stay there.
_LEAST_START = 0.03
#: A middle is good to this share of its half spread, and at best to the second share of the spot.
_SPREAD_SHARE, _LEAST_NOISE = 0.3, 3e-5
#: The step of a difference in a rate, the largest rate, and the most steps of the search.
_BUMP, _LARGEST_RATE, _MOST_STEPS = 1e-4, 5.0, 25
#: The search ends when a step gains less than this share of the cost.
_SETTLED = 1e-3


class _Options(NamedTuple):
    values: Array
    strikes: Array
    expiries: Array
    calls: Array
    #: For each, the position of the option whose volatility it takes.
    leaders: Any


def _premiums(options: _Options, spot: float, rates: Array, yields: Array) -> Array:
    """NaN where no volatility gives the leader's value."""
    values, strikes, expiries, calls, leaders = options
    assets, cash = spot * np.exp(-yields * expiries), strikes * np.exp(-rates * expiries)
    intrinsic = np.maximum(np.where(calls, assets - cash, cash - assets), 0.0)
    # A call is the put with its two rates exchanged.
    r, q = np.where(calls, (yields, rates), (rates, yields)) * expiries
    early, pieces = (r > 0) | ((r == 0) & (q < 0)), np.stack([np.ones(r.size), r, q], 1)[:, None]
    terms = strikes, np.full(r.size, spot), expiries, calls
    leads, roots = leaders == np.arange(r.size), np.sqrt(expiries)
    sigmas, time_values = np.full(r.size, np.nan), values - intrinsic
    own = leads & (time_values > 0) & (time_values < np.minimum(assets, cash))
    sigmas[own] = black.deviation(time_values[own], assets[own], cash[own]) / roots[own]
    if (own := own & early).any():
        chosen = (each[own] for each in (values, *terms))
        sigmas[own] = american.volatilities(pieces[own], sigmas[own], *chosen)
    sigmas = np.where(sigmas[leaders] > 0, sigmas[leaders], np.nan)
    worth = values.copy()
    if (own := early & ~leads & (sigmas > 0)).any():
        worth[own] = american.values(pieces[own], sigmas[own], *(each[own] for each in terms))
    europeans = intrinsic + black.time_value(sigmas * roots, assets, cash)
    return np.where(early, np.maximum(worth - europeans, 0.0), 0.0)


def _options(columns: dict[str, Array], rows: Any, spot: float) -> _Options:
    strikes, expiries, calls = (columns[name][rows] for name in ("strike", "expiry", "option"))
    places = list(zip(expiries.tolist(), strikes.tolist(), strict=True))
    outside = np.flatnonzero((calls == 1) == (strikes >= spot)).tolist()
    leading = {places[k]: k for k in outside}
    leaders = np.array([leading.get(place, k) for k, place in enumerate(places)], int)
    leaders[outside] = outside
    return _Options(forwards.middles(columns)[rows], strikes, expiries, calls == 1, leaders)


def _sample(columns: dict[str, Array], spot: float) -> tuple[Any, Array]:
    """The rows of some calls, followed by those of their puts; and the noise in call − put."""
    pairs, rows, noise = forwards.pairs(columns), [], []
    quoted = np.flatnonzero(forwards.middles(columns) > 0)[::-1]
    keys = zip(*(columns[n][quoted].tolist() for n in ("expiry", "strike", "option")), strict=True)
    places = dict(zip(keys, quoted.tolist(), strict=True))
    most = int(np.clip(_MOST_PAIRS // max(len(pairs), 1), 3, _MOST_STRIKES))
    for each in pairs:
        distances = np.abs(each.strikes / spot - 1)
        near = np.flatnonzero(distances <= max(_REACH, np.sort(distances)[:3][-1]))
        for k in near[np.unique(np.linspace(0, near.size - 1, most).round().astype(int))]:
            rows.append([places[each.expiry, float(each.strikes[k]), kind] for kind in (1, 0)])
            noise.append(np.hypot(_SPREAD_SHARE * each.spreads[k], _LEAST_NOISE * spot))
    return np.array(rows, int).T.ravel(), np.array(noise)


def _fitted_rates(
    columns: dict[str, Array], start: Market, free: tuple[bool, bool], times: Array
) -> tuple[Array, Array]:
    """The zero rate and yield at these `times`. Those that are not `free` are the start's."""
    from scipy.optimize import least_squares

    spot, curves = float(start.spot), (start.rate, start.dividend_yield)
    known = np.array([[accrued(curve, t) / t for t in times.tolist()] for curve in curves])
    rows, noise = _sample(columns, spot)
    if not (any(free) and rows.size):
        return known[0], known[1]
    options, count = _options(columns, rows, spot), noise.size
    own, places = np.unique(options.expiries, return_inverse=True)
    first, size = known[:, np.searchsorted(times, own)], own.size
    if free[0]:  # The forwards stay as they are.
        first = first + np.outer([1, free[1]], max(np.median(first[0]), _LEAST_START) - first[0])
    # As in parity, an expiry's rate leans on the others'.
    leaning = (np.eye(size, 2 * size) - np.repeat([1 / size, 0], size)) / parity.RATE_SPREAD
    leaning, moving = leaning * free[0], np.repeat(free, size)

    def rates(x: Array) -> Array:
        whole = first.flatten()
        whole[moving] = x
        return whole.reshape(2, size)

    def gaps(both: Array) -> Array:
        r, q = both[:, places]
        europeans = options.values - np.nan_to_num(_premiums(options, spot, r, q))
        lines = spot * np.exp(-q * options.expiries) - options.strikes * np.exp(
            -r * options.expiries
        )
        return (europeans[:count] - europeans[count:] - lines[:count]) / noise

    def jacobian(x: Array) -> Array:
        """An expiry's rates move only its own quotes, so one difference serves all expiries."""
        matrix, base = np.zeros((count, 2 * size)), gaps(both := rates(x))
        for k in np.flatnonzero(free).tolist():
            moved = gaps(both + _BUMP * np.eye(2)[k][:, None])
            matrix[np.arange(count), k * size + places[:count]] = (moved - base) / _BUMP
        return np.vstack([matrix, leaning])[:, moving]

    solution = least_squares(
        lambda x: np.append(gaps(rates(x)), leaning @ rates(x).ravel()),
        first.ravel()[moving].clip(-_LARGEST_RATE, _LARGEST_RATE),
        jacobian,
        bounds=(-2 * _LARGEST_RATE, 2 * _LARGEST_RATE),
        loss="soft_l1",
        x_scale="jac",
        ftol=_SETTLED,
        max_nfev=_MOST_STEPS,
    )
    fitted = [np.interp(times, own, each) for each in rates(solution.x)]
    return (fitted[0] if free[0] else known[0]), (fitted[1] if free[1] else known[1])


def removed(
    columns: dict[str, Array], early: Any, start: Market, free: tuple[bool, bool]
) -> tuple[dict[str, Array], Any]:
    """The columns with European prices, and the rows whose premium cannot be told.

    `early` says which rows are American. `start` is the market that they would give as Europeans,
    and `free` whether its rate and its yield were implied.
    """
    spot, middles = float(start.spot), forwards.middles(columns)
    sound = (middles > 0) & (columns["expiry"] > 0) & (columns["strike"] > 0)
    rows = np.flatnonzero(early & sound & np.isfinite(columns["option"]))
    if not rows.size:
        return columns, rows
    times, places = np.unique(columns["expiry"][rows], return_inverse=True)
    rates, yields = _fitted_rates(
        {n: each[rows] for n, each in columns.items()}, start, free, times
    )
    premiums = _premiums(_options(columns, rows, spot), spot, rates[places], yields[places])
    shares = np.ones(middles.size)
    shares[rows] = 1 - premiums / middles[rows]
    prices = {name: columns[name] * shares for name in forwards.quoted(columns)}
    return columns | prices, rows[np.isnan(premiums)]
