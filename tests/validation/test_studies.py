import dataclasses

import pytest

import sojourn as sj
from sojourn.validation import convergence_study, cross_check
from tests.support import pairs
from tests.support.checks import MARKET, MODEL

CALL, BARRIER = sj.European(sj.Call(100), 1.0), sj.Barrier(sj.Call(100), 1.0, 90)


@pytest.mark.parametrize("place", [0, 1, 4], ids=["black-scholes", "cev", "kou"])
def test_the_chain_is_of_second_order(place):
    study = convergence_study(BARRIER, pairs.MODELS[place], MARKET, sizes=[50, 100, 200])
    assert study.orders == pytest.approx([2, 2], abs=0.2)
    assert study.sizes == pytest.approx([50, 100, 200], rel=0.25)


def test_a_study_prints_and_plots(tmp_path):
    study = convergence_study(CALL, MODEL, MARKET, method="monte-carlo", sizes=[100, 10**4, 10**6])
    assert 0.2 < study.order < 0.9
    assert str(study).split()[:5] == ["paths", "value", "error", "order", "seconds"]
    figure = convergence_study(CALL, MODEL, MARKET).plot(study.plot().axes)
    assert [len(axes.lines) for axes in figure.axes] == [2, 2]
    assert figure.axes[0].get_xscale() == figure.axes[0].get_yscale() == "log"
    figure.savefig(tmp_path / "study.png")


@pytest.mark.parametrize(
    "bad", [{"method": "tree"}, {"vary": "paths"}, {"sizes": [100]}, {"sizes": [100, 101]}]
)
def test_bad_studies(bad):
    with pytest.raises(sj.InputError, match=f"^{next(iter(bad))}"):
        convergence_study(CALL, MODEL, MARKET, **bad)


def test_every_method_that_applies_is_run():
    found = cross_check(CALL, MODEL, MARKET, paths=20_000)
    assert list(found.results) == [
        "chain",
        "fourier",
        "closed form",
        "finite differences",
        "Monte Carlo",
    ]
    assert found
    assert "subordination" in found.skipped
    assert str(found).endswith("verdict: agree")
    assert "jump-count sum" in cross_check(BARRIER, pairs.CHAIN, MARKET, paths=20_000).results


@dataclasses.dataclass(frozen=True, eq=False)
class Mistaken(sj.Merton):
    """Its transform and its density both have the jumps' mean with the wrong sign."""

    def _raw(self, s, time):
        return super()._raw(-s, time)

    def _density(self, y, start, end):
        return super()._density(-y, start, end)

    def _landmarks(self):
        return -super()._landmarks()[::-1]


def test_a_wrong_model_fails():
    option, parameters = sj.European(sj.Put(80), 1.0), (0.15, 1.0, -0.15, 0.1)
    assert cross_check(option, sj.Merton(*parameters), MARKET, paths=20_000).passed
    found = cross_check(option, Mistaken(*parameters), MARKET, paths=20_000)
    assert found.verdict == "disagree"
    assert ("chain", "Monte Carlo") in found.conflicts


def test_a_users_own_price_is_judged():
    found = cross_check(
        BARRIER, MODEL, MARKET, paths=2000, others={"good": 8.1388, "bad": (8.2, 0.01)}
    )
    assert all("bad" in pair for pair in found.conflicts)
    assert not found


def test_one_method_alone_is_no_check():
    option = sj.BondOption(sj.Put(0.9), 1.0, 3.0, dates=2)
    issuer = sj.Defaultable(sj.CIR(0.03, 0.5, 0.04, 0.1), 0.01, recovery=0.4)
    assert cross_check(option, issuer).verdict == "unchecked"


def test_a_call_on_a_strict_local_martingale_is_not_simulated():
    assert "local martingale" in cross_check(CALL, sj.CEV(0.004, 2), MARKET).skipped["Monte Carlo"]


def test_rare_paths_raise_no_false_alarm():
    wild = cross_check(sj.European(sj.Call(100), 10), sj.BlackScholes(2.0), MARKET, paths=2000)
    assert "too rare" in wild.skipped["Monte Carlo"]
    no_touch = sj.Barrier(sj.Cash(1), 1.0, 40, 250)
    assert cross_check(no_touch, MODEL, MARKET, paths=500).passed


def on_assets(count):
    correlation = [[1 if i == j else 0.5 for i in range(count)] for j in range(count)]
    option = sj.European(sj.WorstOf(sj.Put(100)), 1.0)
    return option, sj.MultiAsset([MODEL] * count, correlation), [MARKET] * count


def test_two_assets():
    check = cross_check(*on_assets(2), paths=20_000)
    assert (list(check.results), check.verdict) == (
        ["chain", "closed form", "Monte Carlo"],
        "agree",
    )
    study = convergence_study(*on_assets(2))
    assert study.errors[-1] < min(study.errors[0] / 10, 1e-4)


def test_four_assets_have_simulation_alone():
    check = cross_check(*on_assets(4), paths=2000)
    assert (list(check.results), check.verdict) == (["Monte Carlo"], "unchecked")
    study = convergence_study(*on_assets(4), method="monte-carlo", sizes=[100, 20_000])
    assert (
        abs(study.reference - check.results["Monte Carlo"].value)
        < check.results["Monte Carlo"].bound
    )
