"""The table of routes, which is the only place where a method is chosen.

The first route that serves the process and honours all of the claim's terms is taken. One may
decline once it has seen the grid, and one that is not `final` is followed by the next if it misses
the tolerance. A claim that no route honours is refused.
"""

import functools
import math
from collections.abc import Callable, Iterator, Set
from typing import Any

from sojourn._budget import if_time_allows
from sojourn.contracts.claim import Term
from sojourn.contracts.payments import Forward
from sojourn.errors import UnsupportedError
from sojourn.models.process import Process, required
from sojourn.pricing import certain, clocks, induction, rules, stages, strips, targets
from sojourn.pricing.assets import continuity
from sojourn.pricing.assets.rules import induction_for
from sojourn.pricing.conditions import (
    all_birth_death,
    almost_certain,
    bends,
    elements_pay,
    has_chain,
    has_few_assets,
    has_layers,
    has_recovery,
    is_finite,
    is_layered,
    no_cash,
    scalable,
    wavelets_pay,
)
from sojourn.pricing.finite import bonds, claims
from sojourn.pricing.finite.problem import once, refined
from sojourn.pricing.finite.statistics import Accruing, lookback
from sojourn.pricing.grids.domain import diffusion_domain
from sojourn.pricing.grids.jump_domain import jump_domain
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.refusals import refusal
from sojourn.pricing.routing import (
    BARRIERS,
    Case,
    Route,
    american,
    by_chain,
    densely_checked,
    on_dates,
    on_one_grid,
    on_one_path,
    only,
    paid,
    ruled,
    staged,
    stopped,
    within,
)
from sojourn.pricing.statistics import (
    averages,
    enlarged,
    extrema,
    floating,
    levels,
    lindley,
    recurrences,
    seasoned,
    stacked,
    sums,
    swept,
    touches,
    transitions,
    vecer,
)
from sojourn.pricing.steppers import birth_death, dense, diffusion, side_by_side, wavelets
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.dense import Dense, Subordinated
from sojourn.pricing.steppers.jumps import JumpStepper
from sojourn.pricing.steppers.lattice import Lattice
from sojourn.pricing.steppers.regimes import Regimes
from sojourn.pricing.steppers.spectral.family import elements_for
from sojourn.pricing.steppers.spectral.side_by_side import together
from sojourn.pricing.transforms import elements, european, mixtures

__all__ = ["METHODS", "Case", "chain_for", "check", "solve"]

CHAIN, FOURIER, SUBORDINATION = METHODS = "chain", "fourier", "subordination"


def _on_grids(grids: Discretisation) -> Estimate:
    if not grids.fits(4):
        raise UnsupportedError(
            f"this needs {6 * grids.mesh.cells:,} prices in each of {grids.layers(6)} states of "
            "the second factor, which is too many; fewer strikes, dates or states would price"
        )
    return _rolled_back(side_by_side.together(grids))


def _rolled_back(grids: Discretisation) -> Estimate:
    return induction.estimate(grids) if grids.domain.claim.rule is None else rules.on_grids(grids)


def _chain(
    sentence: str, method: str, serves: Callable[[Process], Any], kind: type[JumpStepper]
) -> Route:
    def grids(job: Job) -> Discretisation:
        return kind.discretisation(job, jump_domain(job))

    def price(case: Case) -> Estimate:
        own = grids(case.job)
        return dense.estimate(own, _on_grids) if issubclass(kind, Dense) else _on_grids(own)

    return Route(
        *(sentence, method, serves, by_chain, price),
        by_default=lambda case: method == CHAIN,
        chain=grids,
    )


def _wavelets(case: Case, kind: type[wavelets.Wavelets]) -> Estimate | None:
    """Left to itself it declines where a periodic grid is unsafe, or would soon be too large."""
    job, domain = case.job, jump_domain(case.job, periodic=True)
    if job.method is None and not wavelets.suit(job, domain):
        return None
    grids = kind.discretisation(job, domain)
    too_large = job.method is None and grids.layers(1) > 1 and not grids.fits(8)
    return None if too_large else _on_grids(grids)


class _DeclinedError(Exception):
    """A route's grids turn out not to suit the job, and the next route takes it."""


def _elements(job: Job) -> Discretisation:
    if (grids := elements_for(job)) is None:
        raise _DeclinedError
    return grids


