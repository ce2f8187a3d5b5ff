"""Conditioning on the number of jumps of a finite chain, after Montes, Prezioso and Runggaldier.

The chain is uniformised: a Poisson clock rings at one rate in every state, and at each ring the
chain takes a step of a fixed matrix, which may leave it where it is. The count then says nothing
of the states visited, so the value given the count is a power of that matrix.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Term
from sojourn.contracts.statistics import Average, Extremum
from sojourn.errors import UnsupportedError
from sojourn.market import forward
from sojourn.validation.simulation import sericola
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.plain import Follower
from sojourn.validation.simulation.sampling import Sampler
from sojourn.validation.simulation.states import Chain, poisson_weights
from sojourn.validation.trade import Trade

_MAX_STATES, _MAX_WORK = 1_000_000, 2e10


class _Stage(NamedTuple):
    #: One step, the mean number of them, and the part of the discount that the step leaves out.
    step: Any
    mean: float
    factor: float
    #: The state that each becomes at the stage's end.
    then: Any


def _refuse(what: str) -> UnsupportedError:
    return UnsupportedError(f"conditioning on the jump count {what}; use method='plain'")


class _Enlarged:
    """The chain with a statistic of finitely many levels, and its payoff."""

    def __init__(self, trade: Trade, chain: Chain) -> None:
        claim, path, x = trade.claim, trade.claim.statistic, chain.lattice.values
        size, today = x.size, float(x[chain.first])
        #: From a date's number, each level's successor in each state.
        self.after: Callable[[int], Any] = lambda mark: np.zeros((1, size), int)
        self.level, self.frozen = 0, False
        if isinstance(path, Extremum):
            first = today if path.level is None else path.level
            heights = np.unique(np.append(path.way * x, path.way * first).clip(path.way * first))
            self._afford(heights.size * size)
            table = heights.searchsorted(np.maximum(heights[:, None], path.way * x))
            self.after = lambda mark: table
            if path.floating:
                self.pays = (heights[:, None] - path.way * x).reshape(-1, 1)
            else:
                self.pays = trade.paid(path.way * heights).repeat(size, axis=0)
        elif isinstance(path, Average):
            self._average(trade, path, np.log(x) if path.geometric else x, chain.first)
        elif path is not None:
            raise _refuse("does not take contracts on returns")
        elif claim.has_barrier:
            self._barrier(trade, x, chain.first)
        else:
            self.pays = trade.paid(x if claim.bond is None else chain.bond_values())

    @staticmethod
    def _afford(states: int) -> None:
        if states > _MAX_STATES:
            raise _refuse(f"would need over {_MAX_STATES:,} states here")

    def _barrier(self, trade: Trade, x: Array, first: int) -> None:
        """Level 0 is before any hit, and each other is for one size of rebate."""
        claim, hit = trade.claim, trade.claim.knock.hits(x)
        rebates, kinds = np.unique(claim.rebate(x[hit]) if hit.any() else [], return_inverse=True)
        self._afford((1 + rebates.size) * x.size)
        table = np.arange(1 + rebates.size)[:, None].repeat(x.size, axis=1)
        table[0, hit] = 1 + kinds
        self.after, self.frozen, own = lambda mark: table, claim.knock.at_hit, trade.paid(x)
        if claim.knocks_in:
            self.pays = np.vstack([0 * own + float(claim.rebate(0.0)), *[own] * rebates.size])
        else:
            self.pays = np.vstack([own, *(0 * own + rebate for rebate in rebates)])
        if claim.knock.dates is None or claim.knock.dates[0] == 0:
            self.level = int(table[0, first])

    def _average(self, trade: Trade, path: Average, terms: Array, first: int) -> None:
        """The levels are the sums that can occur, which differ from date to date."""
        sums, tables = np.array([path.known + path.spot * terms[first]]), []
        for weight in path.weights.tolist():
            self._afford(sums.size * terms.size)
            reached = sums[:, None] + weight * terms
            keys = (reached / (np.abs(reached).max() + 1e-300)).round(12)
            _, kept, places = np.unique(keys, return_index=True, return_inverse=True)
            tables.append(places.reshape(reached.shape))
            sums = reached.ravel()[kept]
        self.after = tables.__getitem__
        self.pays = trade.paid(np.exp(sums) if path.geometric else sums).repeat(terms.size, axis=0)


class Program:
    """The stages from today to expiry."""

    def __init__(self, trade: Trade) -> None:
        from scipy import sparse

        if not getattr(trade.model, "_finite", False):
            raise _refuse("needs a MarkovChain")
        chain = Chain(trade, 1)
        follower, lattice, claim = Follower(trade, chain, 1, False), chain.lattice, trade.claim
        if claim.pays_recovery and lattice.recoveries:
            raise _refuse("does not take a recovery")
        if unknown := sorted(claim.terms() & {Term.STAGES, Term.CLOCK, Term.LAG}):
            raise _refuse(f"does not take {unknown[0]}")
        if claim.floats or getattr(claim.statistic, "share", 1) not in (0, 1):
            raise _refuse("does not take a floating strike, or a continuous average under way")
        self.table: Array | None = None
        size, self.stages = lattice.values.size, []
        integral = isinstance(claim.statistic, Average) and claim.statistic.times is None
        plain = trade._replace(claim=claim._replace(statistic=None))
        enlarged = _Enlarged(plain if integral else trade, chain)
        always = follower.continuous and not integral
        self.start, self.pays = enlarged.level * size + chain.first, enlarged.pays
        marks = sorted(follower.marks.items())
        for start, end in itertools.pairwise(follower.dates):
            coming = next((mark for time, mark in marks if time >= end), None)
            table = enlarged.after(coming or 0) if coming is not None or always else None
            levels = len(self.pays) // size if table is None else len(table)
            targets = None if table is None else (table * size + np.arange(size)).ravel()
            for k, early, late in chain.spans(start, end):
                rates = lattice.rates[k] + forward(trade.market.rate, early)
                least = min(rates.min(), 0.0) if enlarged.frozen else rates.min()
                matrix = lattice.generators[k] - sparse.diags_array(rates - least)
                speed = max(np.abs(matrix.diagonal()).max(), -least * enlarged.frozen, 1e-9)
                one = sparse.eye_array(size)
                rest = (1 + least / speed) * one if enlarged.frozen else one + matrix / speed
                step = (
                    sparse.block_diag(
                        [one + matrix / speed, sparse.kron(sparse.eye_array(levels - 1), rest)],
                        "csr",
                    )
                    if levels > 1
                    else sparse.csr_array(one + matrix / speed)
                )
                if always:
                    step.indices = targets[step.indices].astype(step.indices.dtype)  # type: ignore[index]
                then = targets if late == end and end in follower.marks else None
                span = late - early
                self.stages.append(_Stage(step, speed * span, math.exp(-least * span), then))
        self.work = sum((stage.mean + 10) * (stage.step.nnz + 3000) for stage in self.stages)
        if self.work * self.pays.shape[1] > _MAX_WORK:
            raise _refuse("would take too many steps on this chain")
        if integral:
            if len(self.stages) != 1:
                raise _refuse("takes a continuous average over one period alone")
            step, mean, factor, _ = self.stages[0]
            counts = poisson_weights(mean).size
            self.table = factor * sericola.averages(
                trade, lattice.values, step, chain.first, counts
            )
        elif len(self.stages) == 1:
            self.table = self._given(np.arange(poisson_weights(self.stages[0].mean).size)[:, None])

    def _given(self, counts: Any) -> Array:
        """The value for each row of counts. Rows that end alike share their work."""
        values, kinds = self.pays[:, None, :], np.zeros(len(counts), int)
        for stage, column in zip(self.stages[::-1], counts.T[::-1], strict=True):
            values = values if stage.then is None else values[stage.then]
            rows = [self.start] if stage is self.stages[0] else slice(None)
            pairs, kinds = np.unique(np.column_stack([column, kinds]), axis=0, return_inverse=True)
            power = stage.factor * values
            first = pairs[:, 0].searchsorted(np.arange(column.max() + 2))
            values = np.empty((len(power[rows]), len(pairs), power.shape[2]))
            for low, high in itertools.pairwise(first.tolist()):
                values[:, low:high] = power[rows][:, pairs[low:high, 1]]
                power = (stage.step @ power.reshape(len(power), -1)).reshape(power.shape)
        return values[0 if self.stages else self.start, kinds.ravel()]

    def draw(self, rng: Random, count: int) -> Array:
        counts = rng.poisson([stage.mean for stage in self.stages], (count, len(self.stages)))
        if self.table is None:
            return self._given(counts)
        return self.table[np.minimum(counts[:, 0], len(self.table) - 1)]

    def total(self) -> Array:
        """The sum over all counts, with no sampling."""
        if self.table is not None:
            return poisson_weights(self.stages[0].mean) @ self.table
        values = self.pays
        for stage in self.stages[::-1]:
            power = stage.factor * (values if stage.then is None else values[stage.then])
            values = np.zeros(power.shape)
            for weight in poisson_weights(stage.mean).tolist():
                values += weight * power
                power = stage.step @ power
        return values[self.start]


def sampler(trade: Trade) -> Sampler:
    program = Program(trade)
    if program.table is not None:
        return Sampler(program.draw)
    work = sum((stage.mean + 1) * stage.step.nnz for stage in program.stages)
    return Sampler(program.draw, 1 + work / 20, program.pays.size + len(program.stages))
