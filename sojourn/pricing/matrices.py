"""The finite problem behind a price, as SciPy objects."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract
from sojourn.contracts.claim import Term
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market
from sojourn.models.base import Model
from sojourn.pricing import induction, routes, translation
from sojourn.pricing.arguments import make_job
from sojourn.pricing.assets import matrices as assets
from sojourn.pricing.cautions import caution
from sojourn.pricing.finite.claims import Stopped
from sojourn.pricing.finite.problem import Problem
from sojourn.pricing.job import VALUE, Job
from sojourn.pricing.reductions import value
from sojourn.pricing.steppers.base import ChainStepper

_ONE_PHASE = {Term.CONTINUOUS_BARRIER, Term.DATED_BARRIER, Term.BERMUDAN, Term.AMERICAN}
#: The level if no number of states is asked for: the fourth, on which `price` often ends.
_LEVEL = 6
#: With this many times `price`'s own time steps, their error is about that of rounding.
_MORE_STEPS = 16
#: The states on either side of the spot that its interpolation may use.
_NEAR = 9
#: No family's grid of more states than this fits in memory.
_MAX_STATES = 10**7
_NO_CHAIN = (
    "this trade needs no chain from its spot: it has no time or volatility left, has breached its "
    "barrier, or has a dividend today"
)


@dataclass(frozen=True, eq=False, repr=False)
class FiniteProblem:
    """One level's chain. Each array has an entry for each state.

    Attributes
    ----------
    states
        Today's prices. With a second factor, each is repeated for each of its states. With several
        assets there is a column for each.
    generator
        A sparse matrix: today's rates, with killing and discounting on its diagonal.
    terminal
        The payoff at expiry, with its kinks projected onto the states.
    readout
        The weights that give the value at the spot.
    mask
        True where no barrier is breached.
    value
        The price on this level, with no extrapolation.
    """

    states: Array
    generator: Any
    terminal: Array
    readout: Array
    mask: Any
    value: float

    @property
    def is_generator(self) -> bool:
        """Whether it is a true generator: no rate between two states is negative."""
        entries = self.generator.tocoo()
        return bool((entries.data[entries.row != entries.col] >= 0).all())

    def __repr__(self) -> str:
        kind = "a true generator" if self.is_generator else "some rates negative"
        return f"<FiniteProblem of {len(self.states):,} states, {kind}, value {self.value:.9g}>"


def discretise(
    contract: Contract,
    model: Model,
    market: Market | Sequence[Market] | None = None,
    *,
    states: int | None = None,
    method: str = "chain",
) -> FiniteProblem:
    """The finite problem that `price` solves on one level.

    For a European or a continuous knock-out, with constant rates and a model that does not change
    with time, ``value = readout @ expm(generator * expiry) @ terminal``. Otherwise `value` also
    takes in the dates, dividends and changes of the generator.

    Parameters
    ----------
    contract, model, market
        A European, Bermudan, American or knock-out, with one strike and one spot.
    states : int, optional
        The level with the nearest number of states is taken. A finite chain has its own.
    method : {"chain", "subordination"}

    Examples
    --------
    >>> import sojourn as sj
    >>> from scipy.sparse.linalg import expm_multiply
    >>> option = sj.Barrier(sj.Call(100), expiry=1.0, lower=90)
    >>> problem = discretise(option, sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02), states=200)
    >>> by_hand = problem.readout @ expm_multiply(problem.generator * 1.0, problem.terminal)
    >>> round(float(by_hand), 2), bool(abs(by_hand - problem.value) < 1e-9), problem.is_generator
    (8.14, True, True)
    """
    check.choice("method", method, (routes.CHAIN, routes.SUBORDINATION))
    job, shape = make_job(contract, model, market, None, method)
    if shape:
        raise InputError("strike and spot must each be one number to discretise")
    if others := job.claim.terms() - _ONE_PHASE:
        raise UnsupportedError(
            f"{min(term.value for term in others)} takes more than one generator and payoff; "
            "discretise takes a European, a Bermudan, an American or a knock-out"
        )
    wanted = None if states is None else check.count("states", states, 3, _MAX_STATES)
    if job.assets:
        routes.check(job)
        if assets.needs_no_grid(job):
            raise UnsupportedError(_NO_CHAIN)
        problem = FiniteProblem(*assets.finite_problem(job, wanted))
    elif job.process.signed is not None:
        positive, offset = translation.translated(job)
        problem = _on_prices(positive, wanted)
        problem = dataclasses.replace(problem, states=problem.states - offset)
    else:
        problem = (_on_prices if job.process.states is None else _on_states)(job, wanted)
    caution(job.claim, job.process, market)
    return problem


def _on_states(job: Job, wanted: int | None) -> FiniteProblem:
    problem = Problem(job, job.scenarios[0])
    if problem.lattice.line or problem.lattice.recoveries is not None:
        raise UnsupportedError(
            "a short rate or a recovery has no one chain to show; use model.chain(horizon, states)"
        )
    if wanted not in (None, problem.states.size):
        raise check.reject("states", f"None or {problem.states.size}, the chain's own", wanted)
    chain = Stopped(problem)
    final = chain.final()
    if not chain.continuous and job.claim.dates()[-1] == job.claim.expiry:
        final = chain.knocked(final)
    states, readout = np.resize(problem.states, len(final)), np.zeros(len(final))
    readout[problem.lattice.readers.indices[0]] = 1.0
    mask = np.append(~chain.hit, np.zeros(len(final) - chain.size, bool))
    generator = chain.flow.form(0).matrix
    if chain.doubled and chain.continuous and not mask[readout > 0].all():
        readout = (
            np.roll(readout, chain.size)
            * (readout @ np.resize(chain.units, len(final)))
            / chain.scale
        )
    return FiniteProblem(
        states, generator, final[:, 0], readout, mask, value(job).values[VALUE, 0].item()
    )


def _on_prices(job: Job, wanted: int | None) -> FiniteProblem:
    from scipy import sparse

    claim, knock, case = job.claim, job.claim.knock, routes.Case(job, value)
    breached = knock.hits(job.spots.item()) and (knock.dates is None or knock.dates[0] == 0)
    if not claim.expiry or breached or job.drop_today or case.is_certain():
        raise UnsupportedError(_NO_CHAIN)
    grids, level = routes.chain_for(job), _LEVEL
    if wanted is not None:
        level = 2
        while grids.size(level) + grids.size(level + 1) < 2 * wanted and grids.fits(level):
            level += 1
    if not grids.fits(level):
        raise UnsupportedError("this grid is past the limit on memory; use fewer states")
    if not (claim.american or claim.dates().size):
        grids = dataclasses.replace(grids, pace=_MORE_STEPS * grids.pace)
    rolled = (induction.American if claim.american else induction.Induction)(grids)
    price = rolled.solve(job.scenarios[0], level).values[VALUE, 0].item()
    stepper, prices = rolled.stepper, rolled.states
    assert isinstance(stepper, ChainStepper)
    near = np.arange(-_NEAR, _NEAR) + prices.searchsorted(job.spots.item())
    near, weights = near[(near >= 0) & (near < prices.size)], np.zeros(prices.size)
    units = 1.0 * (near[:, None] == np.arange(prices.size))
    weights[near] = stepper.read(np.arange(near.size), job.spots.repeat(near.size), units, units)[
        VALUE
    ]
    today = stepper.first_stretch() if job.process.jumps else 0.0
    generator, layers = sparse.csr_array(stepper.generator(0.0, today)), stepper.layers
    terminal, size = rolled.terminal(), prices.size * layers
    if generator[:size, size:].count_nonzero():  # A jump past a barrier adds to the rebate.
        prices, terminal = np.append(prices, np.inf), np.append(terminal, 1)
        weights = np.append(weights, 0)
    else:
        generator = generator[:size, :size]
    generator.eliminate_zeros()
    states = prices.repeat(layers)
    readout, mask = np.outer(weights, stepper.weights).ravel(), ~knock.hits(states)
    return FiniteProblem(states, generator, terminal.repeat(layers), readout, mask, price)
