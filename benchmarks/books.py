"""A mixed book alone, on every core and on Dask; its ladder; and growth to 100,000 trades."""

import dataclasses
import os
import tempfile
import threading
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import alone, race, report, show
from sojourn.files.book import Entry
from sojourn.pricing.books import Workers, outcomes
from sojourn.risk import report as risk
from sojourn.risk import volatility
from tests.support.books import mixed

_TOL = 1e-2


def _book(count: int) -> list[Any]:
    return [(trade, _TOL) for trade in mixed(count)]


def _timed(book: list[Any], **how: Any) -> tuple[float, list[Any]]:
    start = time.perf_counter()
    priced = outcomes(book, Workers(**how))
    return time.perf_counter() - start, priced


def _apart(first: list[Any], second: list[Any]) -> str:
    gaps = [abs(a.value - b.value) / a.error for a, b in zip(first, second, strict=True)]
    return f"prices differ by {np.max(gaps):.0e} of their errors"


def cores() -> None:
    from distributed import Client, LocalCluster

    outcomes(_book(400), Workers(cores=1))  # Compile.
    book, priced = _book(10_000), dict[str, Any]()
    single, spread = race(
        lambda: priced.update(alone=outcomes(book, Workers(cores=1))),
        lambda: priced.update(spread=outcomes(book, Workers())),
    )
    first, second = priced["alone"], priced["spread"]
    figures = (
        f"{show(single)} alone, {show(spread)} on {os.cpu_count()} cores; {_apart(first, second)}"
    )
    report("A mixed book of 10,000 trades", figures, single / spread, 1.6)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(spread / 2, os.kill, (victim, 9)).start()
        seconds, third = _timed(book, executor=client.get_executor(pure=False))
    figures = f"{show(seconds)} on two workers; {_apart(first, third)}"
    report("The same on Dask, with a worker killed midway", figures, single / seconds)


def growth() -> None:
    """Memory is what this process holds; a worker holds one chunk at a time."""
    times, peaks = [], []
    for count in (10_000, 100_000):
        tracemalloc.start()
        times.append(_timed(_book(count))[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report(
        "From 10,000 to 100,000 trades: time",
        ", ".join(map(show, times)),
        times[1] / times[0],
        most=11,
    )
    figures = ", ".join(f"{peak / 1e6:.0f} MB" for peak in peaks)
    report("From 10,000 to 100,000 trades: memory", figures, peaks[1] / peaks[0], most=11)


def _processor_time(call: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def ladder() -> None:
    """At the default tolerance, on one core. The ladder's time is what it adds to the report."""
    trades, one = mixed(300), Workers(cores=1)
    book = [Entry(str(k), "", trade, quantity=(-1) ** k) for k, trade in enumerate(trades)]
    calls = (
        lambda: outcomes([(trade, None) for trade in trades], one),
        lambda: risk.report(book, risk.Request(sections=["total"]), one),
        lambda: risk.report(book, risk.Request(), one),
    )
    turns = [[_processor_time(call) for call in calls] for _ in range(3)]
    price, greeks, whole = np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
    gaps = []
    for cell in turns[0][2][1].sections["ladder"].rows():
        moved = [
            (
                contract,
                volatility.moved(model, cell["vol_shift"], volatility.units(model, market)),
                dataclasses.replace(market, spot=market.spot * (1 + cell["spot_shift"])),
            )
            for contract, model, market in trades
        ]
        apart = outcomes([(trade, None) for trade in moved], one)
        value = sum(entry.quantity * each.value for entry, each in zip(book, apart, strict=True))
        gaps.append(abs(cell["value"] - value) / (cell["error"] + sum(x.error for x in apart)))
    figures = f"{show(whole - greeks)} over the price's {show(price)}"
    report("The ladder of 11 by 5 on 300 mixed trades", figures, (whole - greeks) / price, most=8)
    report("The whole report, with vega and rho", show(whole), whole / price)
    report("Its cells less separate prices, over the errors", "the largest", max(gaps), most=1)


_RUN = """
import resource, sys, time
from sojourn.cli import main
main(["risk", sys.argv[1], "--jobs=1", "-o", sys.argv[2]], standalone_mode=False)
print(time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _cheap_rows(count: int) -> str:
    """A hundred options on each underlying: calls and knock-outs, with one expiry."""
    rng = np.random.default_rng(0)
    lines = [
        "name,desk,underlying,quantity,contract,payoff,strike,expiry,lower,model,sigma,spot,rate"
    ]
    for k in range(count):
        if not k % 100:
            spot, sigma = round(rng.uniform(50, 150), 2), round(rng.uniform(0.15, 0.4), 4)
        kind, lower = ("European", "") if k % 2 else ("Barrier", round(0.9 * spot, 2))
        strike, quantity = round(spot * rng.uniform(0.9, 1.2), 2), rng.integers(-500, 500)
        lines.append(
            f"{k},d{k % 7},u{k // 100},{quantity},{kind},call,{strike},1,{lower},BlackScholes,"
            f"{sigma},{spot},0.03"
        )
    return "\n".join(lines) + "\n"


def risk_growth() -> None:
    """The whole command in a new process, from a CSV file to JSON. Its memory is Linux's count."""
    times, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        book, output = Path(folder, "book.csv"), Path(folder, "risk.json")
        for count in (100, 10_000, 100_000):  # The first compiles.
            book.write_text(_cheap_rows(count))
            seconds, kilobytes = map(float, alone("-c", _RUN, str(book), str(output)))
            times.append(seconds)
            peaks.append(kilobytes / 1e6)
    name = "sojourn risk, from 10,000 to 100,000 trades"
    report(f"{name}: time", ", ".join(map(show, times[1:])), times[2] / times[1], most=12)
    report(f"{name}: memory in GB", f"{peaks[1]:.2f}, {peaks[2]:.2f}", peaks[2], most=1)
