import copy
import pickle

import numpy as np
import pytest

import sojourn as sj
from sojourn._display import html_table
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL

CALL = sj.European(sj.Call(100), 1.0)


def test_a_result_serves_as_its_value():
    result = sj.price(CALL, MODEL, MARKET)
    assert float(result) == result.value
    assert f"{result:9.4f}|{result}" == f"{result.value:9.4f}|{result!s}"
    several = sj.price(sj.European(sj.Call([90, 100]), 0), MODEL, MARKET)
    assert f"{several:.2f}" == "[10.00, 0.00]"
    with pytest.raises(TypeError, match=r"holds 2; use its \.value"):
        float(several)


def test_text_in_a_table_stays_text():
    table = html_table([["<i>"], ["a & b"]], "<script>")
    assert all(each in table for each in ("&lt;i&gt;", "a &amp; b", "&lt;script&gt;"))


def test_a_result_as_a_table():
    result = sj.price(CALL, MODEL, MARKET)
    assert f"<td>value</td><td>{result}</td>" in result._repr_html_()
    ladder = sj.price(CALL, MODEL, sj.Market(np.linspace(50, 150, 1000)))._repr_html_()
    assert ladder.count("<tr>") == 22
    assert "<td>999</td>" in ladder


def test_a_plot_prices_around_the_spot():
    option = sj.Barrier(sj.Call([95, 105]), 1.0, 90)
    figure = sj.price(option, MODEL, MARKET).plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["value", "delta", "gamma", "theta"]
    spots, values = figure.axes[0].lines[1].get_data()
    market = sj.Market(spots, MARKET.rate, MARKET.dividend_yield)
    exact = closed_form(sj.Barrier(sj.Call(105), 1.0, 90), MODEL, market)
    assert spots[0] < 90 < 120 < spots[-1]
    assert values == pytest.approx(exact, abs=2e-3)


def test_a_ladder_draws_its_own_numbers():
    result = sj.price(CALL, MODEL, sj.Market([110, 90, 100]))
    figure = result.plot()
    assert figure.axes[1].lines[0].get_ydata().tolist() == result.delta[[1, 2, 0]].tolist()
    result.plot([80, 120], axes=figure.axes, label="wider")
    assert figure.axes[0].lines[1].get_xdata().tolist() == [80, 120]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("trade", "lowest"),
    [
        ((sj.Lookback("call", 1.0, extremum=95), MODEL, MARKET), 95),
        ((sj.European(sj.Put(0), 1.0), sj.Bachelier(3), sj.Market(-1)), -7),
    ],
)
def test_a_plot_keeps_to_spots_that_the_trade_allows(trade, lowest):
    assert sj.price(*trade).plot().axes[0].lines[0].get_xdata()[0] == lowest


def test_a_result_without_its_trade_says_so():
    result = sj.price(sj.European(sj.Payoff(lambda s: s), 1.0), MODEL, MARKET)
    stored = sj.from_dict(sj.to_dict(result))
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), stored):
        assert vars(other) == vars(result)
        with pytest.raises(sj.UnsupportedError, match="no trade behind it"):
            other.plot()


def test_what_cannot_be_plotted():
    with pytest.raises(sj.UnsupportedError, match="no spot"):
        sj.price(sj.ZeroCouponBond(1), sj.Vasicek(0.03, 0.5, 0.04, 0.01)).plot()
    for bad in ({"spots": 100}, {"asset": 1}, {"axes": "left"}):
        with pytest.raises(sj.InputError, match=f"^{next(iter(bad))}"):
            sj.price(CALL, MODEL, MARKET).plot(**bad)


def test_the_checks_show_as_tables():
    check = sj.validation.cross_check(CALL, MODEL, MARKET, paths=100, others={"<b>": 1.0})
    assert "Verdict: disagree" in check._repr_html_()
    assert "<td>&lt;b&gt;</td>" in check._repr_html_()
    assert "<td>subordination</td>" in check._repr_html_()
    assert "order 2.0" in sj.validation.convergence_study(CALL, MODEL, MARKET)._repr_html_()
    grid = sj.validation.finite_difference(CALL, MODEL, MARKET, states=24)
    assert (float(grid), f"{grid:.2f}") == (grid.value, f"{grid.value:.2f}")


@pytest.mark.slow
def test_several_assets_move_together_or_alone():
    option, model = sj.European(sj.Spread(sj.Call(0)), 1.0), sj.MultiAsset([MODEL, MODEL], 0.5)
    result = sj.price(option, model, [MARKET, MARKET])
    assert "<td>gamma[0, 1]</td>" in result._repr_html_()
    together = result.plot([0.5, 2.0])
    assert [len(axes.lines) for axes in together.axes] == [1, 2, 3, 1]
    # The option to exchange is homogeneous in the two spots.
    expected = [result.value / 2, 2 * result.value]
    assert together.axes[0].lines[0].get_ydata() == pytest.approx(expected, abs=3e-3)
    spots, values = result.plot([90, 110], asset=1).axes[0].lines[0].get_data()
    markets = [MARKET, sj.Market(spots, MARKET.rate, MARKET.dividend_yield)]
    assert values == pytest.approx(closed_form(option, model, markets), abs=2e-3)


def test_a_simulation_serves_as_its_value_too():
    trade = sj.European(sj.Call(100), 1.0), sj.BlackScholes(0.2), sj.Market(100)
    simulated = sj.validation.monte_carlo(*trade, paths=1000)
    assert float(simulated) == simulated.value
    assert round(simulated, 2) == round(simulated.value, 2)
    assert "<table" in simulated._repr_html_()


def test_a_date_or_a_fit_in_the_wrong_place_says_what_to_pass():
    with pytest.raises(sj.InputError, match="Calendar"):
        sj.European(sj.Call(100), np.datetime64("2027-12-17"))
    quotes, market = {"expiry": 1, "strike": [90, 110], "implied_vol": 0.2}, sj.Market(100)
    fit = sj.calibrate(sj.BlackScholes(0.3), quotes, market)
    with pytest.raises(sj.InputError, match=r"the fit's own \.model"):
        sj.price(sj.European(sj.Call(100), 1.0), fit, market)
