"""Compiled steps. Each moves every path of a block, and records what the contract watches.

A block is an array with a row for each path and the columns named below.
"""

import math
from typing import Any

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel
from sojourn._floats import TINY

#: The log price, or a chain's value; the factor or regime; the watched statistic; the time, place
#: and own discount's exponent at the first hit; that exponent now; what default has paid; and how
#: long the price has now stayed beyond a barrier.
X, FACTOR, SEEN, HIT_TIME, HIT_X, HIT_ACCRUED, ACCRUED, RECOVERED, STAY, COLUMNS = range(10)
#: What is watched at all times.
NOTHING, BARRIER, HIGHEST, LOWEST, TIME_BEYOND, LONGEST_STAY, AREA, LOG_AREA = range(8)
#: That, and the lower and upper barrier in the units of X.
Watch = tuple[int, float, float]
#: The log of a price that has reached zero.
DEAD = -700.0

#: A regime's columns: its volatility, drift and rate of jumps, their law and its three parameters,
#: and the rate of leaving it.
SIGMA, DRIFT, RATE, LAW, FIRST, SECOND, THIRD, LEAVE = range(8)
TABLE, NORMAL, EXPONENTIAL = range(3)


@builder
def _crossings(rng: Any, a: float, b: float, variance: float) -> tuple[float, float]:
    """The shares of a step before a bridge first meets a level, and after it last does.

    It is known to meet it, and its ends are at the distances a and b. The first share over its
    complement is inverse Gaussian, and is drawn as by Michael, Schucany and Haas.
    """
    half = variance * rng.standard_normal() ** 2 / 2
    q = a * b + half + math.sqrt(half * (half + 2 * a * b))
    first = a * a / (a * a + q + TINY) if rng.random() * (q + a * b) <= q else q / (q + b * b)
    rest = 1.0 - first
    return first, rest * b * b / (b * b + rest * variance * rng.standard_normal() ** 2 + TINY)


@builder
def _longest(rng: Any, span: float, longest: float) -> float:
    """The greater of `longest` and the longest stay on one side, of a bridge from a level to it.

    In size-biased order, k excursions leave the share L² / (L² + χ²(k)) of the time, where the
    local time L has Rayleigh's law. Each is on either side with equal probability.
    """
    local = total = 2.0 * rng.standard_exponential()
    left = span
    while left > longest:
        total += rng.standard_normal() ** 2
        before, left = left, span * local / total
        if rng.random() < 0.5:
            longest = max(longest, before - left)
    return longest


@helper
def _count(
    path: Array, rng: Any, mode: int, a: float, b: float, variance: float, dt: float
) -> float:
    """Count a step's time beyond one barrier, from the exact law of its bridge.

    The ends are beyond it by a and b. Returns the length of the stay that is then under way.
    """
    head, tail = dt, path[STAY] + dt
    if (a >= 0.0) != (b >= 0.0) or (
        a * b < 20.0 * variance and rng.standard_exponential() * variance > 2.0 * a * b
    ):
        first, last = _crossings(rng, abs(a), abs(b), variance)
        head, middle, tail = dt * first, dt * (1.0 - first - last), dt * last * (b >= 0.0)
        if mode == TIME_BEYOND:  # Between two meetings, the time on one side is uniform (Lévy).
            path[SEEN] += middle * rng.random() + tail
        else:
            path[SEEN] = _longest(rng, middle, max(path[SEEN], tail))
    if a >= 0.0:
        path[SEEN] = (
            path[SEEN] + head if mode == TIME_BEYOND else max(path[SEEN], path[STAY] + head)
        )
    return tail if b >= 0.0 else 0.0


