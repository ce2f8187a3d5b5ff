import os
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import sojourn as sj
from sojourn.pricing import books, sharing
from tests.support.books import mixed
from tests.support.checks import MARKET, MODEL, assert_agree

CALL = sj.European(sj.Call(100), 1.0)
BOOK = [trade for trade in mixed(400) if isinstance(trade[1], sj.BlackScholes | sj.CEV)][:100]
LOCAL = CALL, sj.LocalVol(lambda s, t: 0.25, stationary=True), MARKET


@pytest.fixture(scope="module")
def alone():
    return [sj.price(*trade, tol=1e-2) for trade in [*BOOK, LOCAL]]


def assert_same(results, alone):
    for first, second in zip(results, alone, strict=True):
        assert_agree(first, second)
        assert isinstance(first.value, float)


def test_results_come_in_order(alone):
    assert_same(sj.price_many(iter([*BOOK, LOCAL]), tol=1e-2), alone)
    assert sj.price_many([]) == []


def test_trades_alike_share_a_solve():
    book = [
        (sj.Barrier(sj.Call(strike), 1.0, 80), sj.BlackScholes(0.25), sj.Market(spot, 0.05))
        for strike in (90, 100, 100, 110)
        for spot in (95, 105)
    ]
    book += [(sj.Lookback("call", 1.0, k), MODEL, MARKET) for k in (100, 120)]
    book += [(sj.American(sj.Put(100), 1.0), MODEL, sj.Market(s, 0.05)) for s in (95, 105)]
    book += [(sj.Caplet(k, 1, 2), sj.CIR(0.03, 1, 0.03, 0.1)) for k in (0.02, 0.04)]
    assert [len(task.rows) for task in sharing.tasks((trade, None) for trade in book)] == [
        8,
        2,
        2,
        2,
    ]
    results = sj.price_many(book)
    assert_same(results, [sj.price(*trade) for trade in book])
    assert results[10].exercise_boundary.times.size


def test_trades_that_differ_otherwise_do_not():
    book = [
        (CALL, MODEL, MARKET),
        (sj.European(sj.Put(100), 1.0), MODEL, MARKET),
        (sj.European(sj.DigitalCall(100, 2), 1.0), MODEL, MARKET),
        (sj.European(sj.DigitalCall(100, 3), 1.0), MODEL, MARKET),
        (CALL, sj.BlackScholes(0.26), MARKET),
        (CALL, MODEL, sj.Market(100, 0.05, 0.02, [(0.5, 1)])),
        (sj.European(sj.Call([90, 100]), 1.0), MODEL, MARKET),
        (sj.European(sj.Call([80, 85]), 1.0), MODEL, MARKET),
    ]
    for result, trade in zip(sj.price_many(book), book, strict=True):
        assert np.all(result.value == sj.price(*trade).value)


def test_a_bad_trade_stops_no_other():
    def broken(prices, time):
        raise KeyError("surface")

    lookback = sj.Lookback("put", 1.0, extremum=105)
    results = sj.price_many(
        [
            (CALL, "model", MARKET),
            "trade",
            (CALL, sj.LocalVol(broken), MARKET),
            (lookback, MODEL, sj.Market(110)),
            (lookback, MODEL, sj.Market(100)),
        ]
    )
    kinds = [sj.InputError, sj.InputError, sj.UnsupportedError, sj.InputError, sj.Result]
    assert [type(result) for result in results] == kinds
    assert "KeyError" in str(results[2])
    assert sj.to_frame(results)["status"].tolist() == ["failed"] * 4 + ["ok"]


def test_missed_tolerances_warn_once():
    with pytest.warns(sj.AccuracyWarning, match=r"2 of the trades") as caught:
        sj.price_many([(CALL, MODEL, MARKET), (CALL, sj.BlackScholes(0.1), MARKET)], tol=1e-18)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_long_book_goes_to_processes_with_one_thread_each(alone, monkeypatch):
    parent = os.getpid()

    def away(prices):
        threads = max(pool["num_threads"] for pool in threadpool_info())
        return 0 * prices + threads + 10 * (os.getpid() != parent)

    monkeypatch.setattr(books, "_TRIAL", 0.0)
    monkeypatch.setattr(books, "_WORTHWHILE", 0.0)
    probe = sj.European(sj.Payoff(away), 1.0), MODEL, sj.Market(100)
    *results, where = books.outcomes(
        [(t, 1e-2) for t in (*BOOK, LOCAL, probe)], books.Workers(cores=2)
    )
    assert_same(results, alone)
    assert where.value == pytest.approx(11)


class Broken(Executor):
    def submit(self, *call):
        raise RuntimeError("cannot schedule new futures")


@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, Broken, lambda: ProcessPoolExecutor(1, get_context("spawn"))],
    ids=["threads", "broken", "processes"],
)
def test_any_executor(make, alone):
    with make() as executor:
        assert_same(sj.price_many([*BOOK, LOCAL], tol=1e-2, executor=executor), alone)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(alone, tmp_path):
    from click.testing import CliRunner
    from distributed import Client, LocalCluster

    from sojourn.cli import main

    marker, parent = tmp_path / "died", os.getpid()

    def fatal(prices):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return 0 * prices + 10 * (os.getpid() != parent)

    probe = sj.European(sj.Payoff(fatal), 1.0), MODEL, sj.Market(100)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        book = [*BOOK[:40], probe, *BOOK[40:], LOCAL]
        results = sj.price_many(book, tol=1e-2, executor=client.get_executor())
        (tmp_path / "b.csv").write_text(
            "payoff,strike,expiry,model,sigma,spot\nput,9,1,BlackScholes,0.2,9\n"
        )
        command = ["price", str(tmp_path / "b.csv"), "--scheduler", cluster.scheduler_address]
        assert " 0.7169" in CliRunner().invoke(main, command).stdout
    assert marker.exists()
    assert results.pop(40).value == pytest.approx(10)
    assert_same(results, alone)


@pytest.mark.parametrize("bad", [{"trades": 3}, {"tol": 0}, {"executor": threading.Thread}])
def test_bad_input(bad):
    with pytest.raises(sj.InputError, match=f"^{next(iter(bad))}"):
        sj.price_many(**{"trades": []} | bad)
