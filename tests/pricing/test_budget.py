"""Limits on time, under a clock that moves only as states are stepped."""

import re
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn import _budget
from sojourn.cli.commands import main
from sojourn.pricing import routes
from sojourn.pricing.arguments import make_job
from sojourn.pricing.refinement import Convergence, Cost, Reading, refine
from sojourn.pricing.steppers.base import Stepper
from sojourn.solvers.limits import allow
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL

OUT = sj.Barrier(sj.Call(103.7), 1.0, lower=90)
IN = sj.Barrier(sj.Call(103.7), 1.0, lower=90, knock="in")
#: A tolerance that takes many levels.
TIGHT = 1e-9


class Clock(threading.local):
    """A step on n states takes `price` × n² seconds, and `load` times as long on the wall."""

    seconds, price, load, steps = 0.0, 1e-6, 1.0, 0


@pytest.fixture
def clock(monkeypatch):
    clock, step_back = Clock(), Stepper.step_back

    def timed(self, values, start, end):
        clock.seconds += clock.price * self.states.size**2
        clock.steps += 1
        return step_back(self, values, start, end)

    monkeypatch.setattr(Stepper, "step_back", timed)
    time = types.SimpleNamespace(
        thread_time=lambda: clock.seconds, perf_counter=lambda: clock.load * clock.seconds
    )
    monkeypatch.setattr(_budget, "time", time)
    return clock


def quietly(*trade, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.AccuracyWarning)
        return sj.price(*trade, **options)


@pytest.mark.parametrize("contract", [OUT, IN, sj.Lookback("put", 1.0)])
def test_more_time_buys_a_smaller_error_and_each_is_honest(clock, contract):
    exact, errors = closed_form(contract, MODEL, MARKET), []
    quietly(contract, MODEL, MARKET, tol=TIGHT, time_limit=1e-9)
    first_estimate = clock.seconds
    for limit in (1e-9, 5 * first_estimate, 25 * first_estimate):
        clock.seconds = 0.0
        result = quietly(contract, MODEL, MARKET, tol=TIGHT, time_limit=limit)
        assert abs(result.value - exact) <= result.error
        assert clock.seconds <= limit + first_estimate
        errors.append(result.error)
    assert errors[0] > errors[1] >= errors[2]


def test_a_level_that_cannot_finish_is_not_begun(clock):
    result = quietly(OUT, MODEL, MARKET, tol=1e-12, time_limit=0.05)
    assert clock.steps == len(result.levels)
    assert 0.05 / 3 < clock.seconds <= 0.05


def test_a_level_that_overruns_is_abandoned(clock):
    def solve(scenario, level):
        for _ in _budget.paced(range(100)):
            clock.seconds += 0.001 if level < 12 else 1.0
        return Reading(np.full((4, 1), 1 + level**-1.5), level, "")

    with _budget.Budget(10.0):
        estimate = refine(make_job(OUT, MODEL, MARKET, TIGHT)[0], solve, Convergence((2,)))
    assert estimate.levels == (2, 3, 4, 6, 8)
    assert abs(estimate.values[0, 0] - 1) <= estimate.errors[0, 0]
    assert clock.seconds < 10


def test_the_default_bounds_a_price_whatever_the_load(clock):
    clock.price, results = 1e-3, []
    for clock.load in (1.0, 50.0):
        clock.seconds = 0.0
        with pytest.warns(sj.AccuracyWarning, match="default time_limit, about 30 s"):
            results.append(sj.price(OUT, MODEL, MARKET, tol=1e-11).value)
        assert clock.seconds <= _budget.DEFAULT_SECONDS
    assert results[0] == results[1]
    assert sj.price(OUT, MODEL, MARKET, tol=TIGHT, time_limit=1e6).converged


def test_a_limit_that_is_not_reached_changes_no_bit(clock):
    trade = sj.Lookback("put", 1.0), sj.CEV(2.5, 0.5), MARKET
    free = sj.price(*trade)
    limited = sj.price(*trade, time_limit=4 * clock.seconds)
    assert (limited.value, limited.error) == (free.value, free.error)


def test_parts_share_the_time(clock):
    spent = []

    def part(_):
        begun = clock.seconds
        while _budget.if_time_allows(lambda: setattr(clock, "seconds", clock.seconds + 0.01) or 1):
            pass
        spent.append(clock.seconds - begun)

    with _budget.Budget(10.0):
        _budget.in_turn(part, range(10))
    assert sum(spent) == pytest.approx(10, abs=0.02)
    assert min(spent) > 0.1


