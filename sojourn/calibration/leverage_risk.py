"""A price's derivatives by a local volatility, through the leverage that was fitted to it.

One solve of the linearised forward equation gives the leverage's response to every control of the
local volatility. Each response is a scenario, and the scenarios share one solve where they can.
"""

import numpy as np

from sojourn.calibration.leverage import responses
from sojourn.market import Market
from sojourn.models import HestonLocalVol, LocalVol
from sojourn.models.surfaces import Surface
from sojourn.pricing.job import Job, Scenario

#: A control moves by this much in its logarithm, which is clear of rounding.
_MOVE = 1e-6
#: The derivatives are within a percent of their sum on this level, and the next is twice as slow.
_LEVEL = 3


def with_control_moves(job: Job, local: LocalVol, market: Market) -> Job:
    """The job, with a scenario for the logarithm of each of `local`'s values that the claim sees.

    Its model is ``fit_leverage(local, heston, market)``.
    """
    model, sigma = job.process.model, local.sigma
    assert isinstance(model, HestonLocalVol)
    surface = model.leverage
    assert isinstance(surface, Surface)
    assert isinstance(sigma, Surface)
    spans = sigma.spans(job.claim.horizon)
    starts = [start for (start, _), row in zip(spans, sigma.values, strict=False) for _ in row]
    slopes = responses(model, local, market, job.claim.horizon)

    def bumped(factor: float) -> list[Scenario]:
        scenarios, size = [], factor * _MOVE
        for k, start in enumerate(starts):
            moves = [size * each[:, k] if k < each.shape[1] else None for each in slopes]
            process = model._with("leverage", surface.scaled(moves))._process()
            process.moved_in = start, np.inf
            scenarios.append(Scenario(process, job.market, size))
        return scenarios

    return job._replace(scenarios=[*job.scenarios, *bumped(1.0)], bumped=bumped, level=_LEVEL)
