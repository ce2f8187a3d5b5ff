"""Is `error` honest? Seeded random trades against independent prices.

Run ``python -m benchmarks.sweep``, or name some of the families. It fails unless 99% are within
their `error` and none that converged is outside its tolerance. A family of which fewer than 99%
converge is marked as a missed target.
"""

import contextlib
import functools
import statistics
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import sojourn as sj
from benchmarks import peers
from sojourn.pricing import routes
from tests.support import assets, cases, fitted, heston, scripts, seasoned, stateful, surfaces
from tests.support.kou_wang import transform_price
from tests.support.quadrature import integrate

# How far QdFpAmericanEngine is trusted, once two of its finest schemes agree to that.
_PEER_ERROR = 2e-8


#: A value and its own uncertainty, or None if there is none to be had.
Reference = tuple[float, float] | None


def _trusted(function: Callable[..., Any], uncertainty: float = 0.0) -> Callable[..., Reference]:
    return lambda *trade, tol: (function(*trade), uncertainty)


def _american(*trade: Any, tol: float) -> Reference:
    try:
        schemes = ("highPrecision", (16, 48, 1e-10))
        first, second = (peers.fixed_point(*trade, scheme)() for scheme in schemes)
        if abs(first - second) > _PEER_ERROR:
            first, second = second, peers.fixed_point(*trade, (32, 96, 1e-11))()
    except RuntimeError:  # It does not price an exercise region with two boundaries.
        return None
    return (second, _PEER_ERROR) if abs(first - second) <= _PEER_ERROR else None


def _fourier(*trade: Any, tol: float) -> Reference:
    result = sj.price(*trade, tol=tol / 30, method="fourier")
    return (result.value, result.error) if result.converged else None


def _wavelets(contract: Any, *rest: Any, tol: float) -> Reference:
    return _fourier(cases.as_function(contract), *rest, tol=3 * tol)


def _finer(*trade: Any, tol: float) -> Reference:
    result = sj.price(*trade, tol=tol / 10)
    return (result.value, result.error) if result.error < tol / 3 else None


class Family(NamedTuple):
    draw: Callable[[int], Any]
    reference: Callable[..., Reference]
    count: int
    method: str | None = "chain"
    #: From the drawn contract and model and the seed, the pair to price.
    restate: Callable[[Any, Any, int], Any] = lambda contract, model, seed: (contract, model)


def _jumps(name: str) -> Family:
    return Family(functools.partial(cases.with_jumps, name), _fourier, 300)


