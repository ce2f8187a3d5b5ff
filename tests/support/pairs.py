"""Every model with every kind of contract but American and Bermudan options."""

import numpy as np

import sojourn as sj
from sojourn.models.surfaces import Surface

CALL, PUT = sj.Call(100), sj.Put(100)
_HESTON, _KOU = (0.04, 2.0, 0.04, 0.4, -0.6), (0.15, 2.0, 0.4, 15.0, 10.0)
MODELS = (
    sj.BlackScholes(0.2),
    sj.CEV(2.0, 0.5),
    sj.LocalVol(lambda s, t: 0.2 + 0.03 * t - 0.05 * np.tanh(np.log(s / 100))),
    sj.Merton(0.15, 1.0, -0.1, 0.1),
    sj.Kou(*_KOU),
    sj.LocalLevy(*_KOU, -0.5, 100),
    sj.JumpDiffusion(0.15, lambda s, y: 10 * np.exp(-12 * np.abs(y))),
    sj.VarianceGamma(0.2, 0.1, -0.15),
    sj.NIG(12, -4, 0.4),
    sj.CGMY(0.2, 8, 15, 1.2),
    sj.GeneralisedHyperbolic(1.5, 40, -5, 0.04, 1 / 12),
    sj.VGSato(0.2, 0.1, -0.15, 0.6),
    sj.RegimeSwitching([[-1, 1], [2, -2]], [sj.BlackScholes(0.15), sj.BlackScholes(0.3)]),
    sj.DiscreteRegimeSwitching([[0.9, 0.1], [0.3, 0.7]], [0.15, 0.3], 0.07),
    sj.Heston(*_HESTON),
    sj.Bates(*_HESTON, 0.5, -0.1, 0.1),
    sj.CTMCHeston(*_HESTON),
    sj.SABR(2.0, 0.5, 0.4, -0.3),
)
LATER_MODELS = (
    sj.Bachelier(20),
    sj.Displaced(0.13, 50),
    sj.ThreeHalves(0.04, 30, 0.06, 4, -0.6),
    sj.PiecewiseHeston(0.04, [0.2, 0.5], 2.0, [0.03, 0.05], [0.5, 0.3], [-0.7, -0.4]),
    sj.HestonLocalVol(
        *_HESTON, Surface([0.2, 0.5], [[80, 100, 125]] * 2, [[1.2, 1, 0.9], [1.1, 1, 1]])
    ),
)
_Q = np.array([[-3, 2, 1, 0], [2, -5, 2, 1], [1, 3, -6, 2], [0, 1, 3, -4]])
CHAIN = sj.MarkovChain([85, 100, 108, 125], [_Q, 2 * _Q], [0.01, 0.03, -0.02, 0.2], [0.2])
CONTRACTS = {
    "European": sj.European(CALL, 0.5),
    "digital": sj.European(sj.DigitalPut(95), 0.5),
    "barrier": sj.Barrier(CALL, 0.5, lower=90),
    "double barrier": sj.Barrier(PUT, 0.5, 80, 115, rebate=lambda s: s / 50),
    "knock-in": sj.Barrier(PUT, 0.5, upper=107, knock="in", rebate=1),
    "dated barrier": sj.Barrier(CALL, 0.5, lower=93, rebate=2, rebate_at="expiry", monitoring=6),
    "Asian": sj.Asian(CALL, 0.5),
    "dated Asian": sj.Asian(PUT, 0.5, 6, include_spot=True, past=[97]),
    "geometric Asian": sj.Asian(CALL, 0.5, 6, average="geometric"),
    "lookback": sj.Lookback("put", 0.5),
    "dated lookback": sj.Lookback("put", 0.5, 98, 99, monitoring=6),
    "variance swap": sj.VarianceSwap(0.04, 0.5, 6),
    "variance option": sj.VarianceOption(sj.Call(0.04), 0.5, 6, "simple"),
    "cliquet": sj.Cliquet(0.5, 6, -0.05, 0.05, 0.0),
    "recursion": sj.Recursion(sj.Call(0.1), 0.5, 6, h=np.abs, g=lambda y: 0.8 * y),
}
_DATES = np.arange(1, 7) / 12
WITH_STATE = {
    "window barrier": sj.Barrier(CALL, 0.5, sj.Steps([0.2, 0.5], [88, 94]), window=(0.1, 0.4)),
    "Parisian": sj.Parisian(CALL, 0.5, 0.05, lower=95),
    "step option": sj.StepOption(CALL, 0.5, 10, lower=95),
    "range accrual": sj.RangeAccrual(0.5, 6, 92, 106),
    "forward start": sj.ForwardStart(sj.Call(1.0), 0.2, 0.5),
    "floating Asian": sj.FloatingAsian("put", 0.5, 6, past=[97]),
    "compound": sj.Compound(sj.Call(4), 0.2, sj.European(CALL, 0.5)),
    "chooser": sj.Chooser(100, 0.2, 0.5),
    "swing": sj.Swing(PUT, 0.5, 6, 2),
    "target redemption": sj.TargetRedemption(98, _DATES, 15, leverage=2),
    "autocallable": sj.Autocallable(_DATES, 1.02, 0.01, 100, 0.9, True, 0.86, 24),
    "seasoned cliquet": sj.Cliquet(0.45, _DATES - 0.05, -0.05, 0.05, 0.0, past=[96, 99]),
}
_FLAT = sj.Market(100, 0.05, 0.02)
_REAL = sj.Market(100, sj.Curve([0.3, 1], [0.02, 0.05]), 0.01, [(0.25, 2.0)])
_CIR, _RATINGS = (
    sj.CIR(0.03, 0.5, 0.04, 0.3),
    sj.MarkovChain([0.01, 0.1], [[-1, 1], [2, -2]], start=0),
)
RATES = {
    "CIR": _CIR,
    "Vasicek": sj.Vasicek(-0.005, 0.3, 0.03, 0.02),
    "two factors": sj.Defaultable(sj.Vasicek(0.01, 0.3, 0.02, 0.01), _CIR),
    "one factor": sj.Defaultable(_CIR, lambda r: 0.01 + r, 0.4),
    "ratings": sj.Defaultable(_CIR, _RATINGS, 0.4),
    "two chains": sj.Defaultable(_RATINGS, _RATINGS, 0.4),
}
BONDS = {
    "bond": sj.ZeroCouponBond(3.0),
    "swaption": sj.BondOption(sj.Put(1), 1.0, 3.0, [(2, 0.03), (3, 0.03)]),
    "caplet": sj.Caplet(0.02, 1.0, 1.5),
    "rate option": sj.European(sj.Call(0.02), 1.0),
}

