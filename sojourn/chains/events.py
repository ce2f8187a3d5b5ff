"""What a date does to the values on a grid.

In calendar order: the holder may exercise, the price drops by any dividend, the barrier is
checked, and the holder may exercise again or the contract expires. These are composed into one
function of the price, whose kinks and jumps are located and projected onto the grid once.
"""

from typing import cast

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel
from sojourn._floats import NOISE
from sojourn.chains.interpolation import ORDER, interpolate
from sojourn.chains.projection import PRICE, SCRATCH_ROWS, project, quadrature
from sojourn.solvers.piecewise import constant, evaluate

#: (lower, upper, discount, cash, kept, exercise, expired). The price drops to kept·price − cash. At
#: or beyond `lower` or `upper` the claim is worth `discount` times the rebate. A `lower` of −1 is
#: none.
Event = tuple[float, float, float, float, float, bool, bool]
#: The states, the values just after the date, the tables of payoff and rebate, and the event.
_Scene = tuple[Array, Array, Array, Array, Event]
#: Neither end of the grid is a barrier; and the table of no payment.
OPEN, NO_TABLE = (False, False), constant(0.0)

# NumPy integers, since Numba compiles a function afresh for each plain constant passed to it.
_HELD_AFTER, _HELD_BEFORE, _WORTH = cast(list[int], np.arange(3))
_ZERO = cast(int, np.intp(0))
#: A crossing is located to this share of its cell, in at most this many steps. The value is off
#: by the square of that share.
_ROOT_TOL, _ROOT_STEPS = 1e-8, 40
#: Values closer than this never cross, however small they are.
_LEAST_GAP = 1e-30
#: A payoff jumps on a state if its sides differ by this share of its value, plus the second
#: figure's share of the price. That is far more than a slope gives over so short a way.
_JUMP, _JUMP_AT_ZERO = 1e-9, 1e-2


@helper
def _value(scene: _Scene, stage: int, price: float) -> float:
    """The value held after the drop, held before it, or with the choice to exercise before it."""
    states, values, payoff, rebate, (lower, upper, discount, cash, kept, exercise, expired) = scene
    if stage == _HELD_AFTER:
        return interpolate(states, values, price, 8)
    dropped = max(kept * price - cash, 0.0)
    if dropped <= lower or dropped >= upper:
        held = discount * evaluate(rebate, dropped)
    elif expired:
        held = evaluate(payoff, dropped)
    else:
        held = interpolate(states, values, dropped, 8)
        if exercise:
            held = max(held, evaluate(payoff, dropped))
    early = exercise and stage == _WORTH and dropped != price
    return max(held, evaluate(payoff, price)) if early else held


@helper
def _gap(scene: _Scene, stage: int, price: float) -> float:
    return _value(scene, stage, price) - evaluate(scene[2], price)


@helper
def _root(scene: _Scene, stage: int, a: float, gap_a: float, b: float, gap_b: float) -> float:
    """The Illinois method, for where holding and exercising are worth the same."""
    width = b - a
    for _ in range(_ROOT_STEPS):
        c = b - gap_b * (b - a) / (gap_b - gap_a)
        gap_c = _gap(scene, stage, c)
        if gap_c == 0.0 or abs(c - b) < _ROOT_TOL * width:
            return c
        if (gap_c > 0.0) == (gap_b > 0.0):
            gap_a *= 0.5
        else:
            a, gap_a = b, gap_b
        b, gap_b = c, gap_c
    return b


@helper
def _insert(breaks: Array, count: int, price: float) -> int:
    """Add to the first `count` breaks, keeping them sorted."""
    at = count
    while at > 0 and breaks[at - 1] > price:
        breaks[at] = breaks[at - 1]
        at -= 1
    breaks[at] = price
    return count + 1


@helper
def _kinks(payoff: Array, lower: float, upper: float, breaks: Array) -> int:
    """Begin `breaks` with the payoff's between the barriers. Returns how many there are."""
    count = _ZERO
    for k in range(1, payoff.shape[0]):
        price = payoff[k, 0]
        if lower < price < upper:
            breaks[count] = price
            count += 1
    return count


@helper
def _barrier_breaks(rebate: Array, lower: float, upper: float, breaks: Array, count: int) -> int:
    """Add the barriers, and the rebate's breaks beyond them."""
    for k in range(1, rebate.shape[0]):
        price = rebate[k, 0]
        if not lower <= price <= upper:
            count = _insert(breaks, count, price)
    for price in (lower, upper):
        if 0.0 < price < np.inf:
            count = _insert(breaks, count, price)
    return count


@builder
def _exercise_breaks(scene: _Scene, stage: int, known: Array, count: int) -> tuple[Array, int]:
    """The `known` breaks, plus those that the right to exercise adds at this stage."""
    states, values, payoff = scene[0], scene[1], scene[2]
    edges = payoff[1:, 0]
    breaks = np.empty(2 * (count + edges.size) + states.size + known.size)
    total = next_known = next_edge = 0
    a, gap_a = states[0], 0.0
    i = 0
    while i < states.size:
        old = known[next_known] if next_known < count else np.inf
        edge = edges[next_edge] if next_edge < edges.size else np.inf
        b = min(states[i], old, edge)
        if b == min(old, edge):
            left, right = _gap(scene, stage, b * (1 - NOISE)), _gap(scene, stage, b * (1 + NOISE))
        else:
            held = values[i] if stage == _HELD_AFTER else _value(scene, stage, b)
            left = right = held - evaluate(payoff, b)
        noise = NOISE * abs(values[min(i, values.size - 1)]) + _LEAST_GAP
        if i > 0 and left * gap_a < 0.0 and abs(left - gap_a) > noise:
            breaks[total] = _root(scene, stage, a, gap_a, b, left)
            total += 1
        # A kink of the payoff matters only where the payoff is taken.
        if b == old or (b == edge and min(left, right) < 0.0):
            breaks[total] = b
            total += 1
        next_known += b == old
        next_edge += b == edge
        i += b == states[i]
        a, gap_a = b, right
    return breaks, total