def _any_jumps(seed: int) -> Any:
    names = list(cases.JUMP_MODELS)
    return cases.with_jumps(names[seed % len(names)], seed // len(names))


def _loosened(draw: Callable[[int], Any]) -> Callable[[int], Any]:
    return lambda seed: (*draw(seed)[:3], 100 * draw(seed)[3])


def _scripted(contract: Any, model: Any, seed: int) -> tuple[Any, Any]:
    """Half of them with no levels declared."""
    return scripts.restated(contract, seed // 2 % 2), model


def _dated(seed: int) -> Any:
    return (cases.discrete_barrier, cases.bermudan)[seed % 2](seed // 2)


def _dated_with_jumps(seed: int) -> Any:
    """A barrier that was drawn, or else a Bermudan or an Asian on the European's terms."""
    contract, *rest = _any_jumps(seed)
    if isinstance(contract, sj.European):
        kind = (sj.Bermudan, sj.Asian)[seed // 6 % 2]
        contract = kind(contract.payoff, contract.expiry, 2 + seed % 5)
    return contract, *rest


def _correlated(seed: int) -> Any:
    return fitted.trade(seed, ("heston", "bates", "sabr"), ("barrier", "dated"))


def _under_levy(seed: int) -> Any:
    return fitted.trade(seed, ("vg", "cgmy", "nig"), ("barrier", "dated", "asian", "lookback"))


def _state_under_models(seed: int) -> Any:
    kinds, models = list(stateful.KINDS), list(stateful.MODELS)[1:]
    return stateful.trade(kinds[seed % len(kinds)], models[seed // len(kinds) % len(models)], seed)


def _other_method(*trade: Any, tol: float) -> Reference:
    """On a chain that is not spectral, for as long as is worth waiting."""
    others = tuple(route for route in routes.ON_PRICES if "pectral" not in route.sentence)
    with mock.patch.object(routes, "ON_PRICES", others), contextlib.suppress(sj.UnsupportedError):
        result = sj.price(*trade, tol=tol / 3, method="chain", time_limit=2.0)
        return (result.value, result.error) if result.error < 3 * tol else None
    return None


_CLOSED, _QUADRATURE = _trusted(sj.validation.closed_form), _trusted(integrate)
FAMILIES = {
    "continuous": Family(cases.continuous_barrier, _CLOSED, 20_000),
    "cev": Family(cases.cev_european, _CLOSED, 2000),
    "discrete": Family(cases.discrete_barrier, _QUADRATURE, 2000),
    "bermudan": Family(cases.bermudan, _QUADRATURE, 1000),
    "dividends": Family(cases.with_dividends, _QUADRATURE, 1000),
    "american": Family(cases.american, _american, 2000),
    "kou-barriers": Family(cases.kou_barrier, _trusted(transform_price, 1e-7), 1000),
    "state-dependent": Family(
        cases.kou_barrier,
        _trusted(transform_price, 1e-7),
        200,
        restate=lambda contract, kou, seed: (contract, cases.restated(kou, seed % 2)),
    ),
    **{name: _jumps(name) for name in ("Merton", "Kou", "NIG", "CGMY", "VarianceGamma", "VGSato")},
    "fourier": Family(_any_jumps, _fourier, 1200, "fourier"),
    "elements": Family(cases.often_monitored, _wavelets, 600, "fourier"),
    "heston": Family(cases.heston_european, _trusted(heston.european, 1e-9), 1000),
    "heston-fourier": Family(
        cases.heston_european, _trusted(heston.european, 1e-9), 1000, "fourier"
    ),
    "heston-double": Family(cases.heston_double_barrier, _trusted(heston.double_barrier), 1000),
    "heston-barriers": Family(cases.heston_barrier, _finer, 300),
    "geometric": Family(
        cases.geometric_asian, _trusted(sj.validation.closed_form, 1e-12), 2000, "fourier"
    ),
    "geometric-chain": Family(_loosened(cases.geometric_asian), _CLOSED, 500),
    "lookbacks": Family(cases.lookback, _trusted(sj.validation.closed_form, 1e-10), 1000),
    "variance-swaps": Family(cases.variance_swap, _CLOSED, 500, "fourier"),
    "augmentation": Family(cases.path_dependent, _fourier, 300),
    "recursion": Family(cases.path_dependent, _fourier, 1000, "fourier"),
    "scripted": Family(_dated, _QUADRATURE, 600, None, _scripted),
    "scripted-jumps": Family(_dated_with_jumps, _fourier, 300, None, _scripted),
    **{
        f"fitted-{name}": Family(
            functools.partial(fitted.exact_trade, name),
            _trusted(exact, 1e-9),
            120,
            "chain" if name == "european" else None,
        )
        for name, (_, exact, _) in fitted.EXACT.items()
    },
    "fitted-correlated": Family(_correlated, _other_method, 100, None),
    "fitted-levy": Family(_under_levy, _other_method, 240, None),
    **{
        kind: Family(
            functools.partial(stateful.exact_trade, kind), _trusted(exact, 2e-7), 150, None
        )
        for kind, (_, exact) in stateful.KINDS.items()
    },
    **{
        f"seasoned-{name}": Family(
            functools.partial(seasoned.exact_trade, name), _trusted(exact, 1e-8), 150, None
        )
        for name, (_, exact) in seasoned.EXACT.items()
    },
    "state-models": Family(_state_under_models, _finer, 200, None),
    "surfaces": Family(surfaces.trade, _finer, 500, None),
    "leverage": Family(functools.partial(surfaces.trade, leveraged=True), _finer, 40, None),
    "assets": Family(assets.exact, _trusted(sj.validation.closed_form, 1e-8), 1300, None),
    "assets-dated": Family(assets.dated, _finer, 60, None),
    "three-assets": Family(functools.partial(assets.dated, count=3), _finer, 30, None),
    "bonds": Family(cases.bond, _trusted(sj.validation.closed_form, 1e-13), 1000),
    "bond-options": Family(cases.bond_option, _trusted(sj.validation.closed_form, 1e-13), 1500),
}


def sweep(name: str) -> bool:
    draw, reference, count, method, restate = FAMILIES[name]
    converged = covered = wrong = 0
    shares = []
    for seed in range(count):
        *trade, tol = draw(seed)
        if (known := reference(*trade, tol=tol)) is None:
            continue
        trade[:2] = restate(*trade[:2], seed)
        result, (exact, uncertainty) = sj.price(*trade, tol=tol, method=method), known
        miss = abs(result.value - exact)
        converged += result.converged
        covered += miss <= result.error + uncertainty
        wrong += result.converged and miss > tol + uncertainty
        shares.append(miss / result.error)
    checked = len(shares)
    print(
        f"{name}: {checked} trades ({count - checked} more had no reference), "
        f"{converged / checked:.2%} converged{'' if converged >= 0.99 * checked else ' (MISSED)'}, "
        f"{covered / checked:.2%} within error, "
        f"{wrong} converged outside tol, median true error / error {statistics.median(shares):.3f}",
        flush=True,
    )
    return covered >= 0.99 * checked and wrong == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.AccuracyWarning)
    passed = [sweep(name) for name in sys.argv[1:] or FAMILIES]
    sys.exit(not all(passed))