@pytest.mark.parametrize(
    ("contract", "market", "limit"),
    [
        (sj.Bermudan(sj.Put(100), 1.0, 100_000), MARKET, None),
        (sj.European(sj.Put(100), 1.0), sj.Market(np.geomspace(1e-25, 1e25, 100)), 1.0),
    ],
)
def test_a_first_estimate_that_cannot_fit_is_refused_early(clock, contract, market, limit):
    clock.price = 2e-4 if np.ndim(market.spot) else 1e-6
    with pytest.raises(sj.UnsupportedError, match=r"first estimate .* fewer dates.* time_limit"):
        sj.price(contract, MODEL, market, time_limit=limit)
    assert clock.seconds < _budget.DEFAULT_SECONDS / 3


def test_a_second_route_is_spare_work(clock, monkeypatch):
    def endless(case):
        clock.seconds += 1000
        _budget.check()

    first = next(route for route in routes.ON_PRICES if route.chain)
    monkeypatch.setattr(
        routes, "ON_PRICES", (first._replace(final=False), first._replace(solve=endless))
    )
    clock.price = 0.0
    with pytest.warns(sj.AccuracyWarning, match="time_limit"):
        assert sj.price(OUT, MODEL, MARKET, tol=1e-16).error < 1e-7


def test_each_thread_has_its_own_budget(clock):
    limits = [1e-9, None] * 8
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("ignore", sj.AccuracyWarning)
        results = pool.map(lambda s: sj.price(IN, MODEL, MARKET, tol=1e-7, time_limit=s), limits)
        assert [each.converged for each in results] == [each is None for each in limits]


def test_compiling_is_not_counted(clock):
    class Slow(numba.core.event.Listener):
        def on_start(self, event):
            clock.seconds += 100

        def on_end(self, event):
            pass

    with _budget.Budget() as budget, numba.core.event.install_listener("numba:compile", Slow()):
        numba.njit(lambda: 1)()
        clock.seconds += 1
        assert (clock.seconds, budget.now()) == (101, 1)


def test_the_warning_names_the_limit_and_a_tolerance_that_is_met(clock):
    with pytest.warns(sj.AccuracyWarning, match="on time_limit=0.02;") as caught:
        sj.price(OUT, MODEL, MARKET, tol=1e-12, time_limit=0.02)
    reach = float(re.search(r"tol=(\S+) was within reach", str(caught[0].message))[1])
    assert sj.price(OUT, MODEL, MARKET, tol=reach, time_limit=0.02).converged
    clock.price = 0.0
    with pytest.warns(sj.AccuracyWarning, match="on rounding"):
        sj.price(OUT, MODEL, MARKET, tol=1e-16)


@pytest.mark.parametrize(
    ("limit", "cost", "entries"),
    [
        ("WORK", Cost(10), 0),
        ("MEMORY", Cost(fits=lambda level: level < 10), 0),
        ("MEMORY", Cost(), 1e6),
        ("LAST_LEVEL", Cost(), 0),
    ],
)
def test_refinement_notes_what_ended_it(limit, cost, entries):
    def solve(scenario, level):
        allow(entries * level)
        return Reading(np.full((4, 1), level**-0.5), level, "", work=level)

    with _budget.Budget() as budget:
        refine(make_job(OUT, MODEL, MARKET, TIGHT)[0], solve, Convergence((2,)), cost)
    assert budget.limits == {_budget.Limit[limit]}


def test_greeks_books_and_the_command_take_a_limit(clock, tmp_path):
    with pytest.warns(sj.AccuracyWarning, match="Greeks may be less accurate"):
        sj.greeks(sj.European(sj.DigitalCall(300), 1.0), MODEL, MARKET, tol=1.0, time_limit=1e-9)
    with pytest.warns(sj.AccuracyWarning, match="time_limit=1e-09"):
        (result,) = sj.price_many([(OUT, MODEL, MARKET)], tol=TIGHT, time_limit=1e-9)
    assert abs(result.value - closed_form(OUT, MODEL, MARKET)) <= result.error
    book = tmp_path / "book.csv"
    book.write_text("payoff,strike,expiry,model,sigma,spot\nput,95,1,BlackScholes,0.2,100\n")
    for limit, status, said in [("9", 0, "ok"), ("1e-9", 1, "not conv"), ("0", 2, "--time-limit")]:
        run = CliRunner().invoke(main, ["price", str(book), "--tol=1e-8", "--time-limit", limit])
        assert (run.exit_code, said in run.output) == (status, True)


@pytest.mark.parametrize("bad", [0, -1, float("nan"), float("inf"), "1", True, [1]])
def test_a_bad_limit_is_named(bad):
    for call in (sj.price, sj.greeks):
        with pytest.raises(sj.InputError, match="time_limit"):
            call(OUT, MODEL, MARKET, time_limit=bad)
    with pytest.raises(sj.InputError, match="time_limit"):
        sj.price_many([], time_limit=bad)
