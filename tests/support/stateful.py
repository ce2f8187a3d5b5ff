"""Seeded random contracts with state, and their values under Black-Scholes by quadrature.

Values are held at the points of one composite Gauss rule in the log price, which is cut at every
level. Nothing here is shared with the chains.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import sojourn as sj
from tests.support import fitted, occupation
from tests.support.cases import SPOT, log_uniform
from tests.support.quadrature import (
    _density,
    _exercised,
    _expectation,
    _log_discount,
    _rule,
    _times,
)


class _Paths:
    def __init__(self, model, market, times, levels, fineness=1.0):
        self.sigma, self.market, self.times = model.sigma, market, sorted({0.0, *times})
        reach = (8 + self.sigma * max(times) ** 0.5) * self.sigma * max(times) ** 0.5
        self.start, drift = math.log(market.spot), abs(self.growth(max(times)))
        width = 2 * self.sigma * np.diff(self.times).min() ** 0.5 / fineness
        cuts = {math.log(level) for level in levels if level and level < math.inf}
        self.x, self.weights = _rule(
            self.start - reach - drift, self.start + reach + drift, cuts, width
        )
        self.prices, self.kept = np.exp(self.x), {}

    def growth(self, time):
        return _log_discount(self.market.dividend_yield, time) - _log_discount(
            self.market.rate, time
        )

    def discount(self, start, end):
        return math.exp(
            _log_discount(self.market.rate, end) - _log_discount(self.market.rate, start)
        )

    def back(self, values, start, end, lower=None, upper=None):
        """From today the one row is the spot's. A bridge may touch either barrier on the way."""
        spread, x = self.sigma * math.sqrt(end - start), self.x if start else np.array([self.start])
        mean = self.growth(end) - self.growth(start) - spread**2 / 2
        if (key := (round(mean, 13), round(spread, 13), x.size, lower, upper)) not in self.kept:
            moves = _density(x, self.x, mean, spread).tocoo()
            if lower or upper:
                low, high = math.log(lower or 1e-30), math.log(upper or 1e30)
                a, b, width = x[moves.row] - low, self.x[moves.col] - low, high - low
                inside = (a > 0) & (a < width) & (b > 0) & (b < width)
                a, b, stays = a[inside], b[inside], 0.0
                for n in width * np.arange(-8, 9) if lower and upper else (0.0, -width):
                    stays += np.exp(-2 * n * (n + b - a) / spread**2)
                    stays -= np.exp(-2 * (a + n) * (b + n) / spread**2)
                moves.data[inside] *= stays
                moves.data[~inside] = 0.0
            self.kept = {key: moves.tocsr()}
        return self.discount(start, end) * (self.kept[key] @ (values.T * self.weights).T)

    def periods(self):
        return reversed(list(pairwise(self.times)))


def _rounded(times):
    return [round(time, 12) for time in times]


def autocallable(note, model, market):
    """Values are by price, by the number of coupons missed, and by whether it has knocked in."""
    when, dates = note.protection_monitoring, _rounded(note.dates)
    checks = dates[-1:] if when == "expiry" else _rounded(_times(when or (), note.expiry))
    barrier = note.trigger if note.coupon_barrier is None else note.coupon_barrier
    trigger, barrier, coupon = (
        np.broadcast_to(x, len(dates)) for x in (note.trigger, barrier, note.coupon)
    )
    levels = np.array([*trigger, *barrier, note.strike, note.protection or 0]) * note.reference
    paths = _Paths(model, market, [*dates, *checks], levels)
    x, watched = paths.prices / note.reference, levels[-1] if when is None else None
    values = np.zeros((x.size, len(dates) + 1, 2))
    values[..., 0], values[..., 1] = 1 + note.bonus, np.minimum(x / note.strike, 1)[:, None]
    for start, end in paths.periods():
        if end in dates:
            k = dates.index(end)
            owed = [coupon[k - n : k].sum() + note.missed * (n == k) for n in range(k + 1)]
            due = coupon[k] + note.memory * np.array(owed)[:, None]
            paid, called = (x >= barrier[k])[:, None, None], (x >= trigger[k])[:, None, None]
            later = np.where(paid, values[:, :1], values[:, 1 : k + 2])
            values = paid * due + np.where(called, 1.0, later)
        if end in checks and note.protection:
            values[x <= note.protection, :, 0] = values[x <= note.protection, :, 1]
        knocked = paths.back(values[..., 1], start, end)
        relief = paths.back(values[..., 0] - values[..., 1], start, end, watched or None)
        values = np.stack([knocked + relief, knocked], axis=2)
    return note.notional * values[0, 0, int(note.knocked_in)]


def _level(level, time):
    if not isinstance(level, sj.Steps):
        return level
    return level.values[min(np.searchsorted(level.times, time - 1e-11), len(level.times) - 1)]


