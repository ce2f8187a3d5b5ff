"""The exponential of a tridiagonal generator, in time linear in its size.

A matrix is held as `rates`, of shape (3, states): the rate of moving down, the rate of moving up,
and the rate of being killed. The diagonal is minus their sum and is never formed: on a fine grid
its rounding would act as a killing rate of 1e-16 times the norm. Elimination carries each pivot's
excess over the rate upwards, which needs no subtraction.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import builder, helper, interpreted, kernel, lesser
from sojourn.solvers._lanes import WIDTH, load, spread, store, total
from sojourn.solvers.contour import MAX_PECLET, POLES, WEIGHTS

DOWN, UP, KILL = 0, 1, 2

_RULE = np.array([POLES.real, POLES.imag, WEIGHTS.real, WEIGHTS.imag])
# Added to every right-hand side, so that decaying tails never become slow subnormal numbers.
_FLUSH = 1e-280
_REACH, _MAX_GROWTH = -POLES.real.min(), 2.5
# Scratch space takes 512 bytes a state. Past this many states it would fall out of the cache.
_BLOCK = 1024


@kernel
def substeps(rates: Array, time: float, states: Array, up: float, down: float, steps: int) -> int:
    """How many equal steps, at least `steps`, keep the contour accurate.

    That is on constants, and on values that grow as the powers `up` and −`down` of the states.

    Drift carries values across the states with a sharp delay, and the contour cannot represent
    a delay comparable to its step. Across a state whose Péclet number P = drift² · step / variance
    exceeds MAX_PECLET, the resolvent grows by exp((P − √(MAX_PECLET·P)) · crossing time / step) on
    the edge of the contour's region, up to a limit set by its reach. The total must stay small.
    """
    powers = 0.0, up, -down
    for k in range(3):
        power = powers[k]
        while (power != 0.0 or k == 0) and steps < 1 << 40:
            step, growth = time / steps, 0.0
            for i in range(1, rates.shape[1] - 1):
                fall, rise = rates[DOWN, i], rates[UP, i]
                if power != 0.0:
                    here = states[i]
                    below, above = states[i - 1] / here, states[i + 1] / here
                    fall *= below if power == 1.0 else below**power
                    rise *= above if power == 1.0 else above**power
                drift = abs(rise - fall)
                if drift * drift * step > MAX_PECLET * (rise + fall):
                    peclet = drift * drift * step / (rise + fall)
                    excess = lesser(peclet - math.sqrt(MAX_PECLET * peclet), _REACH)
                    growth += excess / (drift * step)
            if growth <= _MAX_GROWTH:
                break
            steps += 1 + steps // 6
    return steps


@builder
def _aligned(rows: int) -> Array:
    """Scratch rows that start on a cache line."""
    space = np.empty(rows * WIDTH + 8)
    return space[-(np.int64(space.ctypes.data) >> 3) & 7 :]


@helper
def _factor(
    rates: Array, step: float, growth: float, stop: int, count: int, ratio: Any, pivots: Array
) -> Any:
    """Reciprocal pivots of z − step·(A − growth) for each pole z, `count` states up to `stop`."""
    z_re, z_im = load(_RULE, 0), load(_RULE, 1)
    (ratio_re, ratio_im), start = ratio, stop - count
    for i in range(start, stop):
        down = step * rates[DOWN, i]
        excess_re = z_re + step * (rates[KILL, i] + growth) + down * ratio_re
        excess_im = z_im + down * ratio_im
        pivot_re = excess_re + step * rates[UP, i]
        scale = 1.0 / (pivot_re * pivot_re + excess_im * excess_im)
        store(pivots, 2 * (i - start), pivot_re * scale)
        store(pivots, 2 * (i - start) + 1, excess_im * (0.0 - scale))
        ratio_re = (excess_re * pivot_re + excess_im * excess_im) * scale
        ratio_im = excess_im * (step * rates[UP, i]) * scale
    return ratio_re, ratio_im


@helper
def _forward(
    down: Array, step: float, gain: float, pivots: Array, values: Array, y: Any, work: Array
) -> Any:
    w_re, w_im = load(_RULE, 2) * gain, load(_RULE, 3) * gain
    y_re, y_im = y
    for i in range(values.size):
        p_re, p_im = load(pivots, 2 * i), load(pivots, 2 * i + 1)
        d, v = step * down[i], values[i] + _FLUSH
        b_re, b_im = w_re * v + d * y_re, w_im * v + d * y_im
        y_re, y_im = b_re * p_re - b_im * p_im, b_re * p_im + b_im * p_re
        store(work, 2 * i, y_re)
        store(work, 2 * i + 1, y_im)
    return y_re, y_im


@helper
def _backward(up: Array, step: float, pivots: Array, values: Array, y: Any, work: Array) -> Any:
    y_re, y_im = y
    for i in range(values.size - 1, -1, -1):
        u = step * up[i]
        p_re, p_im = load(pivots, 2 * i) * u, load(pivots, 2 * i + 1) * u
        y_re, y_im = (
            load(work, 2 * i) + p_re * y_re - p_im * y_im,
            load(work, 2 * i + 1) + p_re * y_im + p_im * y_re,
        )
        values[i] = total(y_re)
    return y_re, y_im


@kernel
def factor(rates: Array, step: float, growth: float) -> Array:
    """The pivots with which `advance` takes steps of this length."""
    n = rates.shape[1]
    pivots = _aligned(2 * n)
    _factor(rates, step, growth, n, n, (spread(0.0), spread(0.0)), pivots)
    return pivots


@kernel
def advance(
    rates: Array, step: float, growth: float, pivots: Array, steps: int, values: Array
) -> None:
    """Replace each row of `values` by exp(steps·step·A) times it."""
    work = _aligned(2 * rates.shape[1])
    gain, zero = math.exp(growth * step), (spread(0.0), spread(0.0))
    for row in range(values.shape[0]):
        for _ in range(steps):
            _forward(rates[DOWN], step, gain, pivots, values[row], zero, work)
            _backward(rates[UP], step, pivots, values[row], zero, work)


@kernel
def _step_in_blocks(rates: Array, step: float, growth: float, values: Array) -> None:
    """One step that keeps only each block's starting point, and eliminates the block twice."""
    n = values.size
    blocks = (n + _BLOCK - 1) // _BLOCK
    pivots, work, saved = _aligned(2 * _BLOCK), _aligned(2 * _BLOCK), _aligned(4 * blocks + 4)
    for slot in range(4):
        store(saved, slot, spread(0.0))
    gain, above = math.exp(growth * step), (spread(0.0), spread(0.0))
    for visit in range(2 * blocks - 1):
        block = min(visit, 2 * blocks - 2 - visit)
        start, stop, at = block * _BLOCK, min(n, (block + 1) * _BLOCK), 4 * block
        ratio, y = (
            (load(saved, at), load(saved, at + 1)),
            (load(saved, at + 2), load(saved, at + 3)),
        )
        ratio = _factor(rates, step, growth, stop, stop - start, ratio, pivots)
        y = _forward(rates[DOWN][start:stop], step, gain, pivots, values[start:stop], y, work)
        if visit < blocks - 1:
            store(saved, at + 4, ratio[0])
            store(saved, at + 5, ratio[1])
            store(saved, at + 6, y[0])
            store(saved, at + 7, y[1])
        else:
            above = _backward(rates[UP][start:stop], step, pivots, values[start:stop], above, work)


