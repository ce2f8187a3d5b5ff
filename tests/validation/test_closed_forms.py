import math

import pytest
from scipy.integrate import quad

import sojourn as sj
from sojourn.validation import closed_form
from sojourn.validation.report.references import cases
from tests.support.checks import MARKET, MODEL

PUBLISHED = [
    name
    for name in cases()
    if name.startswith(("haug-b", "haug-d", "haug-one", "benchop-barrier", "kunitomo", "fer-cev"))
]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_values(name):
    case = cases()[name]
    assert closed_form(*case.trade) == pytest.approx(case.value, abs=case.uncertainty)


@pytest.mark.parametrize("upper", [None, 130])
def test_a_touch_under_negative_rates_integrates_the_law_of_the_hit(upper):
    def hit_by(time):
        return 1 - closed_form(
            sj.Barrier(sj.Cash(), time, 80, upper), MODEL, sj.Market(100, 0, -0.03)
        )

    expected = (
        math.exp(0.1) * hit_by(2) - 0.05 * quad(lambda t: math.exp(0.05 * t) * hit_by(t), 0, 2)[0]
    )
    touch = sj.Barrier(sj.Cash(0), 2, 80, upper, rebate=1)
    assert closed_form(touch, MODEL, sj.Market(100, -0.05, -0.08)) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (sj.American(sj.Put(100), 1), MODEL),
        (sj.Barrier(sj.Put(100), 1, 90, monitoring=4), MODEL),
        (sj.Barrier(sj.Put(100), 1, 90), sj.CEV(2, 0.5)),
        (sj.European(sj.Payoff(abs), 1), MODEL),
    ],
)
def test_what_has_no_formula_says_so(contract, model):
    with pytest.raises(sj.UnsupportedError, match="price"):
        closed_form(contract, model, MARKET)
