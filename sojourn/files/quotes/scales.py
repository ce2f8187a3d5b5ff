"""Units that a file leaves unsaid, but that its numbers show by what no market could quote."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import forwards
from sojourn.errors import InputError

Columns = dict[str, Array]
#: Strikes are in thousandths if their median is within this factor of 1,000 times the spot.
_THOUSANDTHS, _LEEWAY = 1000.0, 5.0
#: A spot this factor beyond all strikes is not among them.
_BEYOND = 1.25
#: An option is clearly in the money by this share of the spot, and near it within the second.
_IN_THE_MONEY, _NEAR = 0.05, 0.02
#: Prices are not in cash if the dearest would, at the money, mean a volatility below this: for
#: crypto symbols, and for any.
_LEAST_CRYPTO_VOLATILITY, _LEAST_VOLATILITY = 0.02, 1e-3
#: No smile falls or rises all the way by this factor, and most prices do.
_STEEPEST_SMILE = 3.5


def _smiles(columns: Columns, values: Array, among: Any) -> list[Array]:
    """Each expiry's positive values, in order of strike."""
    good = among & (values > 0) & np.isfinite(columns["strike"]) & np.isfinite(columns["expiry"])
    rows = np.flatnonzero(good)
    rows = rows[np.lexsort((columns["strike"][rows], columns["expiry"][rows]))]
    return np.split(values[rows], np.flatnonzero(np.diff(columns["expiry"][rows])) + 1)


def kinds_exchanged(columns: Columns) -> bool:
    """Whether the calls' prices mostly rise with the strike, and the puts' fall."""
    prices, steps = forwards.middles(columns), []
    for kind, sign in ((1, 1), (0, -1)):
        smiles = _smiles(columns, prices, columns["option"] == kind)
        steps += [sign * np.sign(np.diff(each)) for each in smiles]
    wrong = np.concatenate(steps)
    return bool(wrong.size > 2 and wrong.mean() > 0.5)


def check_not_prices(columns: Columns) -> None:
    values = columns["implied_vol"]
    smiles = [each for each in _smiles(columns, values, values > 0) if each.size > 2]
    steep = [
        abs(np.sign(np.diff(each)).sum()) == each.size - 1
        and each.max() > _STEEPEST_SMILE * each.min()
        for each in smiles
    ]
    if 2 * sum(steep) >= max(len(steep), 1):
        raise InputError(
            "is a matrix whose cells look like prices, and only one of volatilities can be read; "
            "list the prices under strike, expiry, option and price"
        )


def _parity_line(columns: Columns) -> tuple[float, float] | None:
    """Call − put at a strike of 0, and its fall for a unit of strike, at the fullest expiry."""
    pairs = max(forwards.pairs(columns), key=lambda each: each.strikes.size, default=None)
    if pairs is None or pairs.strikes.size < 2:
        return None
    fall = -float(np.median(np.diff(pairs.gaps) / np.diff(pairs.strikes)))
    return (float(np.median(pairs.gaps + fall * pairs.strikes)), fall) if fall > 0 else None


def in_thousandths(columns: Columns, level: float | None, crypto: bool) -> bool:
    """`level` is the spot or a forward, if one is stated."""
    strikes = columns["strike"][columns["strike"] > 0]
    if crypto or not strikes.size or (strikes % 1).any():
        return False
    if level is None:
        # Prices in coin have a line that begins at 1.
        if (line := _parity_line(columns)) is None or line[0] < _BEYOND:
            return False
        level = line[0]
    return bool(1 / _LEEWAY < np.median(strikes) / level / _THOUSANDTHS < _LEEWAY)


def in_coin(columns: Columns, level: float | None, crypto: bool) -> bool:
    """Whether the prices are in units of the underlying."""
    prices, strikes, calls = forwards.middles(columns), columns["strike"], columns["option"] == 1
    good = (prices > 0) & (strikes > 0) & (columns["expiry"] > 0)
    if level is None and (line := _parity_line(columns)):
        level = line[0] / line[1]
    if level is None or level <= 0 or not good.any() or (prices[good & calls] > _BEYOND).any():
        return False
    intrinsic = np.where(calls, 1, -1) * (level - strikes)
    if (deep := good & (intrinsic > _IN_THE_MONEY * level)).any():
        share = float(np.median(prices[deep] / intrinsic[deep]))
        if share < 0.5 < share * level:
            return True
    dearest = (prices[good] / np.sqrt(columns["expiry"][good] / (2 * math.pi))).max() / level
    near = (np.abs(intrinsic[good]) < _NEAR * level).any()
    return bool(dearest < (_LEAST_CRYPTO_VOLATILITY if crypto else _LEAST_VOLATILITY * near))


def share_of_spot(columns: Columns, level: float | None) -> float | None:
    """1 or 100, if the strikes lie around that and the spot is not among them."""
    strikes = columns["strike"][columns["strike"] > 0]
    if level is None or not strikes.size:
        return None
    low, high = strikes.min(), strikes.max()
    if low / _BEYOND <= level <= high * _BEYOND:
        return None
    return next((whole for whole in (1.0, 100.0) if low < whole < high), None)