@builder
def _breaks(scene: _Scene) -> Array:
    _, _, payoff, rebate, (lower, upper, _, cash, kept, exercise, expired) = scene
    breaks, count = np.empty(payoff.shape[0] + rebate.shape[0] + 3), _ZERO
    if expired:
        count = _kinks(payoff, lower, upper, breaks)
    elif exercise:
        breaks, count = _exercise_breaks(scene, _HELD_AFTER, breaks, count)
    count = _barrier_breaks(rebate, lower, upper, breaks, count)
    if cash or kept < 1.0:
        count = _insert(breaks, count, 0.0)
        for k in range(count):
            breaks[k] = (breaks[k] + cash) / kept
        if exercise:
            breaks, count = _exercise_breaks(scene, _HELD_BEFORE, breaks, count)
    return breaks[:count]


def apply_event(
    states: Array,
    values: Array,
    payoffs: Array,
    rebate: Array,
    event: Event,
    order: int,
    closed: tuple[bool, bool],
) -> None:
    """Take each row of `values` from just after the event to just before it.

    `closed` says which end states are continuous barriers, and so worth the rebate.
    """
    lower, upper, discount, cash, kept, _, expired = event
    if expired and not cash and kept == 1:
        _expire(states, values, payoffs, rebate, lower, upper, discount, order, closed)
    else:
        _compose(states, values, payoffs, rebate, event, order, closed)


@kernel
def _expire(
    states: Array,
    values: Array,
    payoffs: Array,
    rebate: Array,
    lower: float,
    upper: float,
    discount: float,
    order: int,
    closed: tuple[bool, bool],
) -> None:
    """An expiry with no dividend. Many prices need no more, and it compiles far sooner."""
    n = states.size
    scratch = np.empty((SCRATCH_ROWS, n))
    breaks = np.empty(payoffs.shape[1] + rebate.shape[0])
    for row in range(values.shape[0]):
        payoff, before = payoffs[row], values[row]
        for i in range(n):
            price = states[i]
            barrier = (i == 0 and closed[0]) or (i == n - 1 and closed[1])
            alive = lower < price < upper and not barrier
            before[i] = evaluate(payoff, price) if alive else discount * evaluate(rebate, price)
        count = _barrier_breaks(rebate, lower, upper, breaks, _kinks(payoff, lower, upper, breaks))
        rule = quadrature(states, breaks[:count], order, scratch)
        for at in range(rule.shape[0]):
            price = rule[at, PRICE]
            alive = lower < price < upper
            rule[at, PRICE] = (
                evaluate(payoff, price) if alive else discount * evaluate(rebate, price)
            )
        project(rule, scratch, order, closed, before)


@kernel
def _compose(
    states: Array,
    values: Array,
    payoffs: Array,
    rebate: Array,
    event: Event,
    order: int,
    closed: tuple[bool, bool],
) -> None:
    n = states.size
    _, _, discount, cash, kept, exercise, _ = event
    after, scratch = np.empty(n), np.empty((SCRATCH_ROWS, n))
    for row in range(values.shape[0]):
        before = values[row]
        for i in range(n):
            after[i] = before[i]
        scene = (states, after, payoffs[row], rebate, event)
        for i in range(n):
            if cash or kept < 1.0 or not event[0] < states[i] < event[1]:
                before[i] = _value(scene, _WORTH, states[i])
            elif exercise:
                before[i] = max(evaluate(scene[2], states[i]), after[i])
        for side, i in enumerate((0, n - 1)):
            if closed[side]:
                before[i] = discount * evaluate(rebate, states[i])
        rule = quadrature(states, _breaks(scene), order, scratch)
        for at in range(rule.shape[0]):
            rule[at, PRICE] = _value(scene, _WORTH, rule[at, PRICE])
        project(rule, scratch, order, closed, before)


@kernel
def tabulate(table: Array, states: Array, generous: bool) -> Array:
    """A table's values at the states; if `generous`, the better side of a jump on one."""
    values = np.empty(states.size)
    for i in range(states.size):
        values[i] = evaluate(table, states[i])
        if generous:
            for side in (1.0 - NOISE, 1.0 + NOISE):
                other = evaluate(table, states[i] * side)
                if other - values[i] > _JUMP * (abs(other) + states[i] * _JUMP_AT_ZERO):
                    values[i] = other
    return values


def projected(tables: Array, points: Array) -> Array:
    """For each table, what to weigh a smooth law on the increasing `points` with."""
    values = np.zeros((len(tables), points.size))
    expiry = -np.inf, np.inf, 1.0, 0.0, 1.0, False, True
    apply_event(points, values, tables, NO_TABLE, expiry, ORDER, OPEN)
    # The projection is singular where neighbouring points are orders of magnitude apart.
    for row in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        plain = tabulate(tables[row], points, False)
        values[row] = np.where(np.isfinite(values[row]), values[row], plain)
    return values


@kernel
def knock(values: Array, outside: Array, factor: float, low: int, high: int) -> None:
    """Below state `low` and from `high` on, set each row to `factor` times `outside`."""
    for row in range(values.shape[0]):
        for i in range(low):
            values[row, i] = factor * outside[i]
        for i in range(high, outside.size):
            values[row, i] = factor * outside[i]
