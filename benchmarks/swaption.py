"""A Bermudan swaption under Hull-White, at equal true error beside QuantLib on its best grid."""

import functools
from collections.abc import Callable

import QuantLib as ql

import sojourn as sj
from benchmarks import peers
from benchmarks.timing import best_grid, ladder, race, report, show
from sojourn.validation.report.references import cases

#: A ten-year payer at 4%, callable yearly from the first year, on a flat curve.
_CASE = "hull-white-bermudan-payer-flat"
#: Errors as shares of the face, each with the least ratio that is wanted.
_TARGETS = {1e-5: 5, 1e-6: 0}
#: QuantLib's default for the probability beyond its grid.
_BEYOND = 1e-5


def _peer(
    option: sj.BondOption, model: sj.HullWhite, states: int, steps: int, scheme: str
) -> Callable[[], float]:
    """A call that prices afresh, with the set-up left out of its time. A year is 365 days."""
    today, days, calendar = (
        ql.Settings.instance().evaluationDate,
        ql.Actual365Fixed(),
        ql.NullCalendar(),
    )
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, model.curve, days))
    dates = [today + round(365 * time) for time in (*option.dates, option.maturity)]
    schedule, year = ql.Schedule(dates), ql.Period(365, ql.Days)
    index = ql.IborIndex("", year, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve)
    fixed = schedule, option.coupons[0][1], days
    swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, *fixed, schedule, index, 0.0, days)
    swaption = ql.Swaption(swap, ql.BermudanExercise(dates[:-1]))
    dynamics = ql.HullWhite(curve, model.kappa, model.sigma)
    stepping, damping = peers.SCHEMES[scheme]
    swaption.setPricingEngine(
        ql.FdHullWhiteSwaptionEngine(dynamics, steps, states, damping, _BEYOND, stepping)
    )

    def run() -> float:
        swaption.recalculate()
        return swaption.NPV()

    return run


def _compare(target: float, least: float) -> None:
    case = cases()[_CASE]
    pricer = functools.partial(_peer, *case.trade[:2])
    sizes = ladder(25, 600), ladder(9, 600)
    states, steps, scheme = best_grid(pricer, peers.SCHEMES, *sizes, case.value, target)
    peer, run = pricer(states, steps, scheme), functools.partial(sj.price, *case.trade, tol=target)
    miss = abs(run().value - case.value)
    assert miss <= target
    ours, theirs = race(run, peer, seconds=2)
    figures = (
        f"Sojourn {show(ours)} (true error {miss:.0e}); QuantLib {show(theirs)} "
        f"(true error {abs(peer() - case.value):.0e}, {states} states × {steps} steps, {scheme})"
    )
    name = f"Bermudan swaption at {target:.0e} of face, FdHullWhiteSwaptionEngine"
    report(name, figures, theirs / ours, least)


def bermudan() -> None:
    for target, least in _TARGETS.items():
        _compare(target, least)
