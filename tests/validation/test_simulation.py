import io
import math
import re
import sys
import tracemalloc

import numpy as np
import pytest

import sojourn as sj
from sojourn import _progress
from sojourn.validation import closed_form, monte_carlo
from tests.support import pairs
from tests.support.checks import MARKET, MODEL

CALL, HESTON = sj.European(sj.Call(100), 1.0), sj.Heston(0.04, 0.5, 0.04, 1.0, -0.9)
# A stride that meets most models and every kind of contract, less the slow and the unsupported.
SAMPLE = [n for n in list(pairs.ALL)[:339:8] if not re.search("CTMC|SABR|recursion|Levy, cl", n)]
SAMPLE += [
    "CTMCHeston, European",
    "SABR, barrier",
    "Kou, recursion",
    "CIR, caplet",
    "Vasicek, swaption",
]
SAMPLE += ["ratings, bond", "one factor, bond", "two chains, swaption"]


@pytest.mark.parametrize("name", SAMPLE)
def test_price_agrees_with_simulation(name):
    share, figures = pairs.disagreement(pairs.ALL[name], 10_000, 1)
    assert share <= 1, figures


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    runs = [monte_carlo(CALL, HESTON, MARKET, paths=30_000, steps=8, threads=n) for n in (1, 2, 5)]
    assert len({(run.value, run.error, run.bias) for run in runs}) == 1
    fresh = monte_carlo(CALL, MODEL, MARKET, paths=100, seed=None)
    assert monte_carlo(CALL, MODEL, MARKET, paths=100, seed=fresh.seed).value == fresh.value
    assert monte_carlo(CALL, MODEL, MARKET, paths=100).value != fresh.value


def test_intervals_cover_the_truth():
    option = sj.Barrier(sj.Call(100), 1.0, lower=90)
    runs = [monte_carlo(option, MODEL, MARKET, paths=2000, seed=seed) for seed in range(200)]
    exact = closed_form(option, MODEL, MARKET)
    assert 0.9 <= np.mean([abs(run.value - exact) <= 1.96 * run.error for run in runs]) <= 0.99
    assert runs[0].steps == 0


def test_the_bias_of_long_steps_is_reported():
    option = sj.Barrier(sj.Call(100), 3.0, upper=130)
    found = monte_carlo(option, HESTON, MARKET, paths=200_000, steps=8)
    miss = abs(found.value - sj.price(option, HESTON, MARKET, tol=1e-2).value)
    assert 4 * found.error < miss < 3 * found.bias
    assert "bias about" in str(found)


def test_memory_does_not_grow_with_the_paths():
    monte_carlo(CALL, MODEL, MARKET, paths=10)
    tracemalloc.start()
    monte_carlo(CALL, MODEL, MARKET, paths=3_000_000, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_arrays_broadcast():
    option, market = sj.European(sj.Put([90, 100, 110]), 0.5), sj.Market([[95], [105]], 0.03)
    found = monte_carlo(option, MODEL, market, paths=20_000)
    assert (np.abs(found.value - closed_form(option, MODEL, market)) < 4 * found.error).all()


@pytest.mark.parametrize(
    ("contract", "value"),
    [
        (sj.European(sj.Call(90), 0.0), 10),
        (sj.Asian(sj.Call(90), 0.0), 10),
        (sj.Barrier(sj.Call(90), 1.0, lower=100, rebate=3), 3),
        (sj.ZeroCouponBond(2.0), math.exp(-0.1)),
    ],
)
def test_certain_payments(contract, value):
    assert monte_carlo(contract, MODEL, MARKET, paths=10).value == pytest.approx(value)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_only_at_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    monte_carlo(CALL, MODEL, MARKET, paths=50_000)
    assert ("paths" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    "bad", [{"paths": 1}, {"seed": -1}, {"method": "magic"}, {"steps": 0}, {"threads": 0.5}]
)
def test_bad_input(bad):
    with pytest.raises(sj.InputError, match=f"^{next(iter(bad))}"):
        monte_carlo(CALL, MODEL, MARKET, **bad)


def test_what_is_refused():
    with pytest.raises(sj.UnsupportedError, match="method='plain'"):
        monte_carlo(sj.Bermudan(sj.Put(100), 1.0, 4), MODEL, MARKET, method="controls")
    with pytest.raises(sj.UnsupportedError, match="too many"):
        monte_carlo(CALL, sj.Kou(0.2, 1e8, 0.5, 1e5, 1e5), MARKET)