ALL = {
    f"{type(model).__name__}, {name}": (contract, model, _FLAT)
    for model in (*MODELS, CHAIN)
    for name, contract in CONTRACTS.items()
}
ALL |= {
    f"{type(model).__name__}, {name} with a curve and a dividend": (CONTRACTS[name], model, _REAL)
    for model in MODELS
    for name in ("European", "barrier", "dated Asian")
}
ALL |= {f"{m}, {c}": (BONDS[c], RATES[m], None) for m in RATES for c in BONDS}
ALL |= {
    f"{type(model).__name__}, {name}": (contract, model, _FLAT)
    for model in (*MODELS, CHAIN)
    for name, contract in WITH_STATE.items()
}
ALL |= {
    f"{type(model).__name__}, {name}": (contract, model, _REAL if k % 3 else _FLAT)
    for model in LATER_MODELS
    for k, (name, contract) in enumerate((CONTRACTS | WITH_STATE).items())
}
ALL |= {
    f"HullWhite, {name}": (each, sj.HullWhite(0.1, 0.01, _REAL.rate), None)
    for name, each in BONDS.items()
}
#: A fitted policy may fall short of the best by this share of the value.
_POLICY_LOSS = 0.01
_UNSEEN_PATHS, _LARGEST_PAYMENT = 5, 20.0


def disagreement(trade, paths, seed):
    """The gap between `price` and `monte_carlo`, as a share of what their errors allow."""
    simulated = sj.validation.monte_carlo(*trade, paths=paths, seed=seed)
    found = sj.price(*trade, tol=max(simulated.error / 2, 1e-7))
    allowed = 4 * simulated.error + simulated.bias + found.error
    if not simulated.error:  # No path may have met an event of a few chances in so many.
        allowed += _UNSEEN_PATHS * _LARGEST_PAYMENT / paths * (not simulated.value)
    if simulated.lower_bound and found.value > simulated.value:
        allowed += _POLICY_LOSS * found.value
    return abs(found.value - simulated.value) / allowed, f"{found} against {simulated}"
