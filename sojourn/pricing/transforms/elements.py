"""Discrete knock-outs under a Lévy model, by Galerkin's method on a few polynomial elements.

One step between dates is a small dense matrix, so many dates cost a few squarings. The value is
analytic between the barriers if the step's characteristic function dies out, and the error then
falls geometrically with the degree. Where that fails, the next route takes the job.
"""

import itertools
import math

import numpy as np

from sojourn._checks import Array
from sojourn.market import accrued, forward, forward_drift
from sojourn.models.process import required
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import UNLIMITED, Convergence, Reading, refine
from sojourn.pricing.sensitivities import EXTRAPOLATED
from sojourn.pricing.transforms import mixtures
from sojourn.pricing.transforms.layout import Layout, Steps, has_lines, payoff_lines, steps
from sojourn.solvers import elements
from sojourn.solvers.limits import TooLargeError

# For each attempt: the polynomials on an element, the elements' relative size, and how many more
# powers of e the transform must fall by.
_ATTEMPTS = ((12, 1.0, 0.0), (14, 0.65, 3.0), (16, 0.4, 6.0), (18, 0.22, 9.0))
# Three nested solutions give the error. Each omits this many polynomials, and some frequencies.
_DROPS = (4, 2, 0)
# Limits on the numbers in one array, and on multiplications.
_MAX_ENTRIES, _MAX_WORK = 2e6, 3e10
# Past this many, a mixture of exponentials is the quicker way for a process that it serves.
_MIXTURE_WORK = 2e8
# The numbers in one batch of frequencies, which keeps it in the cache.
_CHUNK = 100_000
# Differences by the inputs need more digits than the price: the tolerance over this.
_BUMPED_MARGIN = 30
# The last of the nested steps can be small by chance. So on the first attempt this share of the
# step before counts too, and all of it once convergence has proved slow.
_EARLIER_SHARE = 0.3


def applies(job: Job) -> bool:
    claim, dates = job.claim, required(job.claim.knock.dates)
    return has_lines(claim) and dates[-1] == claim.expiry and not (job.dividends or job.level)