def _certain(case: Case) -> Estimate:
    by_domain = case.process.is_diffusion and not (case.statistic or case.claim.underlying)
    return certain.estimate(case.job, case.domain.widest if by_domain else case.deviation())


def _lookback(method: Callable[[extrema.Excess], Estimate | None]) -> Callable[[Case], Estimate]:
    def solve_one(excess: extrema.Excess) -> Estimate:
        if (estimate := method(excess)) is None:
            raise _DeclinedError
        return estimate

    return lambda case: extrema.estimate(case.job, solve_one, case.value)


def _by_touches(case: Case) -> Estimate:
    method = functools.partial(touches.one_by_one, value=case.value)
    return extrema.estimate(case.job, method, case.value)


def _by_stacking(case: Case) -> Estimate:
    return _lookback(functools.partial(stacked.estimate, value=case.value))(case)


def _by_one_touch(grids: Callable[[Job], Discretisation]) -> Callable[[Case], Estimate]:
    return _lookback(functools.partial(touches.in_one_solve, grids_for=grids))


def _periodic(job: Job) -> Discretisation:
    kind = wavelets.Wavelets if job.process.increments else wavelets.LayeredWavelets
    return kind.discretisation(job, jump_domain(job, periodic=True))


# fmt: off
ON_PRICES = (
    Route(certain.ROUTE, None, lambda p: True, on_one_path,
          _certain, applies=Case.is_certain),
    Route(certain.ROUTE, None, lambda p: p.is_diffusion, by_chain, _certain, final=False,
          applies=almost_certain),
    Route("The gains only add up, so their Laplace transform is stepped back on spectral elements.",
          CHAIN, lambda p: p.is_diffusion or has_layers(p), only(Term.RULE),
          lambda c: targets.estimate(_elements(c.job)), applies=lambda c: targets.applies(c.job),
          final=False),
    Route("The price is a diffusion, so a birth-death chain with its moments is stepped back.",
          CHAIN, lambda p: p.is_diffusion, by_chain,
          lambda c: diffusion.estimate(c.job, c.domain, _on_grids),
          chain=lambda job: diffusion.discretisation(job, diffusion_domain(job))),
    Route("A European under a characteristic function is one sum over frequencies.",
          FOURIER, is_layered, within(), lambda c: european.estimate(c.job),
          applies=lambda c: european.applies(c.job)),
    Route("A range accrual is a strip of digitals, each of which is one sum over frequencies.",
          FOURIER, is_layered, paid(Term.RULE, Term.CLOCK),
          lambda c: strips.estimate(c.job, c.value),
          applies=lambda c: strips.applies(c.job), final=False),
    Route("Between a barrier's dates a Lévy model keeps the value smooth, so a few polynomial "
          "elements carry it.",
          FOURIER, lambda p: p.increments and p.stationary, only(Term.DATED_BARRIER),
          lambda c: elements.estimate(c.job), applies=lambda c: elements.applies(c.job),
          final=False),
    Route("The jumps are a mixture of exponentials, so polynomial elements of any size carry them.",
          FOURIER, mixtures.serves, only(*BARRIERS), lambda c: mixtures.estimate(c.job),
          applies=lambda c: mixtures.applies(c.job), final=False),
    Route("Every event is on a date, so the characteristic function steps wavelets between them.",
          FOURIER, lambda p: p.increments, on_dates, lambda c: _wavelets(c, wavelets.Wavelets)),
    Route("A second factor leaves the value smooth but for its corners, so spectral elements that "
          "shrink towards those are stepped back.",
          CHAIN, has_layers, within(*BARRIERS, Term.RULE, Term.LAG),
          lambda c: _rolled_back(together(_elements(c.job))),
          applies=lambda c: not c.job.level or c.job.bumped, final=False,
          by_default=elements_pay),
    Route("Every event is on a date, so a matrix of characteristic functions steps wavelets "
          "between them.",
          FOURIER, is_layered, on_dates, lambda c: _wavelets(c, wavelets.LayeredWavelets),
          by_default=wavelets_pay),
    _chain("Jumps join every pair of prices, so a chain with a dense generator is stepped back.",
           CHAIN, lambda p: p.jumps, Dense),
    _chain("The model is a Brownian motion on a random clock, so a Brownian chain is subordinated.",
           SUBORDINATION, lambda p: p.increments and p.increments.tilt is not None, Subordinated),
    _chain("A second factor diffuses, so the chain is a lattice of prices and its values.",
           CHAIN, lambda p: p.factor, Lattice),
    _chain("Each regime diffuses and switches only to its neighbours, so they make a lattice.",
           CHAIN, birth_death.serves, birth_death.BirthDeath,
           )._replace(honours=only(Term.AMERICAN), chain=None, applies=all_birth_death),
    _chain("The model switches between regimes, so each has its own chain, joined by the switches.",
           CHAIN, lambda p: p.regimes and p.has_generator, Regimes),
    Route("The claim changes with time, so each stage is stepped back on spectral elements of its "
          "own.",
          CHAIN, has_layers, staged(within(*BARRIERS, Term.RULE, Term.LAG)),
          lambda c: stages.estimate(c.job, _elements), final=False),
    Route("The claim changes with time, so each stage is stepped back on wavelets of its own.",
          FOURIER, lambda p: p.transform and not p.is_diffusion, staged(on_dates),
          lambda c: stages.estimate(c.job, _periodic), final=False,
          by_default=lambda c: c.process.increments or not c.process.has_generator),
    Route("The claim changes with time, so each stage is stepped back on a chain of its own.",
          CHAIN, has_chain, staged(by_chain), lambda c: stages.estimate(c.job, chain_for)),
    Route("Spectral elements are enlarged by a clock, which runs while the price is beyond a "
          "barrier.",
          CHAIN, lambda p: p.factor or (p.stationary and (p.is_diffusion or has_layers(p))),
          only(Term.CLOCK),
          lambda c: clocks.estimate(_elements(c.job)), final=False),
    Route("The chain is enlarged by a clock, which runs while the price is beyond a barrier.",
          CHAIN, has_chain, only(Term.CLOCK), lambda c: clocks.estimate(chain_for(c.job))),
    Route("The jumps are a mixture of exponentials, so polynomial elements carry one one-touch, "
          "and a lookback is its integral over the spot.",
          FOURIER, mixtures.serves, only(Term.EXTREMUM), _lookback(swept.estimate),
          final=False),
    Route("Returns do not depend on the price, so Lindley's recursion gives the extremum's law.",
          FOURIER, lambda p: p.transform, only(Term.EXTREMUM), _lookback(lindley.estimate),
          applies=lambda c: lindley.applies(c.job), final=False),
    Route("The price is a diffusion, so its chain is enlarged by the extremum so far.",
          CHAIN, lambda p: p.is_diffusion, only(Term.EXTREMUM), _lookback(levels.estimate),
          final=False),
    Route("A lookback is an integral over the spot of one one-touch, on wavelets.",
          FOURIER, lambda p: p.increments, only(Term.EXTREMUM), _by_one_touch(_periodic),
          applies=lambda c: scalable(c) and c.statistic.times is not None),
    Route("A lookback is an integral over the spot of one one-touch, on spectral elements.",
          CHAIN, has_layers, only(Term.EXTREMUM), _by_one_touch(_elements), applies=scalable,
          final=False),
    Route("A lookback is an integral over the spot of one one-touch, on a chain.",
          None, lambda p: has_chain(p) and not p.is_diffusion, only(Term.EXTREMUM),
          _by_one_touch(lambda job: chain_for(job)), applies=scalable),
    Route("A lookback is an integral of one-touches, which share one set of spectral elements.",
          CHAIN, lambda p: p.factor, only(Term.EXTREMUM), _by_stacking,
          applies=lambda c: stacked.applies(c.job), final=False),
    Route("A lookback is an integral of one-touches over their barrier.",
          None, lambda p: True, only(Term.EXTREMUM), _by_touches),
    Route("The average is the final price, so the claim is worth a number of shares.",
          None, lambda p: True, only(Term.AVERAGE), lambda c: floating.as_delivery(c.job, c.value),
          applies=lambda c: floating.is_final_price(c.claim)),
    Route("Today's fixing sets the first term, which shifts the payoff of the others.",
          None, lambda p: True, only(Term.SUM),
          lambda c: seasoned.fixing_today(c.job, c.statistic, c.value),
          applies=lambda c: not c.statistic.times[0]),
    Route("Only one return is left, so the claim is a European.",
          None, lambda p: True, only(Term.SUM),
          lambda c: seasoned.last_return(c.job, c.statistic, c.value),
          applies=lambda c: c.statistic.previous and c.statistic.times.size == 1 and bends(c)),
    Route("Under Black-Scholes, Večeř's change of numeraire makes a continuous average a put on "
          "one diffusion.",
          CHAIN, lambda p: p.is_diffusion and p.sigma is not None, only(Term.AVERAGE),
          lambda c: vecer.estimate(c.job, c.statistic, c.value),
          applies=lambda c: vecer.applies(c.job)),
    Route("Returns do not depend on the price, so the law of the average over the final price "
          "follows by a recursion.",
          FOURIER, lambda p: p.transform, only(Term.AVERAGE),
          lambda c: floating.estimate(c.job, c.statistic),
          applies=lambda c: c.claim.floats and no_cash(c)),
    Route("Returns do not depend on the price, so the average's law follows by a recursion.",
          FOURIER, lambda p: p.transform, only(Term.AVERAGE),
          lambda c: averages.estimate(c.job, c.statistic), applies=no_cash),
    Route("Returns do not depend on the price, so their sum's transform is a product over periods.",
          FOURIER, lambda p: p.transform, only(Term.SUM),
          lambda c: sums.estimate(c.job, c.statistic), applies=no_cash),
    Route("Returns do not depend on the price, so the law of the recursion follows step by step.",
          FOURIER, lambda p: p.transform, only(Term.RECURRENCE),
          lambda c: recurrences.estimate(c.job, c.statistic), applies=no_cash),
    Route("Spectral elements in the price and the factor are enlarged by the running average.",
          CHAIN, has_layers, only(Term.AVERAGE),
          lambda c: enlarged.estimate(c.job, c.statistic, _elements)),
    Route("Each period's densities are stepped forward on spectral elements, and carry the "
          "transform of the running sum.",
          CHAIN, has_layers, only(Term.SUM),
          lambda c: transitions.estimate(c.job, c.statistic, _elements)),
    Route("Each period's transition matrix, on spectral elements, carries the transform of the "
          "running sum.",
          CHAIN, lambda p: p.is_diffusion, only(Term.SUM),
          lambda c: transitions.estimate(c.job, c.statistic, _elements), final=False),
    Route("The chain on prices is enlarged by the running average.",
          CHAIN, has_chain, only(Term.AVERAGE),
          lambda c: enlarged.estimate(c.job, c.statistic, chain_for)),
    Route("The chain's transition matrix for each period carries the transform of the running sum.",
          CHAIN, has_chain, only(Term.SUM),
          lambda c: transitions.estimate(c.job, c.statistic, chain_for)),
)