def barrier(option, model, market):
    """With a window or steps, and any rebate paid at expiry. Rates are flat if it is continuous."""
    first, last = option.window or (0, option.expiry)
    sides, dated = (option.lower, option.upper), option.monitoring is not None
    times = [t for side in sides for t in getattr(side, "times", ())[:-1]] + [first, last]
    times = _times(option.monitoring, option.expiry) if dated else times
    times = [time for time in times if first - 1e-11 <= time <= last + 1e-11]
    levels = [x for side in sides for x in getattr(side, "values", [side])]
    paths = _Paths(
        model, market, [*times, option.expiry], [*levels, getattr(option.payoff, "strike", 0)]
    )
    values = plain = option.payoff(paths.prices) - option.rebate
    for start, end in paths.periods():
        lower, upper = (_level(side, end) for side in sides)
        if dated and end in times:
            values = values * ((paths.prices > (lower or 0)) & (paths.prices < (upper or math.inf)))
        watched = not dated and first <= start and end <= last
        values = paths.back(values, start, end, *[lower, upper] * watched)
    if option.knock == "in":
        values = paths.back(plain, 0.0, option.expiry) - values
    return values[0] + option.rebate * paths.discount(0.0, option.expiry)


def swing(option, model, market):
    """Each right adds to the others what a Bermudan adds to holding on."""
    paths = _Paths(model, market, _times(option.dates, option.expiry), [])
    payoff, span, held = option.payoff, paths.x[[0, -1]], [np.zeros_like] * (option.rights + 1)
    for start, end in paths.periods():
        spread, earlier = model.sigma * math.sqrt(end - start), held[:1]
        mean = paths.growth(end) - paths.growth(start) - spread**2 / 2
        for fewer, more in pairwise(held):
            gain, cuts = _exercised(
                lambda p, a=more, b=fewer: a(p) - b(p), payoff, [payoff.strike], *span, spread
            )
            points, weights = _rule(*span, np.log(cuts), 2 * spread)
            masses = weights * (gain(np.exp(points)) + fewer(np.exp(points)))
            earlier.append(
                _expectation(points, paths.discount(start, end) * masses, mean, spread, {})
            )
        held = earlier
    return held[-1](np.array([market.spot]))[0]


def _black(way, strike, spots, model, market, time):
    spread, drift = model.sigma * math.sqrt(time), market.rate - market.dividend_yield
    forward = spots * math.exp(drift * time)
    d = np.log(forward / strike) / spread + spread / 2
    return (
        way
        * math.exp(-market.rate * time)
        * (forward * ndtr(way * d) - strike * ndtr(way * (d - spread)))
    )


def compound(option, model, market):
    inner, left = option.underlying.payoff, option.underlying.expiry - option.expiry

    def worth(spots):
        return _black(
            1 if isinstance(inner, sj.Call) else -1, inner.strike, spots, model, market, left
        )

    def gap(x):
        return worth(math.exp(x)) - option.payoff.strike

    cuts = [math.exp(brentq(gap, -30, 30, xtol=1e-14))] if gap(-30) * gap(30) < 0 else []
    paths = _Paths(model, market, [option.expiry], cuts, 2 + 2 * math.sqrt(option.expiry / left))
    return paths.back(option.payoff(worth(paths.prices)), 0.0, option.expiry)[0]


def chooser(option, model, market):
    """A call, and by parity a put that expires at the choice. Any model will do."""
    left = option.expiry - option.choice
    strike = option.strike * math.exp((market.dividend_yield - market.rate) * left)
    parts = (
        sj.European(sj.Call(option.strike), option.expiry),
        sj.European(sj.Put(strike), option.choice),
    )
    call, put = (sj.price(part, model, market, tol=1e-7).value for part in parts)
    return call + math.exp(-market.dividend_yield * left) * put


def range_accrual(note, model, market):
    if note.fixings is None:
        roots, weights = _rule(0, 1, 0.5 ** np.arange(1, 14), 0.1)
        times, weights = note.expiry * roots**2, 2 * roots * weights
    else:
        times = np.array(_times(note.fixings, note.expiry))
        weights = np.full(times.size, 1 / times.size)
    drift = market.rate - market.dividend_yield - model.sigma**2 / 2
    low, high = (
        ndtr((math.log(level / market.spot) - drift * times) / (model.sigma * times**0.5))
        for level in (note.lower or 1e-300, note.upper or 1e300)
    )
    return note.amount * math.exp(-market.rate * note.expiry) * weights @ (high - low)


