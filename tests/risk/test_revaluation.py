"""One unit's Greeks and ladder, against closed forms and separate prices."""

import dataclasses
import math

import numpy as np
import pytest

import sojourn as sj
from sojourn import records
from sojourn.models.surfaces import Surface
from sojourn.pricing import sharing
from sojourn.risk import revaluation, volatility
from sojourn.risk.revaluation import DELTAS, GAMMAS, VEGAS, Shifts
from sojourn.validation import closed_form

SHIFTS = Shifts((-0.2, -0.05, 0.0, 0.1, 0.25), (-0.05, 0.0, 0.05))
MODEL, MARKET = sj.BlackScholes(0.25), sj.Market(100, 0.03, 0.01)
CALL = sj.European(sj.Call(100), 1.0)
pytestmark = pytest.mark.filterwarnings("ignore:the spot.*breached")


def revalued(*trades, shifts=SHIFTS, tol=None):
    tasks = sharing.tasks((trade, tol) for trade in trades)
    units = dict(pair for task in tasks for pair in revaluation.run(shifts, task))
    return [units[k] for k in range(len(trades))]


def check_ladder(unit, contract_at, market=MARKET, exact=False):
    for i, j in np.ndindex(unit.ladder.shape[1:]):
        spot = market.spot * (1 + SHIFTS.spots[j])
        model = sj.BlackScholes(0.25 + SHIFTS.volatilities[i])
        trade = contract_at(spot), model, dataclasses.replace(market, spot=spot)
        apart = None if exact else sj.price(*trade)
        value, error = (closed_form(*trade), 1e-12) if exact else (apart.value, apart.error)
        assert abs(unit.ladder[0, i, j] - value) <= unit.ladder[1, i, j] + error


def test_trades_that_share_grids_keep_their_own_strikes_spots_and_barriers():
    trades = [
        (
            sj.Barrier(sj.Call(strike), 1.0, 90, knock=knock, rebate=rebate),
            MODEL,
            sj.Market(spot, 0.03),
        )
        for knock, rebate in (("out", 0), ("out", 3), ("in", 0))
        for strike, spot in ((95, 100), (105, 100), (95, 120), (95, 100))
    ]
    assert len(sharing.tasks((trade, None) for trade in trades)) == 3
    for (contract, _, market), unit in zip(trades, revalued(*trades), strict=True):
        check_ladder(unit, lambda spot, own=contract: own, market, exact=True)


def test_the_greeks_are_blacks():
    (unit,) = revalued((CALL, MODEL, MARKET), shifts=Shifts())
    d1 = 0.02 / 0.25 + 0.125
    density = math.exp(-0.01 - d1**2 / 2) / math.sqrt(2 * math.pi)
    below = [(1 + math.erf(d / math.sqrt(2))) / 2 for d in (d1, d1 - 0.25)]
    exact = (
        math.exp(-0.01) * below[0],
        100 * density,
        density / 25,
        100 * math.exp(-0.03) * below[1],
    )
    assert [*unit.assets[[DELTAS, VEGAS, GAMMAS], 0], unit.rho] == pytest.approx(exact, rel=1e-4)


def test_a_barrier_that_is_breached_today_stays_so():
    out = sj.Barrier(sj.Call(95), 1.0, 105, rebate=2)
    into = sj.Barrier(sj.Call(95), 1.0, 105, knock="in")
    note = sj.Autocallable([0.5, 1], 1, 0.05, 150, protection=0.7, protection_monitoring=None)
    alive = out, MODEL, dataclasses.replace(MARKET, spot=110)
    dead, plain, knocked, other = revalued(*((x, MODEL, MARKET) for x in (out, into, note)), alive)
    assert dead.ladder[0] == pytest.approx(2)
    check_ladder(other, lambda spot: out, alive[2], exact=True)
    check_ladder(plain, lambda spot: sj.European(sj.Call(95), 1.0), exact=True)
    check_ladder(knocked, lambda spot: dataclasses.replace(note, knocked_in=True))


@pytest.mark.slow
def test_a_jump_moves_an_extremum_and_stops_a_clock():
    def lookback(spot):
        return sj.Lookback("put", 1.0, extremum=max(105, spot))

    def parisian(spot):
        return sj.Parisian(sj.Call(90), 0.25, 0.1, 101, 120, elapsed=0.06 * (spot < 101))

    for contract_at in (lookback, parisian):
        check_ladder(revalued((contract_at(100), MODEL, MARKET))[0], contract_at)


def test_averages_are_scaled_with_their_past_left_as_it_is():
    asians = [sj.Asian(sj.Call(strike), 0.5, 3, past=[90, 112]) for strike in (98, 104)]
    asians.append(sj.Asian(sj.Call(1), 0.5, 3, past=[90]))
    for asian, unit in zip(asians, revalued(*((x, MODEL, MARKET) for x in asians)), strict=True):
        check_ladder(unit, lambda spot, own=asian: own)