ON_STATES = (
    Route("The short rate is sampled on ever finer lattices, which discount at their own states.",
          CHAIN, lambda p: not is_finite(p), within(Term.BERMUDAN, Term.BOND, Term.LAG),
          lambda c: refined(c.job, bonds.solve)),
    Route("The chain is finite, so its exponential gives the bond and the claim on it exactly.",
          CHAIN, is_finite, within(Term.BERMUDAN, Term.BOND, Term.LAG),
          lambda c: once(c.job, bonds.solve),
          applies=lambda c: c.claim.bond or c.claim.pays_recovery),
    Route("The chain is finite, so the exponential of its killed generator is exact.",
          CHAIN, is_finite, stopped, lambda c: claims.dated(c.job),
          applies=lambda c: not (c.claim.american and c.claim.expiry)),
    Route("The chain is finite, so each stage of the claim has an exponential that is exact.",
          CHAIN, is_finite, staged(within(*BARRIERS, Term.BERMUDAN, Term.LAG)),
          lambda c: claims.dated(c.job), applies=lambda c: not has_recovery(c.claim)),
    Route("The chain is finite, so the time beyond a barrier is a term in its generator.",
          CHAIN, is_finite, paid(Term.CLOCK), lambda c: once(c.job, claims.clocked),
          applies=lambda c: required(c.claim.knock.clock).delay == math.inf),
    Route("The chain is small, so each change in the states where the holder stops is located.",
          CHAIN, is_finite, american, lambda c: claims.american_exactly(c.job)),
    Route("The chain is large, so the American is extrapolated from ever denser dates.",
          CHAIN, is_finite, american, lambda c: claims.american_by_dates(c.job), final=False),
    Route("Dates missed the tolerance, so each change in where the holder stops is located.",
          CHAIN, is_finite, american, lambda c: claims.american_exactly(c.job, room=3)),
    Route("The chain is finite, and is enlarged by the contract's state.",
          CHAIN, is_finite, ruled, lambda c: rules.on_finite_chain(c.job)),
    Route("On a finite chain a lookback is a sum of no-touches, one for each level.",
          CHAIN, is_finite, paid(Term.EXTREMUM), lambda c: once(c.job, lookback)),
    Route("The average is already known, so only its discount is left to the chain.",
          CHAIN, is_finite, paid(Term.AVERAGE), lambda c: Accruing(c.job).known(),
          applies=lambda c: Accruing(c.job).is_known()),
    Route("The chain is small, so the continuous average's law is a cosine series.",
          CHAIN, is_finite, paid(Term.AVERAGE), lambda c: Accruing(c.job).by_series(),
          applies=lambda c: Accruing(c.job).has_series()),
    Route("The payoff is linear, so the sum's mean is all that the chain need give.",
          CHAIN, is_finite, paid(Term.SUM), lambda c: Accruing(c.job).expected(),
          applies=lambda c: isinstance(c.claim.final, Forward)),
    Route("The finite chain is enlarged by the sum so far.",
          CHAIN, is_finite, paid(Term.AVERAGE, Term.SUM), lambda c: Accruing(c.job).enlarged()),
)