@kernel
def _factor_and_advance(
    rates: Array, step: float, growth: float, steps: int, values: Array
) -> None:
    """`factor` and `advance` in one call. Calling those would compile all of this twice."""
    n, gain, zero = rates.shape[1], math.exp(growth * step), (spread(0.0), spread(0.0))
    pivots, work = _aligned(2 * n), _aligned(2 * n)
    _factor(rates, step, growth, n, n, zero, pivots)
    for row in range(values.shape[0]):
        own = values[row]
        for _ in range(steps):
            _forward(rates[DOWN], step, gain, pivots, own, zero, work)
            _backward(rates[UP], step, pivots, own, zero, work)


@interpreted
def evolve(rates: Array, time: float, growth: float, steps: int, values: Array) -> None:
    """Replace each row of `values` by exp(time·A) times it.

    `growth` bounds the real part of the spectrum, which the contour needs at or below zero.
    The first state's rate down and the last state's rate up must be zero.
    """
    step = time / steps
    if rates.shape[1] <= 2 * _BLOCK or steps * values.shape[0] > 8:
        _factor_and_advance(rates, step, growth, steps, values)
        return
    for row in range(values.shape[0]):
        for _ in range(steps):
            _step_in_blocks(rates, step, growth, values[row])


@kernel
def evolve_stopped(
    rates: Array, time: float, growth: float, steps: int, values: Array, barriers: Index
) -> None:
    """`evolve`, for the chain that stops at each row's own barrier, and never goes above it.

    Elimination starts at the lowest state, so all rows share the pivots.
    """
    step, alone = time / steps, np.zeros((3, 1))
    alone[KILL, 0] = rates[KILL, 1]
    pivots, own_pivots = factor(rates, step, growth), factor(alone, step, growth)
    work, gain = _aligned(2 * rates.shape[1] + 2), math.exp(growth * step)
    zero = spread(0.0), spread(0.0)
    for row in range(values.shape[0]):
        below, stopped = values[row, : barriers[row]], values[row, barriers[row] :]
        for _ in range(steps):
            end = _forward(alone[DOWN], step, gain, own_pivots, stopped[:1], zero, work)
            stopped[:] = total(end[0])
            _forward(rates[DOWN], step, gain, pivots, below, zero, work)
            _backward(rates[UP], step, pivots, below, end, work)
