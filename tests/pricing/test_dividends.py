"""Proportional dividends, on the routes for statistics and transforms."""

import dataclasses

import numpy as np
import pytest

import sojourn as sj
from tests.support.checks import MODEL, assert_agree, derivatives

HESTON = sj.Heston(0.03, 2, 0.05, 0.5, -0.72)
GAMMA = sj.VarianceGamma(0.2, 0.2, -0.14)
SHARES = (0.0, 0.02), (0.4, 0.05)
MARKET = sj.Market(100, 0.04, 0.01, proportional_dividends=SHARES)
BOTH = dataclasses.replace(MARKET, dividends=((0.4, 1.0), (0.7, 2.0)))


def as_yield(*pairs):
    """Each dividend as a yield over a short time before it, in which no contract has a date."""
    times, paid = [], [0.0]
    for time, share in pairs:
        times += [time - 0.01, time]
        paid += [paid[-1], paid[-1] - np.log1p(-share)]
    times, paid = np.array([*times, 2.0]), np.array([*paid[1:], paid[-1]])
    return sj.Market(100, 0.04, sj.Curve(times, 0.01 + paid / times))


@pytest.mark.parametrize(
    "contract",
    [
        sj.European(sj.Call(95), 1),
        sj.Asian(sj.Call(95), 1, 4),
        sj.VarianceSwap(0.04, 1, 4),
        sj.Cliquet(1, 4, -0.05, 0.05),
        sj.Lookback("call", 1, monitoring=4),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_between_dates_it_is_a_yield_and_takes_the_same_route(contract):
    model = HESTON if isinstance(contract, sj.European | sj.Asian) else GAMMA
    pairs = (0.25, 0.03), (0.6, 0.05)
    result = sj.price(contract, model, dataclasses.replace(MARKET, proportional_dividends=pairs))
    smooth = sj.price(contract, model, as_yield(*pairs))
    assert_agree(result, smooth)
    assert result.route == smooth.route


@pytest.mark.parametrize(
    ("contract", "model", "market"),
    [
        (sj.Asian(sj.Call(95), 1), MODEL, MARKET),
        (sj.Asian(sj.Call(95), 1, 4, include_spot=True), MODEL, MARKET),
        (sj.Lookback("put", 1, monitoring=4), MODEL, MARKET),
        (sj.Lookback("put", 1, monitoring=4), GAMMA, MARKET),
        (sj.Barrier(sj.Put(100), 1, upper=115, monitoring=4), GAMMA, BOTH),
    ],
)
def test_transforms_agree_with_chains(contract, model, market):
    first = sj.price(contract, model, market, method="fourier")
    second = sj.price(contract, model, market, method="chain", tol=5e-3)
    assert_agree(first, second)
    assert (first.delta, first.gamma) == pytest.approx((second.delta, second.gamma), abs=3e-4)


@pytest.mark.parametrize("monitoring", [None, 4])
def test_a_lookbacks_greeks_with_a_fraction_today_and_cash_later(monitoring):
    market = dataclasses.replace(BOTH, proportional_dividends=[(0.0, 0.1)], dividends=[(0.4, 10)])
    option = sj.Lookback("put", 1, monitoring=monitoring)

    def price(spot):
        return sj.price(option, MODEL, dataclasses.replace(market, spot=spot), tol=1e-4)

    result = price(100)
    delta, gamma = derivatives(lambda spot: price(spot).value, 100.0, 2.0)
    assert (result.delta, result.gamma) == pytest.approx((delta, gamma), abs=3e-5)