#: All are near Black-Scholes at 25%, so their vegas are near its own.
NEAR_BLACK = [
    sj.CEV(2.5, 0.5),
    sj.Bachelier(25),
    sj.Displaced(0.25, 1),
    sj.SABR(2.5, 0.5, 0.1, 0),
    sj.LocalVol(Surface([0.5, 1], [[90, 110]] * 2, [[0.26, 0.24], [0.25, 0.25]])),
    sj.Heston(0.0625, 2, 0.0625, 0.05, 0),
    sj.CTMCHeston(0.0625, 2, 0.0625, 0.05, 0, 10),
    sj.Bates(0.0625, 2, 0.0625, 0.05, 0, 0.1, 0, 0.05),
    sj.PiecewiseHeston(0.0625, [0.5, 1], 2, [0.06, 0.065], 0.05, 0),
    sj.ThreeHalves(0.0625, 20, 0.0625, 1, 0),
    sj.HestonLocalVol(0.25, 2, 0.25, 0.05, 0, Surface([1], [[100]], [[0.5]])),
    sj.Merton(0.25, 0.1, 0, 0.05),
    sj.Kou(0.25, 0.1, 0.5, 30, 30),
    sj.LocalLevy(0.25 * 2**0.5, 0.1, 0.5, 30, 30, -0.5, 50),
    sj.VarianceGamma(0.25, 0.02, 0),
    sj.VGSato(0.25, 0.02, 0, 0.5),
    sj.NIG(40, 0, 2.5),
    sj.CGMY(0.625, 20, 20, 1.0001),
    sj.GeneralisedHyperbolic(-0.5, 40, 0, 2.5),
    sj.RegimeSwitching([[-1, 1], [1, -1]], [sj.BlackScholes(0.24), sj.BlackScholes(0.26)]),
    sj.DiscreteRegimeSwitching([[0.9, 0.1], [0.1, 0.9]], [0.24, 0.26], 0.25),
]
RATES = [
    sj.Vasicek(0.04, 0.1, 0.04, 0.01),
    sj.CIR(0.04, 0.1, 0.04, 0.05),
    sj.HullWhite(0.1, 0.01, 0.04),
    sj.Defaultable(sj.Vasicek(0.04, 0.1, 0.04, 0.01), 0.0),
]


def test_every_model_that_a_file_can_hold_is_tried():
    tried = {type(model).__name__ for model in (MODEL, *NEAR_BLACK, *RATES)}
    assert set(records.CLASSES["model"]) - tried == {"MarkovChain", "MultiAsset"}


@pytest.mark.slow
@pytest.mark.parametrize("model", NEAR_BLACK, ids=lambda model: type(model).__name__)
def test_a_point_of_volatility_means_the_same_under_every_model(model):
    market, shifts = sj.Market(100), Shifts((0.0,), (-0.01, 0.0, 0.01))
    (unit,) = revalued((CALL, model, market), shifts=shifts, tol=1e-4)
    assert unit.assets[VEGAS, 0] == pytest.approx(39.58, rel=0.02)
    slope = (unit.ladder[0, 2, 0] - unit.ladder[0, 0, 0]) / 0.02
    assert unit.assets[VEGAS, 0] == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("model", RATES, ids=lambda model: type(model).__name__)
def test_a_short_rates_vega_is_by_its_lognormal_volatility(model):
    """Each has 25% at today's rate, so five points are a fifth of its sigma."""
    option, own = sj.BondOption(sj.Call(0.96), 1, 2), getattr(model, "rate", model)
    (unit,) = revalued((option, model, None))
    vega = sj.greeks(option, own)["sigma"] * own.sigma / 0.25
    assert unit.assets[VEGAS, 0] == pytest.approx(vega, rel=1e-3)
    higher = sj.price(option, dataclasses.replace(own, sigma=1.2 * own.sigma))
    assert unit.ladder[0, 2] == pytest.approx(higher.value, abs=higher.error + unit.ladder[1, 2, 0])


def test_no_volatility_is_moved_below_the_floor():
    lowered = [volatility.moved(sj.BlackScholes(x), -0.05, (1.0,)).sigma for x in (0.04, 0.005)]
    assert lowered == [0.01, 0.005]


def test_cells_out_of_a_models_range_are_missing_alone():
    (unit,) = revalued((CALL, sj.Displaced(0.25, 10), sj.Market(-9)))
    assert np.isnan(unit.ladder[0]).tolist() == [[True, False, False, False, False]] * 3
    assert "spot must be" in unit.remark
