"""The grids for a process with jumps or a second factor, and how far they can be trusted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sojourn.chains.ends import OVERSHOOT
from sojourn.chains.factor import USUAL_FINENESS, FactorGrid
from sojourn.chains.mesh import Mesh, density
from sojourn.errors import UnsupportedError
from sojourn.models.process import Factor
from sojourn.pricing.grids import atoms
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.jump_spacing import JumpSpacing, corner, jump_drift
from sojourn.pricing.grids.spacing import MAX_BREAKS
from sojourn.pricing.job import Job
from sojourn.pricing.steppers.base import Discretisation, Stepper, convergence_on, payments_on

#: With more cells than this, the first four levels of a dense chain would not fit in memory.
_MAX_DENSE_CELLS = 800
#: Factors on the error, each the least that covers the accuracy sweeps: for an atom that nothing
#: smooths, for early exercise beside a barrier, and for any chain with a second factor.
_ATOM_CAUTION, _STOPPED_CAUTION, _LAYERED_CAUTION = 2.0, 3.0, 1.5
#: Time steps are added as a kink drifts across its own width, up to this many at level 1.
MAX_PACE = 30.0
#: The most base cells spent on keeping a comb's teeth apart.
_COMB_CELLS = 40
#: With n checks a factor's grid is finer by n to this power, until 1/n falls to the second figure.
_DATES_POWER, _LEAST_GAP = 0.7, 0.03
#: A factor's range is never narrower than for this relative tolerance, nor wider than for a
#: probability of exp(−the second figure), which is near rounding.
_LOOSEST, _MAX_EXPONENT = 1e-4, 30.0
#: With early exercise and no barrier: the fineness of a factor's stencils and of its states, which
#: gave the least errors on fitted Heston models; and the fewest states for each unit of level.
_EXERCISE_FINENESS, _EXERCISE_CELLS = (2.0, 0.5), 5
#: Its range is narrower by this much in the exponent. A path is turned back at the end, and not
#: lost, which on those models cost under a hundredth of the tolerance.
_SPARED_EXPONENT = 4.0
#: Time steps at level 1 for the whole life, and as many again for each width that a kink drifts.
#: That width counts as at least the second figure's share of a standard deviation.
_PACE, _LEAST_WIDTH = 1.5, 0.1


class Layout(NamedTuple):
    mesh: Mesh
    #: As in `Convergence`.
    blind: tuple[float, float] = (0.0, 0.0)
    caution: float = 1.0


def blind_to(miss: atoms.NearMiss | None, spacing: JumpSpacing, mesh: Mesh) -> tuple[float, float]:
    """A level sees a near miss once four cells fit into it."""
    if miss is None:
        return 0.0, 0.0
    return 4 / (
        density(spacing.x(miss.state), mesh.slope, spacing.terms) * miss.distance
    ), miss.stake


class JumpStepper(Stepper):
    """A family of these. It says how its grids are laid out, and how its values converge."""

    skips_dates = True
    spacing: type[JumpSpacing] = JumpSpacing

    @classmethod
    def layout(
        cls, job: Job, domain: Domain, ends: tuple[float, float], breaks: Sequence[float]
    ) -> Layout:
        """Graded grids, for a chain."""
        spacing, dates = cls.spacing(job, domain), domain.claim.dates()
        steps = domain.claim.payoff.jumps_among(breaks[:MAX_BREAKS])
        miss = atoms.nearest_miss(job, domain, dates, steps)
        teeth = atoms.comb(job, domain, bool(steps))
        if teeth is not None:
            near = spacing.x(spacing.first) - teeth.reach, spacing.x(spacing.last) + teeth.reach
            spacing.cover(*near, min(0.5 / teeth.cell, _COMB_CELLS / (near[1] - near[0])))
        spacing.shape(dates, breaks, miss)
        mesh = spacing.mesh(*ends, breaks)
        if mesh.cells > _MAX_DENSE_CELLS:
            raise UnsupportedError(
                f"this needs a dense chain of {6 * mesh.cells:,} states; fewer dates or kinks "
                "would price, as may method='fourier'"
            )
        blind = blind_to(miss, spacing, mesh)
        if teeth is None:
            return Layout(mesh, blind)
        needed = 2 / (min(density(x, mesh.slope, spacing.terms) for x in near) * teeth.cell)
        return Layout(mesh, (max(blind[0], needed), max(blind[1], teeth.stake)), _ATOM_CAUTION)

    @classmethod
    def amend(cls, grids: Discretisation) -> None:
        """Declare what is particular to the family."""

    @classmethod
    def discretisation(cls, job: Job, domain: Domain) -> Discretisation:
        claim, (first, last), dates = domain.claim, job.span(), domain.claim.dates()
        room = math.exp(min(domain.deviation, 1.0))
        low, high = domain.widened(domain.low, domain.high, 1.0, first / room, last * room)
        low = min(low, domain.low * math.exp(-domain.margin))
        payoff, rebate = payments_on(job, domain, low, high, OVERSHOOT)
        mesh, blind, caution = cls.layout(job, domain, (low, high), payoff.breaks)
        stepped = claim.knock.dates is not None or claim.rule is not None
        if claim.american and claim.has_barrier:
            caution = _STOPPED_CAUTION
        elif stepped and atoms.has_atom(job, domain, claim.expiry / dates.size):
            caution = _ATOM_CAUTION
        order = convergence_on(domain, True, dates.size > 0, blind=blind, caution=caution)
        grids = Discretisation(job, domain, mesh, payoff, rebate, cls, order)
        if job.process.factor or job.process.regimes:
            _add_layers(grids)
        cls.amend(grids)
        return grids


def _exercise_grid(factor: Factor, expiry: float, exponent: float) -> FactorGrid:
    """The free boundary is steepest at the factor's floor, so the states crowd there."""
    smooth, crowded = (
        factor.grid(expiry, exponent - _SPARED_EXPONENT, each) for each in _EXERCISE_FINENESS
    )
    cells = max(crowded.cells, _EXERCISE_CELLS)
    return smooth._replace(cells=cells, pin=factor.start, crowded=crowded.origin)


