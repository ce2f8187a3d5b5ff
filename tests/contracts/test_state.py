"""Contradictory terms of trades that have started, and of contracts with state."""

import math

import pytest

import sojourn as sj
from tests.support.checks import MARKET, MODEL

CALL = sj.Call(100)
OPTION = sj.European(CALL, 1.0)


def note(**terms):
    return sj.Autocallable(
        **{"dates": [1, 2], "trigger": 1, "coupon": 0.1, "reference": 100} | terms
    )


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("payment", lambda: sj.European(CALL, 1, payment=0.5)),
        ("payment", lambda: sj.Chooser(100, 0.5, 1, payment=math.nan)),
        ("payment", lambda: sj.Caplet(0.03, 1, 2, payment=1.5)),
        ("fixings", lambda: sj.Asian(CALL, 1, [])),
        ("elapsed.*average_so_far", lambda: sj.Asian(CALL, 1, elapsed=0.5)),
        ("elapsed.*average_so_far", lambda: sj.Asian(CALL, 1, average_so_far=90)),
        ("elapsed.*fixings", lambda: sj.Asian(CALL, 1, 4, elapsed=1, average_so_far=90)),
        ("past", lambda: sj.Cliquet(1, 4, past=[100, 0])),
        ("fixings", lambda: sj.Cliquet(1, [], past=[100])),
        ("past.*elapsed", lambda: sj.VarianceSwap(0.04, 1, 4, elapsed=0.5)),
        ("elapsed.*past", lambda: sj.VarianceOption(CALL, 1, 4, past=[100, 101])),
        ("proportional_dividends", lambda: sj.Market(100, proportional_dividends=[(0.5, 2)])),
        ("proportional_dividends", lambda: sj.Market(100, proportional_dividends=[(-1, 0.1)])),
        ("window", lambda: sj.Barrier(CALL, 1, 90, window=(0.5, 1.5))),
        ("window", lambda: sj.Barrier(CALL, 1, 90, window=(0.6, 0.4))),
        ("window", lambda: sj.Barrier(CALL, 1, 90, window=0.5)),
        ("window.*monitoring", lambda: sj.Barrier(CALL, 1, 90, monitoring=2, window=(0.1, 0.4))),
        ("times", lambda: sj.Steps([1, 0.5], [90, 80])),
        ("values", lambda: sj.Steps([0.5, 1], [90])),
        ("lower must be below", lambda: sj.Barrier(CALL, 1, sj.Steps([0.5, 1], [90, 130]), 120)),
        ("lower or upper", lambda: sj.Parisian(CALL, 1, 0.1)),
        ("lower", lambda: sj.Parisian(CALL, 1, 0.1, sj.Steps([1], [90]))),
        ("delay", lambda: sj.Parisian(CALL, 1, -0.1, 90)),
        ("cumulative", lambda: sj.Parisian(CALL, 1, 0.1, 90, cumulative="yes")),
        ("elapsed", lambda: sj.price(sj.Parisian(CALL, 1, 0.1, 90, elapsed=0.2), MODEL, MARKET)),
        ("rate", lambda: sj.StepOption(CALL, 1, -1, 90)),
        ("lower must be below", lambda: sj.RangeAccrual(1, 4, 110, 90)),
        ("fixings", lambda: sj.RangeAccrual(1, [2], 90)),
        ("start", lambda: sj.ForwardStart(sj.Call(1), 2, 1)),
        ("option", lambda: sj.FloatingAsian("straddle", 1)),
        ("past", lambda: sj.FloatingAsian("call", 1, past=[100])),
        ("underlying", lambda: sj.Compound(CALL, 0.5, CALL)),
        ("underlying.*expiry", lambda: sj.Compound(CALL, 1, OPTION)),
        ("underlying.*choice", lambda: sj.Compound(CALL, 0.5, sj.Chooser(100, 0.25, 1))),
        ("underlying.*strike", lambda: sj.Compound(CALL, 0.5, sj.European(sj.Put([1, 2]), 1))),
        ("choice", lambda: sj.Chooser(100, 2, 1)),
        ("rights", lambda: sj.Swing(CALL, 1, 4, -1)),
        ("rights", lambda: sj.Swing(CALL, 1, 4, 1.5)),
        ("dates", lambda: sj.TargetRedemption(100, 12, 20)),
        ("target", lambda: sj.TargetRedemption(100, [1], 0)),
        ("final", lambda: sj.TargetRedemption(100, [1], 20, final=None)),
        ("strike", lambda: sj.TargetRedemption([90, 100], [1], 20)),
        ("trigger.*2 dates", lambda: note(trigger=[1, 1, 1])),
        ("dates.*increasing", lambda: note(dates=[2, 1], coupon=[0.1, 0.2])),
        ("coupon", lambda: note(coupon=math.inf)),
        ("reference", lambda: note(reference=0)),
        ("missed.*memory", lambda: note(missed=0.1)),
        ("protection_monitoring", lambda: note(protection=0.6, protection_monitoring="daily")),
        ("protection_monitoring", lambda: note(protection=0.6, protection_monitoring=[3])),
    ],
)
def test_contradictory_terms_are_named(name, call):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        call()