def target(note, model, market):
    """By nested quadrature, so for up to three dates."""
    way, drift = 1 if note.option == "call" else -1, market.rate - market.dividend_yield
    unit, shares = _rule(0, 1, [], 1 / 5)

    def worth(spots, won, start, dates):
        spread = model.sigma * math.sqrt(dates[0] - start)
        centre = np.log(spots) + drift * (dates[0] - start) - spread**2 / 2
        levels = np.log((note.strike + way * np.outer(note.target - won, [0, 1])).clip(1e-9))
        cuts = np.sort((levels - centre[:, None]) / spread).clip(-8, 9)
        cuts = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-8, 9))
        z = (cuts[:, :-1, None] + np.diff(cuts)[..., None] * unit).reshape(spots.size, -1)
        weights = (np.diff(cuts)[..., None] * shares).reshape(z.shape) * np.exp(-z * z / 2)
        prices, left = np.exp(centre[:, None] + spread * z), (note.target - won)[:, None]
        gains = (way * (prices - note.strike)).clip(0)
        last = {"full": gains, "capped": left, "none": 0}[note.final]
        cash = np.where(alive := gains < left, gains, last)
        cash = cash - note.leverage * (way * (note.strike - prices)).clip(0)
        if dates[1:]:
            cash[alive] += worth(prices[alive], (won[:, None] + gains)[alive], dates[0], dates[1:])
        return (
            math.exp(-market.rate * (dates[0] - start))
            * (weights * cash).sum(axis=1)
            / math.sqrt(2 * math.pi)
        )

    return worth(np.array([market.spot]), np.array([float(note.accrued)]), 0.0, note.dates)[0]


def _near(rng, deviation, low=-1.0, high=1.0):
    return SPOT * math.exp(rng.uniform(low, high) * deviation)


def _payoff(rng, deviation):
    if rng.random() < 0.15:
        return sj.DigitalCall(_near(rng, deviation), 10)
    return (sj.Call, sj.Put)[rng.integers(2)](_near(rng, deviation))


def _dates(rng, expiry, count):
    """Even, but for a first that may be soon."""
    first = rng.choice([1.0, rng.uniform(0.03, 1)])
    return (expiry * (first + np.arange(count)) / (first + count - 1)).tolist()


