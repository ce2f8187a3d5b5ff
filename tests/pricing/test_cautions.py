"""Each part of a market changes the price, or is refused, or draws a warning."""

import warnings

import pytest

import sojourn as sj
from sojourn.validation import closed_form, finite_difference, jump_count_sum, monte_carlo

CALL, BOND = sj.European(sj.Call(100), 1.0), sj.ZeroCouponBond(1.0)
RATES = sj.Vasicek(0.02, 0.3, 0.02, 0.01)
STATES, GENERATOR = [100, 110], [[-1, 1], [1, -1]]
TRADES = {
    "diffusion": (CALL, sj.BlackScholes(0.2)),
    "jumps": (CALL, sj.Kou(0.2, 1, 0.3, 20, 10)),
    "forward": (CALL, sj.SABR(2.0, 0.5, 0.3, -0.3)),
    "chain": (CALL, sj.MarkovChain(STATES, GENERATOR)),
    "chain with rates": (CALL, sj.MarkovChain(STATES, GENERATOR, [0.01, 0.02])),
    "short rate": (BOND, RATES),
    "credit": (BOND, sj.Defaultable(RATES, 0.01)),
}
ROUTES = {
    "price": lambda *trade: sj.price(*trade, tol=0.01).value,
    "price_many": lambda *trade: getattr(sj.price_many([trade], tol=0.01)[0], "value", None),
    "closed form": closed_form,
    "jump count": jump_count_sum,
    "simulation": lambda *trade: monte_carlo(*trade, paths=200).value,
    "differences": lambda *trade: finite_difference(*trade, states=24).value,
}
CHANGES = [
    {"rate": 0.05},
    {"rate": sj.Curve([1, 5], [0.06, 0.08])},
    {"dividend_yield": 0.05},
    {"dividend_yield": sj.Curve([1], [0.05])},
    {"dividends": [(0.5, 3.0)]},
]


def outcome(route, *trade):
    """The value, or None if the trade is refused or draws a warning."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            value = route(*trade)
        except (sj.InputError, sj.UnsupportedError):
            return None
    return None if heard else value


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("trade", TRADES)
def test_no_part_of_a_market_is_ignored(trade, route):
    plain = outcome(ROUTES[route], *TRADES[trade], sj.Market(100))
    assert plain is not None or route not in ("price", "price_many", "simulation")
    for change in CHANGES if plain is not None else ():
        changed = outcome(ROUTES[route], *TRADES[trade], sj.Market(100, **change))
        assert changed is None or abs(changed - plain) > 1e-3, change


def test_a_curve_under_a_short_rate_is_refused():
    with pytest.raises(sj.UnsupportedError, match="Vasicek has its own rates"):
        sj.price(BOND, RATES, sj.Market(1, sj.Curve([1, 5], [0.06, 0.08])))
    with pytest.warns(UserWarning, match="does not use the market's spot"):
        sj.price(BOND, RATES, sj.Market(0.05))
    with pytest.raises(sj.InputError, match=r"^drift"):
        sj.chains.Chain.from_model(RATES, [0.0, 0.02, 0.04], drift=0.01)


def test_steps_that_are_not_needed_draw_a_warning():
    with pytest.warns(UserWarning, match="steps has no effect"):
        monte_carlo(CALL, sj.BlackScholes(0.2), sj.Market(100), paths=100, steps=10)


@pytest.mark.parametrize("route", [sj.price, sj.greeks, closed_form, finite_difference])
def test_a_breached_barrier_warns_at_the_callers_line(route):
    with pytest.warns(UserWarning, match="breached the lower barrier, 90.*knocked out") as heard:
        route(sj.Barrier(sj.Call(80), 1, lower=90), sj.BlackScholes(0.2), sj.Market(85))
    assert [each.filename for each in heard] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("spot", "monitoring"), [([85, 95], None), (85, 4)])
def test_a_ladder_or_a_later_check_is_no_breach(spot, monitoring):
    option = sj.Barrier(sj.Call(80), 1, lower=90, monitoring=monitoring)
    assert sj.price(option, sj.BlackScholes(0.2), sj.Market(spot)).states > 0
