"""Price the same trades under this checkout and under another commit, and report what differs.

Run ``python -m benchmarks.compare REV [TEXT]``; only cells whose names hold TEXT are priced. Each
tree has a process of its own. They take turns on a quick trade, so that both meet the same noise,
and price a slow one side by side.
"""

import collections
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
#: A trade is timed again, in turns, for about this many seconds; one that takes longer is not.
_SECONDS, _MOST_TURNS = 0.15, 40
#: Times that differ by more, either way, may hold a compilation or noise, and get more turns.
_UNEQUAL, _EXTRA_TURNS = 1.25, 3
#: Derivatives by a parameter come with no error. They may differ by this share, or by `tol`.
_GREEK_SHARE = 0.02
_QUANTITIES = {"value": "error", "delta": "delta_error", "gamma": "gamma_error"}
_QUANTITIES["theta"] = "theta_error"
Outcome = dict[str, Any]


def outcome(trade: Any) -> Outcome:
    """Each quantity with its error, whether the trade converged, and its time."""
    import sojourn as sj

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            result = trade.run()
        except (sj.UnsupportedError, sj.InputError) as error:
            return {"refused": str(error)}
        seconds = time.perf_counter() - start
    if isinstance(result, dict):
        tol = trade.options.get("tol", 1e-5)
        pairs = {n: (v, _GREEK_SHARE / 2 * np.abs(v) + tol) for n, v in result.items()}
    else:
        pairs = {n: (getattr(result, n), getattr(result, e)) for n, e in _QUANTITIES.items()}
    return {
        "numbers": {name: np.reshape(pair, (2, -1)).tolist() for name, pair in pairs.items()},
        "converged": not any(each.category is sj.AccuracyWarning for each in caught),
        "seconds": seconds,
    }


def serve() -> None:
    """Price the trade whose position comes on each line of input."""
    from benchmarks.trades import draw

    trades = draw()
    for line in sys.stdin:
        print(json.dumps(outcome(trades[int(line)])), flush=True)


@contextlib.contextmanager
def checkout(revision: str) -> Iterator[Path]:
    """A folder that holds the package as it was at that commit."""
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", revision, "sojourn"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", tree], input=archive, check=True)
        yield Path(tree)


@contextlib.contextmanager
def _worker(tree: Path) -> Iterator[Any]:
    """A process that imports `sojourn` from `tree`, and the trades from this checkout."""
    code = f"import sys; sys.path.append({str(ROOT)!r}); import benchmarks.compare as c; c.serve()"
    with subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=tree,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process


def _ask(workers: list[Any], place: int) -> list[Outcome]:
    for worker in workers:
        print(place, file=worker.stdin, flush=True)
    return [json.loads(worker.stdout.readline()) for worker in workers]


def _timed(workers: list[Any], place: int) -> list[Outcome]:
    pair = _ask(workers, place)
    if any("refused" in each for each in pair):
        return pair
    usual = min(int(_SECONDS / min(each["seconds"] for each in pair)), _MOST_TURNS)
    for turn in range(usual + _EXTRA_TURNS):
        quickest, slowest = sorted(each["seconds"] for each in pair)
        if turn >= usual and slowest < _UNEQUAL * quickest:
            break
        for worker, each in zip(workers, pair, strict=True):
            each["seconds"] = min(each["seconds"], _ask([worker], place)[0]["seconds"])
    return pair


def faults(old: Outcome, new: Outcome) -> Iterator[str]:
    """The ways in which `new` is worse than `old`, or disagrees with it."""
    if "refused" in old:
        return
    if "refused" in new:
        yield f"is now refused: {new['refused']}"
        return
    if old["converged"] and not new["converged"]:
        yield "no longer converges"
    for name, before in old["numbers"].items():
        (a, error_a), (b, error_b) = np.array(before), np.array(new["numbers"][name])
        if (np.abs(a - b) > error_a + error_b + 1e-12 * np.abs(a)).any():
            yield f"{name} was {a} ± {error_a}, and is {b} ± {error_b}"


def compare(revision: str, text: str = "") -> int:
    """Print the report, and return the number of faults."""
    from benchmarks.trades import draw

    trades = [(k, trade) for k, trade in enumerate(draw()) if text in trade.cell]
    ratios, count = collections.defaultdict(list), 0
    with checkout(revision) as tree, _worker(tree) as theirs, _worker(ROOT) as ours:
        for place, trade in trades:
            old, new = _timed([theirs, ours], place)
            for fault in faults(old, new):
                print(f"{trade.cell} ({trade.extra}): {fault}", flush=True)
                count += 1
            if "seconds" in old and "seconds" in new:
                ratios[trade.cell].append(new["seconds"] / old["seconds"])
    every = [ratio for each in ratios.values() for ratio in each]
    cells = {cell: statistics.geometric_mean(each) for cell, each in ratios.items()}
    print(f"{len(trades)} trades, of which both price {len(every)}; {count} faults")
    print(f"Time here over time at {revision}: median {statistics.median(every):.3f}")
    ranked = sorted(cells, key=cells.__getitem__, reverse=True)
    for cell in dict.fromkeys([*ranked[:8], *ranked[-3:], *{"plain barrier"} & set(cells)]):
        print(f"  {cells[cell]:.2f}  {cell}")
    return count


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit("Give the commit to compare with: make compare REV=<commit>")
    sys.exit(compare(*sys.argv[1:]) > 0)