ON_ASSETS = (
    Route("The barrier has many dates, so a continuous one a little further out stands for it.",
          CHAIN, has_few_assets, densely_checked,
          lambda c: continuity.estimate(c.job),
          applies=lambda c: not c.job.level and continuity.applies(c.job), final=False),
    Route("The assets' prices lie on a product of axes, whose generator is stepped back.",
          CHAIN, has_few_assets, on_one_grid,
          lambda c: induction_for(c.job).estimate()),
)
# fmt: on


def _candidates(job: Job, terms: Set[Term]) -> Iterator[Route]:
    process, method = job.process, job.method
    for route in ON_ASSETS if job.assets else ON_STATES if process.states else ON_PRICES:
        named = method is None or route.method is None or route.method == method
        if named and route.honours(terms) and route.serves(process):
            yield route


def solve(job: Job, value: Callable[[Job], Estimate]) -> Estimate:
    case, best = Case(job, value), None
    for route in _candidates(job, job.claim.terms()):
        if not (route.applies(case) and (job.method or route.by_default(case))):
            continue
        try:
            estimate = route.solve(case) if best is None else if_time_allows(route.solve, case)
        except _DeclinedError:
            continue
        if estimate is None:
            continue
        estimate.method = route.method or estimate.method
        inner = estimate.route not in ("", route.sentence)  # It may have used another route.
        estimate.route = f"{route.sentence} {estimate.route}" if inner else route.sentence
        best = estimate if best is None else _better(best, estimate)
        if route.final or best.meets(job.tols):
            return best
    if best is None:
        raise refusal(job)
    return best


def _better(first: Estimate, second: Estimate) -> Estimate:
    """For each element, the one with the smaller error."""
    wins = first.errors[VALUE] < second.errors[VALUE]
    if wins.all():
        return first
    if wins.any():
        second.values[:, wins] = first.values[:, wins]
        second.errors[:, wins] = first.errors[:, wins]
        second.history = None
    return second


def check(job: Job) -> None:
    """Refuse a method that could not price this kind of claim, even if it would not be needed."""
    terms = job.claim.terms()
    if Term.EXTREMUM in terms and job.process.states is None:
        dated = job.claim.statistic is not None and job.claim.statistic.times is not None
        terms = {Term.DATED_BARRIER if dated else Term.CONTINUOUS_BARRIER}
    if not any(route.method for route in _candidates(job, terms - {Term.KNOCK_IN, Term.LAG})):
        raise refusal(job)


def chain_for(job: Job) -> Discretisation:
    """The chain on prices that a job's method names, whatever its claim is."""
    for route in ON_PRICES:
        if route.chain and route.method == (job.method or CHAIN) and route.serves(job.process):
            return route.chain(job)
    raise refusal(job)