class _Problem:
    """Values less the rebate, on one basis. A first coordinate of 1 makes each step linear."""

    def __init__(
        self, job: Job, lines: Array, edges: Array, orders: int, spacing: float, counts: list[int]
    ) -> None:
        self.job, self.edges, self.orders = job, edges, orders
        self.spacing, self.counts = spacing, counts
        projected = elements.project(edges, orders, lines)
        self.final = np.ones((len(projected) + 1, len(lines) - 1))
        self.final[1:], self.rebates = projected[:, :-1], projected[:, -1]
        self.rebate = float(lines[-1, 1])
        self.logs, self.places = np.zeros(1), job.rows * 0
        if job.spots.size > 1:
            spots, self.places = np.unique(job.spots, return_inverse=True)
            self.logs = np.log(spots / spots[0])

    def _sums(self, scenario: Scenario, stretches: Steps, counts: list[int]) -> Array:
        """For each count of frequencies, a row for each basis function.

        Its columns are each kind of step's matrix, and then today's step read at the spots.
        """
        market, size, kinds = scenario.market, len(self.rebates), len(stretches.kinds)
        increments = required(scenario.process.increments)
        rate, drift = forward(market.rate, 0.0), forward_drift(market, 0.0)
        columns = size * kinds + BUMPS * self.logs.size
        sums, length = np.zeros((len(counts), size, columns)), max(_CHUNK // columns, 100)
        for start in range(0, counts[-1], length):
            count = min(length, counts[-1] - start)
            s = np.arange(start + 0.5, start + count) * (1j * self.spacing)
            basis = elements.transforms(self.edges, self.orders, self.spacing, start + 0.5, count)
            exponent, rows = increments.exponent(s, 0.0, 1.0), np.empty((columns, count), complex)
            for kind, (gap, growth, discount) in reversed(list(enumerate(stretches.kinds))):
                law = np.exp(gap * exponent + growth * s) * (discount * self.spacing / math.pi)
                np.multiply(basis.view(complex), law, out=rows[kind * size : (kind + 1) * size])
            today = law * np.exp(self.logs[:, None] * s) if self.logs.size > 1 else law[None]
            sloped = today * s
            readings = today, sloped, sloped * (s - 1), today * (rate - exponent) - drift * sloped
            np.conjugate(np.concatenate(readings), out=rows[kinds * size :])
            for k, (first, last) in enumerate(itertools.pairwise([0, *counts])):
                if first < start + count and last > start:
                    part = slice(2 * max(first - start, 0), 2 * (last - start))
                    sums[k] += basis[:, part] @ rows.view(float)[:, part].T
        for k in range(1, len(counts)):
            sums[k] += sums[k - 1]
        return sums

    def solve(self, scenario: Scenario, stretches: Steps, nested: bool) -> Array:
        """Value, delta, gamma and theta, for each of the nested solutions or for the finest."""
        job, market, size = self.job, scenario.market, len(self.rebates)
        drops, counts = (_DROPS, self.counts) if nested else (_DROPS[-1:], self.counts[-1:])
        sums, kinds = self._sums(scenario, stretches, counts), len(stretches.kinds)
        states = np.zeros((len(drops), *self.final.shape))
        for k, drop in enumerate(drops):
            kept = size - drop * (self.edges.size - 1)
            values, matrices = self.final[: kept + 1], np.zeros((kinds, kept + 1, kept + 1))
            for kind, (matrix, (*_, discount)) in enumerate(
                zip(matrices, stretches.kinds, strict=True)
            ):
                matrix[0, 0], matrix[1:, 1:] = 1.0, sums[k, :kept, kind * size : kind * size + kept]
                if self.rebate and job.claim.knock.at_hit:
                    matrix[1:, 0] = (discount - 1) * self.rebates[:kept]
            for kind, repeats in stretches.runs:
                values = elements.power(matrices[kind], repeats, values)
            states[k, : kept + 1] = values
        readers = sums[:, :, kinds * size :].reshape(len(drops), size, BUMPS, -1)
        table: Array = np.einsum(
            "kbqe,kbe->kqe", readers[..., self.places], states[:, 1:, job.rows]
        )
        if self.rebate:
            late = math.exp(-accrued(market.rate, job.claim.expiry))
            paid = self.rebate * (stretches.kinds[0][2] if job.claim.knock.at_hit else late)
            table[:, VALUE] += paid
            table[:, THETA] += forward(market.rate, 0.0) * paid
        table[:, DELTA] /= job.spots
        table[:, GAMMA] /= job.spots**2
        return table


def estimate(job: Job) -> Estimate | None:
    """The best that this way gives, which may miss the tolerance; None if it is too dear."""
    dates = required(job.claim.knock.dates)
    stretches, lines = steps(dates, job.market), payoff_lines(job)
    tol = job.tightest() / (1 if job.bumped is None else _BUMPED_MARGIN)
    layout, kinds = Layout(job, stretches, lines, tol), len(stretches.kinds)
    budget = _MIXTURE_WORK if mixtures.serves(job.process) else _MAX_WORK
    solved: list[tuple[_Problem, Array]] = []

    def solve(scenario: Scenario, attempt: int) -> Reading:
        if scenario is not job.scenarios[0]:
            moved = solved[-1][0].solve(scenario, steps(dates, scenario.market), nested=False)
            return Reading(moved[0], 0, "elements")
        orders, scale, extra = _ATTEMPTS[attempt]
        if layout.floor > tol / 2 or (edges := layout.edges(scale)) is None:
            raise TooLargeError
        size, counts = orders * (edges.size - 1), layout.frequencies(extra)
        columns = size * kinds + BUMPS * job.spots.size
        work = size * ((columns + 200) * counts[-1] + size * len(lines) * len(stretches.runs))
        if size * columns > _MAX_ENTRIES or work > budget:
            raise TooLargeError
        problem = _Problem(job, lines, edges, orders, layout.spacing, counts)
        coarsest, middle, finest = nested = problem.solve(scenario, stretches, nested=True)
        solved.append((problem, nested))
        before = (1.0 if extra else _EARLIER_SHARE) * np.abs(middle - coarsest)
        errors = np.maximum(2 * np.abs(finest - middle), before)
        return Reading(finest, size, "elements", floor=layout.floor, errors=errors)

    order = Convergence(None, levels=range(len(_ATTEMPTS)), stencil=lambda level: EXTRAPOLATED)
    try:
        result = refine(job._replace(tols=np.full(job.tols.size, tol)), solve, order, UNLIMITED)
    except TooLargeError:
        return None
    problem, nested = solved[-1]
    result.levels = tuple((problem.orders - drop) * (problem.edges.size - 1) for drop in _DROPS)
    result.history = nested[:, VALUE]
    return result
