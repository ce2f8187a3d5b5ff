import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import sojourn as sj
from sojourn.contracts.claim import Knock
from sojourn.market import Drop
from sojourn.pricing.arguments import make_job
from sojourn.pricing.reductions import value
from sojourn.pricing.rollback import timeline
from tests.support.checks import MARKET, MODEL
from tests.support.scripts import swing

KOU = sj.Kou(0.16, 1, 0.4, 10, 5)
CHAIN = sj.MarkovChain([85, 100, 112], [[-1, 1, 0], [2, -5, 3], [0, 2, -2]])
PUT, DATES = sj.Put(100), np.array([0.25, 0.5, 0.75, 1.0])


def priced(contract, model, **terms):
    """With terms added to its claim, as a future contract might have them."""
    job = make_job(contract, model, sj.Market(100, 0.05), 1e-4)[0]
    return value(job._replace(claim=job.claim._replace(**terms))).values[0, 0]


@pytest.mark.parametrize(
    ("contract", "model", "words"),
    [
        (sj.European(PUT, 1), MODEL, "birth-death"),
        (sj.European(PUT, 1), sj.BlackScholes(0), "one path"),
        (sj.European(PUT, 1), sj.Heston(0.04, 1.5, 0.04, 0.3, -0.7), "sum over frequencies"),
        (sj.Barrier(PUT, 1, upper=110, knock="in"), KOU, "less a knock-out.*dense generator"),
        (sj.Lookback("put", 1, monitoring=4), KOU, "Lindley"),
        (sj.Lookback("put", 1), KOU, "one one-touch.*chain"),
        (sj.Asian(PUT, 1), MODEL, "Večeř.*birth-death"),
        (sj.American(PUT, 1), CHAIN, "holder stops"),
    ],
)
def test_a_result_says_which_route_it_took(contract, model, words):
    assert re.search(words, sj.price(contract, model, sj.Market(100, 0.05)).route)


def test_the_table_of_levels_tends_to_the_result():
    for contract in (sj.Barrier(PUT, 1, upper=110, knock="in"), sj.Asian(PUT, 1)):
        result = sj.price(contract, MODEL, MARKET)
        misses = np.abs(np.array(result.level_values) - result.value)
        assert (np.diff(misses) < 0).all()
        assert len(result.table().splitlines()) == len(result.levels) + 2
    ladder = sj.price(sj.European(sj.Put([90, 100]), 1), MODEL, MARKET)
    assert ladder.level_values[:, -1] == pytest.approx(ladder.value, abs=0.01)
    assert sj.from_dict(sj.to_dict(ladder)).table() == ladder.table()


@pytest.mark.parametrize("model", [MODEL, KOU, CHAIN], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("terms", [{"knock": Knock(90.0)}, {"rights": DATES}, {"rights": None}])
@pytest.mark.parametrize(
    "contract",
    [sj.Asian(PUT, 1, 4), sj.Lookback("put", 1, 100), swing(100, DATES, 2)],
    ids=["A", "L", "rule"],
)
def test_terms_that_no_route_honours_together_are_refused(contract, terms, model):
    with pytest.raises(sj.UnsupportedError, match=r"no route honours .* together with"):
        priced(contract, model, **terms)


@pytest.mark.parametrize("model", [MODEL, KOU], ids=["Black-Scholes", "Kou"])
def test_a_barriers_dates_and_the_holders_are_kept_apart(model):
    def rule(time, spot, alive):
        if time in (0.25, 0.75):
            return 0.0, alive * (spot < 108)
        return [(0.0, alive), (alive * np.maximum(100 - spot, 0), 0.0)]

    script = sj.Scripted(DATES, rule, 1, [0, 1], levels=[100, 108])
    both = priced(sj.Barrier(PUT, 1, upper=108, monitoring=DATES[::2]), model, rights=DATES[1::2])
    assert both == pytest.approx(
        sj.price(script, model, sj.Market(100, 0.05), tol=1e-4).value, abs=2e-4
    )


def test_a_knock_in_with_exercise_dates_is_not_priced_by_parity():
    job = make_job(sj.Barrier(PUT, 1, upper=108, knock="in"), MODEL, MARKET, None)[0]
    knock = job.claim.knock._replace(into=job.claim.knock.into._replace(rights=DATES))
    with pytest.raises(sj.UnsupportedError, match="no route honours"):
        value(job._replace(claim=job.claim._replace(knock=knock)))


def test_the_timeline_merges_times_that_differ_by_rounding():
    stops = list(
        timeline(1.0, [0.6], [(0.1 + 0.2, Drop(2.0))], np.array([0.3]), None, np.array([0.3, 1]))
    )
    assert [stop[1:5] for stop in stops] == [
        (Drop(), False, False, 1),
        (Drop(), False, False, -1),
        (Drop(2.0), True, False, 0),
        (Drop(), False, False, -1),
    ]
    assert all(a.time > b.time for a, b in itertools.pairwise(stops))


def test_pricing_knows_no_model_or_contract_by_class_or_private_member():
    pattern = re.compile(
        r"\b(model|contract|payoff|process|claim)\._(?!replace)[a-z]|isinstance\((model|contract),"
    )
    for path in Path(sj.pricing.__file__).parent.rglob("*.py"):
        assert not pattern.search(path.read_text(encoding="utf-8")), path
