"""The spectral elements for a job, if they suit it."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.chains.ends import OVERSHOOT
from sojourn.chains.factor_basis import FactorBasis
from sojourn.contracts.payments import Fixed
from sojourn.contracts.statistics import Sum
from sojourn.models.process import Process
from sojourn.pricing.grids.domain import Domain, diffusion_domain
from sojourn.pricing.grids.grading import grading
from sojourn.pricing.grids.jump_domain import jump_domain
from sojourn.pricing.grids.jump_spacing import jump_drift
from sojourn.pricing.job import Job
from sojourn.pricing.sensitivities import shrinking_move
from sojourn.pricing.steppers.base import convergence_on, payments_on
from sojourn.pricing.steppers.spectral.base import Elements
from sojourn.pricing.steppers.spectral.detail import following_leverage
from sojourn.pricing.steppers.spectral.factor import Diffusing
from sojourn.pricing.steppers.spectral.jumps import JumpRule, jump_rule
from sojourn.pricing.steppers.spectral.local import Local
from sojourn.pricing.steppers.spectral.regimes import Switching
from sojourn.solvers.extrapolation import LEVELS, MIN_LEVELS

#: The factor leaves its range with the tolerance's share of the value's size, over exp(this).
_RANGE_MARGIN = 1.5
#: That share counts as at most the first figure, and at least the second, which is near rounding.
_LOOSEST, _TIGHTEST = 1e-4, 1e-12
#: A kink that drifts across its own width multiplies the steps, by at most this.
_MAX_PACE = 12.0
#: The first three levels may agree by chance on an error of up to this share of the value's size.
_UNSEEN = 2e-6
#: Above this Péclet number a diffusion's kinks drift across too many elements.
_MAX_PECLET = 50.0
#: A factor on the error under a leverage, whose few derivatives make it swing as it falls.
_LEVERAGE_CAUTION = 2.0


def _jumpers(process: Process) -> Sequence[Process | None]:
    """What may jump: in every layer of a factor, or in each regime."""
    if process.factor is not None:
        return [process.factor.jumps]
    return process.regimes().processes if process.regimes else []


def _jump_rules(job: Job, domain: Domain) -> list[JumpRule | None] | None:
    """None if some jumps have no rule. A Greek may move a rate of jumps off zero."""
    processes = job.widest_process(), *(scenario.process for scenario in job.scenarios[1:])
    rules = []
    for versions in zip(*map(_jumpers, processes), strict=True):
        jumping = next((each for each in versions if each and each.is_jumping), None)
        rules.append(jumping and jump_rule(jumping, domain))
        if jumping and not rules[-1]:
            return None
    return rules


def elements_for(job: Job) -> Elements | None:
    """None for a rough volatility, jumps with no rule, or a rebate that depends on an overshoot."""
    process, (first, last) = job.process, job.span()
    domain = diffusion_domain(job) if process.is_diffusion else jump_domain(job, moving=False)
    if process.is_diffusion and (domain.kinks or domain.rough or domain.peclet > _MAX_PECLET):
        return None
    if (rules := _jump_rules(job, domain)) is None:
        return None
    claim, factor, regimes = domain.claim, process.factor, process.regimes and process.regimes()
    overshoots = any(rules) or (regimes and regimes.shifts.any())
    if overshoots and claim.knock.absorbing and not isinstance(claim.rebate, Fixed):
        return None
    room = math.exp(min(domain.deviation, 1.0))
    ends = domain.widened(domain.low, domain.high, 1.0, first / room, last * room)
    payoff, rebate = payments_on(job, domain, *ends, OVERSHOOT)
    layers, singular = None, regimes is not None
    thin = 1.0
    if factor is not None:
        singular = 0 < factor.feller(claim.expiry) < math.inf
        share = min(max(job.tightest() / domain.size, _TIGHTEST), _LOOSEST)
        exponent = _RANGE_MARGIN - math.log(share)
        layers = factor.basis(claim.expiry, exponent, claim.has_barrier)
        stepped = claim.payoff.jumps_among(payoff.breaks) or (claim.rule and claim.rule.jumps)
        breaks = stepped or (claim.rule and claim.rule.target)
        if breaks and singular and isinstance(layers, FactorBasis) and not claim.has_barrier:
            gaps = np.diff(claim.rule.dates if claim.rule else [claim.expiry], prepend=claim.start)
            usual = layers.low - layers.origin
            layers = layers.for_dates(factor.coefficients, gaps[gaps > 0].min(initial=claim.expiry))
            layers = layers._replace(stepped=bool(stepped))
            thin = math.sqrt((layers.low - layers.origin) / usual)
    mesh = grading(job, domain, ends, payoff.breaks, singular, thin)
    leveraged = bool(factor and factor.at and not process.transform)
    if leveraged and not isinstance(claim.statistic, Sum):
        mesh = following_leverage(mesh, job, domain)
    blind = LEVELS[MIN_LEVELS - 1], _UNSEEN * domain.size
    order = convergence_on(domain, True, True, spectral=True, blind=blind)
    order = order._replace(powers=(), stencil=shrinking_move)
    order = order._replace(caution=_LEVERAGE_CAUTION) if leveraged else order
    kind = Diffusing if factor else Switching if regimes else Local
    grids = Elements(job, domain, mesh, payoff, rebate, kind, order, layers, len(rules) or 1)
    drift = (domain.travel + jump_drift(job)) / mesh.features[0].size
    grids.pace, grids.jump_rules = min(max(drift, 1.0), _MAX_PACE), rules
    return grids if grids.fits(LEVELS[MIN_LEVELS - 1]) else None