def _draw_autocallable(rng, expiry, deviation):
    count, memory = rng.choice([1, 3, 4, 8, 12]).item(), bool(rng.integers(2))
    trigger = math.exp(rng.uniform(-0.1, 0.3) * deviation)
    if rng.random() < 0.3:
        trigger = trigger * np.exp(-0.15 * deviation * (np.arange(count) // 3))
    when = ("expiry", None, 4 * count, 100)[rng.integers(4)]
    return sj.Autocallable(
        _dates(rng, expiry, count) if when in ("expiry", None) else _times(count, expiry),
        *(trigger, rng.uniform(0.02, 0.12) * expiry / count, _near(rng, deviation, -0.3, 0.3)),
        coupon_barrier=rng.choice([None, math.exp(-rng.uniform(0.3, 1) * deviation)]),
        memory=memory,
        protection=math.exp(-rng.uniform(0.6, 1.8) * deviation),
        protection_monitoring=8 * count if when == 100 else when,
        strike=rng.choice([1.0, math.exp(-0.4 * deviation)]),
        bonus=rng.choice([0.0, 0.05]),
        notional=100,
        knocked_in=bool(rng.random() < 0.1),
        missed=rng.choice([0.0, 0.04]) * memory,
    )


def _draw_barrier(rng, expiry, deviation):
    count, sides = rng.choice([1, 1, 2, 3, 5]).item(), rng.choice(3, p=[0.4, 0.4, 0.2])
    shares = np.sort(rng.choice(np.arange(1, 24), count + 2, replace=False)) / 24 * expiry
    window = (
        None
        if count > 1 and rng.random() < 0.7
        else (shares[0] * (rng.random() < 0.7), rng.choice([shares[-1], expiry]))
    )
    lower, upper = (
        sj.Steps(shares[1:-1], SPOT * np.exp(way * deviation * rng.uniform(0.1, 1.5, count)))
        for way in (-1, 1)
    )
    return sj.Barrier(
        *(
            _payoff(rng, deviation),
            expiry,
            lower if sides != 0 else None,
            upper if sides != 1 else None,
        ),
        knock=rng.choice(["out", "in"]).item(),
        rebate=rng.choice([0.0, 2.0]),
        rebate_at="expiry",
        monitoring=(None, None, 24, 48)[rng.integers(4)],
        window=window,
    )


def _one_side(rng, deviation):
    """The spot is beyond a quarter of these."""
    side, way = (("lower", -1), ("upper", 1))[rng.integers(2)]
    return {side: _near(rng, way * deviation, -0.3, 0.9)}


def _draw_parisian(rng, expiry, deviation, cumulative=False):
    delay, side = expiry * log_uniform(rng, 0.01, 0.9), _one_side(rng, deviation)
    running = cumulative or not side.get("lower", 0) < SPOT < side.get("upper", math.inf)
    return sj.Parisian(
        *(_payoff(rng, deviation), expiry, delay),
        **side,
        knock=rng.choice(["out", "in"]).item(),
        cumulative=cumulative,
        elapsed=running * rng.choice([0, rng.uniform(0, 0.95) * delay]),
    )


def _draw_compound(rng, expiry, deviation):
    inner = sj.European((sj.Call, sj.Put)[rng.integers(2)](_near(rng, deviation)), expiry)
    outer = (sj.Call, sj.Put, sj.DigitalCall)[rng.choice(3, p=[0.5, 0.4, 0.1])]
    return sj.Compound(
        outer(SPOT * deviation * rng.uniform(0.05, 0.7)), expiry * rng.uniform(0.05, 0.97), inner
    )


def _draw_target(rng, expiry, deviation, most=3):
    target = SPOT * deviation * rng.uniform(0.3, 2)
    return sj.TargetRedemption(
        *(_near(rng, deviation, -0.5, 0.5), _dates(rng, expiry, rng.integers(2, most + 1)), target),
        option=rng.choice(["call", "put"]).item(),
        leverage=rng.choice([0.0, 1.0, 2.0]),
        final=rng.choice(["full", "capped", "none"]).item(),
        accrued=rng.choice([0, rng.uniform(0, 0.9) * target]),
    )


#: Each draws a contract from a generator, an expiry and a deviation; and has its exact value.
KINDS = {
    "autocallable": (_draw_autocallable, autocallable),
    "window": (_draw_barrier, barrier),
    "parisian": (_draw_parisian, occupation.parisian),
    "cumulative": (lambda *terms: _draw_parisian(*terms, True), occupation.parisian),
    "step": (
        lambda rng, expiry, deviation: sj.StepOption(
            _payoff(rng, deviation),
            expiry,
            log_uniform(rng, 0.5, 300) / expiry,
            **_one_side(rng, deviation),
        ),
        occupation.step,
    ),
    "range": (
        lambda rng, expiry, deviation: sj.RangeAccrual(
            *(expiry, (None, 4, 12, 52)[rng.integers(4)]),
            *(_near(rng, deviation, -1, 0.1), _near(rng, deviation, 0.2, 1), 100),
        ),
        range_accrual,
    ),
    "compound": (_draw_compound, compound),
    "chooser": (
        lambda rng, expiry, deviation: sj.Chooser(
            _near(rng, deviation), expiry * rng.uniform(0.02, 0.98), expiry
        ),
        chooser,
    ),
    "swing": (
        lambda rng, expiry, deviation: sj.Swing(
            (sj.Call, sj.Put)[rng.integers(2)](_near(rng, deviation)),
            *(expiry, rng.integers(2, 7).item(), rng.integers(1, 4).item()),
        ),
        swing,
    ),
    "target": (_draw_target, target),
}


def exact_trade(kind, seed):
    """A trade that `KINDS[kind]` prices, and a tolerance."""
    rng = np.random.default_rng([50, seed])
    sigma, expiry = log_uniform(rng, 0.06, 0.6), log_uniform(rng, 0.05, 5.0)
    market = sj.Market(SPOT, rng.uniform(-0.01, 0.08), rng.uniform(0.0, 0.05))
    contract = KINDS[kind][0](rng, expiry, min(sigma * math.sqrt(expiry), 0.6))
    return contract, sj.BlackScholes(sigma), market, log_uniform(rng, 3e-5, 1e-2)


def _kou(rng):
    return sj.Kou(
        rng.uniform(0.1, 0.25),
        log_uniform(rng, 0.3, 4),
        0.3,
        rng.uniform(12, 30),
        rng.uniform(6, 15),
    )


MODELS = {"black-scholes": lambda rng: sj.BlackScholes(rng.uniform(0.1, 0.4)), "kou": _kou}
MODELS |= {name: fitted.MODELS[name] for name in ("vg", "local-vol", "heston")}


def trade(kind, model, seed):
    """Under one of `MODELS`, perhaps with a curve, dividends of both kinds and a later payment."""
    rng = np.random.default_rng([51, seed])
    expiry = rng.choice([0.25, 0.5, 1.0, 2.0]).item()
    contract, market = KINDS[kind][0](rng, expiry, 0.2 * expiry**0.5), fitted.market(rng, expiry)
    if rng.random() < 0.2:
        market = replace(market, proportional_dividends=[(rng.uniform(0, expiry), 0.02)])
    if rng.random() < 0.2 and "payment" in vars(contract):
        contract = replace(contract, payment=expiry + 0.1)
    return contract, MODELS[model](rng), market, rng.choice([1e-2, 1e-3]).item()
