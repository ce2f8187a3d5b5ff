"""A level's factorisations are freed when the next begins, and not when the collector runs."""

import gc

import pytest

import sojourn as sj
from sojourn.pricing.steppers.base import Stepper
from sojourn.solvers.flow import Flow

MARKET = sj.Market(100, 0.03)
BARRIER = sj.Barrier(sj.Call(100), 0.5, lower=90)
CHAIN = sj.MarkovChain([80, 100, 120], [[-1, 1, 0], [1, -2, 1], [0, 1, -1]])


def alive():
    """By `type`, since `isinstance` would follow any dead proxy that another test has left."""
    return sum(issubclass(type(each), Stepper | Flow) for each in gc.get_objects())


@pytest.mark.parametrize(
    "model",
    [
        sj.Kou(0.2, 1, 0.4, 10, 8),
        sj.Heston(0.04, 1.5, 0.04, 0.3, -0.7),
        sj.Bates(0.04, 1.5, 0.04, 0.3, -0.7, 0.5, -0.1, 0.15),
        sj.CTMCHeston(0.04, 1.5, 0.04, 0.3, -0.7, states=5),
        CHAIN,
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_no_operator_outlives_its_price(model):
    sj.price(BARRIER, model, MARKET, tol=0.1)  # Compiling leaves cycles of its own.
    gc.collect()
    gc.disable()
    try:
        before = alive()
        sj.price(BARRIER, model, MARKET, tol=0.1)
        assert alive() == before
    finally:
        gc.enable()
