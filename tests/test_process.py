"""Sojourn is a guest in its user's process, and leaves nothing running behind it."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from click.testing import CliRunner
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import sojourn as sj
from sojourn import _workers
from sojourn.cli import main

MODEL, MARKET = sj.BlackScholes(0.2), sj.Market(100)
BOOK = [(sj.European(sj.Call(100), expiry), MODEL, MARKET) for expiry in (1, 2, 3)]


def test_expm_multiply_draws_no_global_random_number(monkeypatch):
    rates = np.full(99, 500.0)
    diagonal = -np.r_[0, rates] - np.r_[rates, 0]
    walk = sparse.diags_array([rates, diagonal, rates], offsets=[-1, 0, 1], format="csr")
    columns, before = np.eye(100, 3), repr(np.random.get_state())  # noqa: NPY002
    monkeypatch.delattr(np.random, "set_state")
    values = sj.solvers.expm_action(walk, columns, 1.0, solver="expm_multiply")
    assert repr(np.random.get_state()) == before  # noqa: NPY002
    assert np.allclose(values, scipy.linalg.expm(walk.toarray()) @ columns, atol=1e-11)


def test_blas_keeps_its_threads_during_a_book():
    seen = set()

    def payoff(prices):
        seen.update(pool["num_threads"] for pool in threadpool_info())
        return prices

    with threadpool_limits(2), ThreadPoolExecutor(1) as executor:
        usual = {pool["num_threads"] for pool in threadpool_info()}
        sj.price_many([(sj.European(sj.Payoff(payoff), 1), MODEL, MARKET)], executor=executor)
    assert seen == usual


class Dying(Executor):
    """Finishes one chunk, and leaves the others pending, as Dask does when its scheduler dies."""

    def __init__(self):
        self.count = 0

    def submit(self, function, *arguments):
        self.count, future = self.count + 1, Future()
        if self.count > len(BOOK):
            raise RuntimeError("closed")
        if self.count == 1:
            future.set_result(function(*arguments))
        return future


def test_a_dead_executor_does_not_hang_a_book(monkeypatch):
    monkeypatch.setattr(_workers, "_SILENCE", 0.01)
    values = [each.value for each in sj.price_many(BOOK, executor=Dying())]
    assert values == [each.value for each in sj.price_many(BOOK)]


def test_a_lost_scheduler_ends_the_command_with_its_finished_rows(monkeypatch, tmp_path):
    class Client:
        def __init__(self, *arguments, **options):
            self.executor = Dying()

        status = property(lambda self: "closed" if self.executor.count > 2 else "running")
        __enter__ = nthreads = __exit__ = lambda self, *error: not error

        def get_executor(self, pure):
            return self.executor

    monkeypatch.setattr(_workers, "_SILENCE", 0.01)
    monkeypatch.setattr("distributed.Client", Client)
    rows = "".join(f"call,100,{expiry},BlackScholes,0.2,100,0\n" for expiry in (1, 2, 3))
    (tmp_path / "b.csv").write_text("payoff,strike,expiry,model,sigma,spot,rate\n" + rows)
    command = ["price", str(tmp_path / "b.csv"), "--scheduler", "stand-in", "--format", "json"]
    result = CliRunner().invoke(main, command)
    statuses = [row["status"] for row in json.loads(result.stdout)["results"]]
    assert (result.exit_code, sorted(statuses)) == (1, ["failed", "failed", "ok"])
    assert "was lost after 1 of the trades" in result.stderr


def running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stream:
            return stream.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_workers_end_with_their_caller(number):
    code = """
import os, time
from sojourn._workers import processes
with processes(1) as pool:
    print(pool.submit(os.getpid).result(), flush=True)
    pool.submit(time.sleep, 100).result()
"""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **streams) as caller:
        worker = int(caller.stdout.readline())
        os.kill(caller.pid, number)
    deadline = time.monotonic() + 20
    while running(worker) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running(worker)