@helper
def _see(
    path: Array, rng: Any, watch: Watch, x1: float, variance: float, t: float, dt: float
) -> None:
    """Move to x1 along a Brownian bridge of this variance, or by a jump if dt is 0."""
    mode, lower, upper = watch
    x0, path[X] = path[X], x1
    if mode == BARRIER and path[HIT_TIME] == math.inf:
        down, up = x1 <= lower, x1 >= upper
        if not (down or up) and variance > 0.0:
            below, above = (x0 - lower) * (x1 - lower), (upper - x0) * (upper - x1)
            down = below < 20.0 * variance and rng.standard_exponential() * variance > 2.0 * below
            up = above < 20.0 * variance and rng.standard_exponential() * variance > 2.0 * above
        if down or up:
            path[HIT_TIME], path[HIT_ACCRUED] = t + dt / 2, path[ACCRUED]
            path[HIT_X] = x1 if dt == 0.0 else lower if down else upper
    elif mode in (HIGHEST, LOWEST):
        reach = math.sqrt((x1 - x0) ** 2 + 2.0 * variance * rng.standard_exponential())
        if mode == HIGHEST:
            path[SEEN] = max(path[SEEN], (x0 + x1 + reach) / 2)
        else:
            path[SEEN] = min(path[SEEN], (x0 + x1 - reach) / 2)
    elif mode in (TIME_BEYOND, LONGEST_STAY):
        below = _count(path, rng, mode, lower - x0, lower - x1, variance, dt)
        path[STAY] = below + _count(path, rng, mode, x0 - upper, x1 - upper, variance, dt)
    elif mode == AREA:
        path[SEEN] += dt * (math.exp(x0) + math.exp(x1)) / 2
    elif mode == LOG_AREA:
        path[SEEN] += dt * (x0 + x1) / 2


@kernel
def observe(
    block: Array,
    rng: Any,
    watch: Watch,
    ends: Array,
    variances: Array,
    t: float,
    dt: float,
    dead: float,
) -> None:
    """Take a step whose ends were drawn elsewhere."""
    for i in range(len(block)):
        alive = block[i, X] > dead and ends[i] > dead
        _see(block[i], rng, watch, ends[i] if alive else dead, variances[i] * alive, t, dt)


@helper
def _pick(cumulative: Array, low: int, high: int, u: float) -> int:
    """The first index from `low` up to `high` whose entry is above u."""
    high -= 1
    while low < high:
        middle = (low + high) >> 1
        if cumulative[middle] > u:
            high = middle
        else:
            low = middle + 1
    return low


@helper
def _jump(regime: Array, edges: Array, tables: Array, rng: Any) -> float:
    if regime[LAW] == NORMAL:
        return regime[FIRST] + regime[SECOND] * rng.standard_normal()
    if regime[LAW] == EXPONENTIAL:
        rate = regime[SECOND] if rng.random() < regime[FIRST] else -regime[THIRD]
        return rng.standard_exponential() / rate
    table, u = tables[int(regime[FIRST])], rng.random()
    cell = _pick(table, 1, table.size, u)
    share = (table[cell] - u) / (table[cell] - table[cell - 1])
    return edges[cell] - share * (edges[cell] - edges[cell - 1])


@kernel
def levy(
    block: Array,
    rng: Any,
    watch: Watch,
    times: tuple[float, float, int, float],
    regimes: Array,
    jumps: tuple[Array, Array],
    switches: tuple[Array, Array],
) -> None:
    """Brownian motion between jumps and switches, each of which comes at its exact time.

    `times` has the start, the step, their number and the forward's rate of growth. `switches` has
    each regime's cumulative chances of the next, and the log price's move; if empty, each path has
    a regime of its own.
    """
    start, dt, steps, growth = times
    for i in range(len(block)):
        path, t = block[i], start
        k = int(path[FACTOR]) if len(switches[0]) else i
        wait = rng.standard_exponential() if path[X] > DEAD else 0.0
        for step in range(steps if path[X] > DEAD else 0):
            end = start + (step + 1) * dt
            while True:
                regime = regimes[k]
                rate = regime[RATE] + regime[LEAVE]
                event = wait < rate * (end - t)
                span = wait / rate if event else end - t
                variance = regime[SIGMA] ** 2 * span
                move = (growth + regime[DRIFT]) * span + math.sqrt(variance) * rng.standard_normal()
                _see(path, rng, watch, path[X] + move, variance, t, span)
                if not event:
                    t, wait = end, wait - rate * span
                    break
                t, wait = t + span, rng.standard_exponential()
                if regime[LEAVE] == 0.0 or rng.random() * rate < regime[RATE]:
                    move = _jump(regime, jumps[0], jumps[1], rng)
                else:
                    k, before = _pick(switches[0][k], 0, len(regimes), rng.random()), k
                    move, path[FACTOR] = switches[1][before, k], k
                _see(path, rng, watch, path[X] + move, 0.0, t, 0.0)
        if path[X] <= DEAD:
            path[X] = DEAD
            _see(path, rng, watch, DEAD, 0.0, t, start + steps * dt - t)