def _add_layers(grids: Discretisation) -> None:
    job, domain, claim = grids.job, grids.domain, grids.domain.claim
    factor, regimes = job.process.factor, job.process.regimes
    parts = list(regimes().processes) if regimes else []
    if factor is not None:
        continuous = claim.has_barrier and claim.knock.dates is None
        fineness = 0.5 * corner(job, domain) ** 0.5 if continuous else USUAL_FINENESS
        if claim.knock.dates is not None:
            # What a check leaves behind varies with the factor on the scale of one gap's drift.
            fineness *= max(1 / claim.knock.dates.size, _LEAST_GAP) ** _DATES_POWER
        exponent = math.log(domain.size / min(job.tightest(), _LOOSEST * domain.size)) + 3
        exponent = min(exponent, _MAX_EXPONENT)
        if claim.american and not claim.has_barrier:
            grids.factor = _exercise_grid(factor, claim.expiry, exponent)
        else:
            grid = factor.grid(claim.expiry, exponent, fineness)
            grids.factor = grid._replace(pin=factor.start) if claim.american else grid
        parts = [factor.jumps] if factor.jumps else []
    grids.regimes, grids.jumpless = len(parts) or 1, not any(part.is_jumping for part in parts)
    drift = abs(domain.drifts[0]) * claim.expiry + jump_drift(job)
    core = max(job.process.law.core(job.span()[0], claim.expiry), _LEAST_WIDTH * domain.deviation)
    grids.pace = math.ceil(_PACE + min(_PACE * drift / min(core, domain.deviation), MAX_PACE))
    if grids.kind.samples_barriers:
        caution = max(grids.convergence.caution, _LAYERED_CAUTION)
        grids.convergence = grids.convergence._replace(caution=caution)
