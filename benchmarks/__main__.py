"""Run every benchmark, or those named: ``python -m benchmarks barrier strikes``."""

import sys

from benchmarks import (
    against_quantlib,
    assets,
    backends,
    books,
    calibration,
    fitted,
    heston,
    jumps,
    paths,
    scaling,
    smile,
    startup,
    state,
    swaption,
)

BENCHMARKS = {
    "barrier": against_quantlib.barrier,
    "american": against_quantlib.american,
    "exponential": scaling.exponential,
    "strikes": scaling.strikes,
    "greeks": scaling.greeks,
    "dates": scaling.dates,
    "jump-barriers": jumps.continuous,
    "jump-daily": jumps.daily,
    "jump-routes": jumps.routes,
    "toeplitz": jumps.toeplitz,
    "heston-barriers": heston.barriers,
    "heston-daily": heston.daily,
    "fitted": fitted.matrix,
    "fitted-draws": fitted.draws,
    "phoenix": state.phoenix,
    "state": state.contracts,
    "two-assets": assets.against_quantlib,
    "worst-of": assets.phoenix,
    "assets-simulation": assets.against_simulation,
    "swaption": swaption.bermudan,
    "calibration": calibration.heston,
    "calibration-chains": calibration.chains,
    "american-implied": calibration.american,
    "smile": smile.surfaces,
    "simulation": heston.simulation,
    "heston-memory": heston.memory,
    "asian-heston": paths.heston,
    "asian-cgmy": paths.cgmy,
    "asian-scaling": paths.scaling,
    "backends": backends.table,
    "million": backends.million,
    "book": books.cores,
    "book-growth": books.growth,
    "ladder": books.ladder,
    "risk-growth": books.risk_growth,
    "startup": startup.startup,
    "signatures": startup.signatures,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