@kernel
def heston(
    block: Array,
    rng: Any,
    watch: Watch,
    times: tuple[float, float, int, float],
    model: tuple[float, float, float, float, float, float, float],
    mixture: Array,
) -> None:
    """Andersen's quadratic-exponential steps, with normal jumps.

    If `mixture` has rows, the price stays, and they gain its mean and variance given the rest.
    """
    start, dt, steps, growth = times
    kappa, theta, xi, rho, jump_rate, jump_mean, jump_std = model
    memory = -math.expm1(-kappa * dt) / kappa if kappa > 0.0 else dt
    kept, xi = 1.0 - kappa * memory, max(xi, 1e-7)
    own, fresh = xi * xi * kept * memory, theta * xi * xi * kappa * memory * memory / 2
    slope, rest = rho / xi * (1.0 + kappa * dt / 2), 1.0 - rho * rho
    drift = dt * (growth - jump_rate * math.expm1(jump_mean + jump_std**2 / 2))
    # Paths are the inner loop, so that their long chains of arithmetic overlap.
    for step in range(steps):
        t = start + step * dt
        for i in range(len(block)):
            v = block[i, FACTOR]
            mean = theta + (v - theta) * kept
            psi = (own * v + fresh) / (mean * mean + 1e-300) + 1e-100
            if psi <= 1.5:
                ratio, z = 2.0 / psi, rng.standard_normal()
                square = ratio - 1.0 + math.sqrt(ratio * (ratio - 1.0))
                surprise = mean / (1.0 + square) * (z * (2.0 * math.sqrt(square) + z) - 1.0)
            else:
                tail = rng.standard_exponential() - math.log((psi + 1.0) / 2)
                surprise = max(tail, 0.0) * mean * (psi + 1.0) / 2 - mean
            block[i, FACTOR] = max(mean + surprise, 0.0)
            total = max(theta * dt + (v - theta) * memory + surprise * dt / 2, 0.0)
            move = drift - total / 2 + slope * surprise
            count = rng.poisson(jump_rate * dt) if jump_rate > 0.0 else 0
            if len(mixture):
                mixture[i, 0] += move + count * jump_mean
                mixture[i, 1] += rest * total + count * jump_std**2
                continue
            end = block[i, X] + move + math.sqrt(rest * total) * rng.standard_normal()
            if watch[0] == NOTHING:
                block[i, X] = end
            else:
                _see(block[i], rng, watch, end, total, t, dt)
            for _ in range(count):
                end += jump_mean + jump_std * rng.standard_normal()
                _see(block[i], rng, watch, end, 0.0, t + dt / 2, 0.0)


@kernel
def chain(
    block: Array,
    rng: Any,
    watch: Watch,
    start: float,
    end: float,
    moves: tuple[Any, Any, Array],
    states: Array,
) -> None:
    """A finite chain, jump by jump.

    `moves` is its rates in CSR form, summed along each row. `states` has each one's value, rate of
    leaving, short rate and rate of recovery.
    """
    first, targets, cumulative = moves
    mode = watch[0]
    for i in range(len(block)):
        path, t = block[i], start
        k = int(path[FACTOR])
        while True:
            value, leave, rate, recovery = states[k, 0], states[k, 1], states[k, 2], states[k, 3]
            wait = rng.standard_exponential()
            event = wait < leave * (end - t)
            span = wait / leave if event else end - t
            if recovery:
                annuity = -math.expm1(-rate * span) / rate if rate else span
                path[RECOVERED] += recovery * annuity * math.exp(-path[ACCRUED])
            path[ACCRUED] += rate * span
            if mode >= AREA:
                path[SEEN] += span * (value if mode == AREA else math.log(value))
            elif mode >= TIME_BEYOND:
                _see(path, rng, watch, value, 0.0, t, span)
            if not event:
                break
            t += span
            k = targets[_pick(cumulative, first[k], first[k + 1], rng.random() * leave)]
            if mode in (BARRIER, TIME_BEYOND, LONGEST_STAY):
                _see(path, rng, watch, states[k, 0], 0.0, t, 0.0)
            elif mode == HIGHEST:
                path[SEEN] = max(path[SEEN], states[k, 0])
            elif mode == LOWEST:
                path[SEEN] = min(path[SEEN], states[k, 0])
        path[X], path[FACTOR] = states[k, 0], k
