"""What the table of routes asks of a process and of a case."""

from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Forward
from sojourn.models.process import Process
from sojourn.pricing.assets.grids import MOST_ASSETS
from sojourn.pricing.routing import Case
from sojourn.pricing.statistics import extrema
from sojourn.pricing.steppers import birth_death

#: Below this standard deviation of the log price, or above this Péclet number, the certain path may
#: well meet the tolerance.
_LITTLE_NOISE, _CERTAIN_PECLET = 1e-4, 8e3
#: With a second factor, a transform pays by sparing the iteration over jumps on this many dates.
_MANY_DATES = 4
#: A barrier's corner costs a lattice h^(1 + β), which is past its first two powers of h from this β
#: on. It is then the quicker, down to a tolerance of the second figure's share of the value's size.
_LATTICE_FELLER, _LATTICE_SHARE = 3.0, 3e-7


def elements_pay(case: Case) -> bool:
    """Not where a transform sums a European, or a lattice has no corner to slow it."""
    process, factor, job = case.process, case.process.factor, case.job
    if case.claim.rule is not None:
        return True
    if not case.claim.has_barrier:
        return process.transform is None or bool(job.drop.cash)
    plain = case.claim.knock.dates is None and process.transform and not job.dividends
    if not (plain and factor and factor.jumps is None):
        return True
    tight = job.tightest() < _LATTICE_SHARE * job.size()
    return tight or factor.feller(case.claim.expiry) < _LATTICE_FELLER


def has_layers(process: Process) -> bool:
    return bool(process.factor or (process.regimes and process.has_generator))


def wavelets_pay(case: Case) -> bool:
    factor = case.process.factor
    return factor is None or (factor.jumps is not None and case.claim.dates().size >= _MANY_DATES)


def almost_certain(case: Case) -> bool:
    """The noise is measured against the price itself, without any offset."""
    size = abs(1 - case.process.offset / case.job.span()[0])
    return case.domain.peclet > _CERTAIN_PECLET or case.domain.deviation < _LITTLE_NOISE * size


def scalable(case: Case) -> bool:
    return extrema.is_scalable(case.job)


def bends(case: Case) -> bool:
    return not isinstance(case.claim.final, Forward)


def no_cash(case: Case) -> bool:
    return not case.job.drop.cash


def all_birth_death(case: Case) -> bool:
    """A Greek may move a regime's jump rate off zero."""
    return all(birth_death.serves(scenario.process) for scenario in case.job.scenarios)


def has_recovery(claim: Claim) -> bool:
    return claim.pays_recovery or bool(claim.underlying and has_recovery(claim.underlying))


def is_finite(process: Process) -> bool:
    return process.states is not None and process.states.finite


def has_few_assets(process: Process) -> bool:
    return process.assets is not None and len(process.assets.processes) <= MOST_ASSETS


def has_chain(process: Process) -> bool:
    return process.states is None and process.has_generator


def is_layered(process: Process) -> bool:
    return process.transform is not None and process.increments is None
