"""Dense generators for processes with jumps.

The mass of the jumps that land in a cell goes to its two end states, so that their mean is kept.
Jumps that stay within the neighbouring states count as variance, and three-point rates supply that
and whatever drift makes the chain a martingale.

Sharing a cell's mass adds variance. A *true* generator takes that out of the three-point rates
where they stay positive. Pricing instead takes it out where the jumps land, and treats the
drift at third or fourth order: a few entries may then be negative, but the error stays of second
order.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn.chains.measure import higher_moments, moments

_MAX_VOLATILITY = 1e10


@helper
def _bend(row: Array, states: Array, j: int, weight: float) -> None:
    """Add `weight` times the second divided difference about state j."""
    before, here, after = np.uint64(j - 1), np.uint64(j), np.uint64(j + 1)
    below, above = states[here] - states[before], states[after] - states[here]
    low, high = weight / (below * (below + above)), weight / (above * (below + above))
    row[before] += low
    row[here] -= low + high
    row[after] += high


@helper
def _twist(row: Array, states: Array, first: int, weight: float) -> None:
    """Add `weight` times the third divided difference of four states from `first`."""
    weight /= states[first + 3] - states[first]
    _bend(row, states, first + 1, -weight)
    _bend(row, states, first + 2, weight)


@helper
def _even(states: Array, first: int) -> bool:
    """Whether the three cells from state `first` are of like size."""
    a, b = states[first + 1] - states[first], states[first + 2] - states[first + 1]
    c = states[first + 3] - states[first + 2]
    return max(a, b, c) < 4.0 * min(a, b, c)


@helper
def _one_side(
    row: Array, states: Array, i: int, way: int, side: Array, scale: float, true: bool, closed: bool
) -> tuple[float, float]:
    """Add the jumps from state i in one direction. Returns their mean, and the variance left."""
    price, end = states[i], states.size - 1 if way > 0 else 0
    j = i + way
    a = abs(states[j] - price) / price
    k, mass_a, mean_a, variance = moments(side, j - j, a)
    square_a, mean = variance, 0.0
    row[i] -= scale * mass_a
    inner = 2 <= i < states.size - 2 and a < 0.5
    if not true and inner and _even(states, i - 2) and _even(states, i - 1):
        # Without their skew and kurtosis, jumps far smaller than a cell would bias every level
        # alike, and so unseen.
        cube, quartic = higher_moments(side, k, a)
        # The three-point rates for their variance bring some of each already.
        back = abs(states[i - way] - price) / price
        cube, quartic = cube - variance * (a - back), quartic - variance * a * back
        skew = 0.5 * way * scale * cube * price**3
        kurtosis = scale * quartic * price**4 / (states[i + 2] - states[i - 2])
        _twist(row, states, i - 2, skew - kurtosis)
        _twist(row, states, i - 1, skew + kurtosis)
    # Each cell's correction is shared by its two ends, and the far one's waits for the next cell.
    scaling, waiting = 1.0 / price, 0.0
    while j != end and mass_a > 0.0:
        here, ahead = np.uint64(j), np.uint64(j + way)
        b = abs(states[ahead] - price) * scaling
        knot, (k, mass_b, mean_b, square_b) = k, moments(side, k, b)
        width = abs(states[ahead] - states[here]) * scaling
        mass, first = mass_a - mass_b, mean_a - mean_b
        far = min(max((first - a * mass) / width, 0.0), max(mass, 0.0))
        row[here] += scale * (mass - far)
        row[ahead] += scale * far
        mean += mass * a + far * width
        # ∫(u − a)(b − u) dν. Between two knots the table cannot resolve it, nor need it.
        added = (mass - far) * far / mass * width * width if mass > 0.0 else 0.0
        if k - knot > 1:
            added = min(max((a + b) * first - a * b * mass - (square_b - square_a), 0.0), added)
        else:
            added *= 2.0 / 3.0
        if true:
            variance -= added if a < 0.5 else 0.0
        else:
            share = -0.5 * scale * added * price * price
            _bend(row, states, j, waiting + (2.0 * share if j + way == end else share))
            waiting = share
        j, a, mass_a, mean_a, square_a = j + way, b, mass_b, mean_b, square_b
    if j != end:
        row[j] += scale * mass_a
        _bend(row, states, j, waiting)
    elif closed:
        row[end] += scale * mass_a
        mean += mean_a
    elif way > 0:  # Beyond an open top the value is taken to be proportional to the price.
        row[end] += scale * (mass_a + mean_a) / (1.0 + a)
        mean += mean_a
    else:
        row[end] += scale * mass_a
        mean += mass_a * a
    return scale * way * mean, scale * variance


@kernel
def add_jumps(
    matrix: Array,
    states: Array,
    rows: tuple[int, int],
    table: Array,
    scales: Array,
    true: bool,
    closed: tuple[bool, bool],
    local: Array,
) -> None:
    """Add the jumps from states `rows[0]` up to `rows[1]`: the table's, times each one's scale.

    Their mean goes into `local[0]` and the variance left over into `local[1]`. A jump beyond a
    `closed` end stops there, but counts in full towards the mean.
    """
    for i in range(rows[0], rows[1]):
        for side in range(2):
            way = 2 * side - 1
            share = _one_side(matrix[i], states, i, way, table[side], scales[i], true, closed[side])
            local[0, i] += share[0]
            local[1, i] += share[1]


@kernel
def middle_row(states: Array, table: Array) -> tuple[Array, float, float]:
    """A true generator's jumps from the middle state, their mean, and the variance left."""
    row, mean, variance = np.zeros(states.size), 0.0, 0.0
    for side in range(2):
        share = _one_side(row, states, states.size // 2, 2 * side - 1, table[side], 1.0, True, True)
        mean, variance = mean + share[0], variance + share[1]
    return row, mean, variance


@kernel
def add_local(
    matrix: Array, states: Array, volatility: Array, drift: float, local: Array, true: bool
) -> None:
    """Add the diffusion, the variance `local[1]`, and `drift` less the jumps' mean `local[0]`."""
    n = states.size
    for i in range(1, n - 1):
        row, price = matrix[i], states[i]
        below, above = (price - states[i - 1]) / price, (states[i + 1] - price) / price
        variance = min(volatility[min(i, volatility.size - 1)], _MAX_VOLATILITY) ** 2 + local[1, i]
        pull = drift - local[0, i]
        needed, ahead = max(pull * above, -pull * below), i + 2 if pull > 0.0 else i - 2
        # Longer stencils can be unstable across a step in the spacing.
        smooth = not true and 0 <= ahead < n and _even(states, min(i - 1, ahead))
        if variance < needed and not smooth:
            variance = needed
        down = (variance - pull * above) / (below * (below + above))
        up = (variance + pull * below) / (above * (below + above))
        if true:
            down, up = max(down, 0.0), max(up, 0.0)
        row[i - 1] += down
        row[i] -= down + up
        row[i + 1] += up
        if needed == 0.0 or not smooth:
            continue
        # The slopes of the cubics through one more state, on either side, remove the drift's
        # error in h². Leaning to the upwind one damps the shortest waves where no variance does.
        lean, behind = min(max(1.0 - variance / needed, 0.0), 1.0), 2 * i - ahead
        lean = lean if 0 <= behind < n and _even(states, min(i - 1, behind)) else 1.0
        weight = -0.5 * pull * below * above * price**3
        _twist(row, states, min(i - 1, ahead), (1.0 + lean) * weight)
        if lean < 1.0:
            _twist(row, states, min(i - 1, behind), (1.0 - lean) * weight)


@kernel
def overshoot(states: Array, side: Array, scales: Array, beyond: Array, excess: Array) -> Array:
    """For each state, the rate at which jumps collect `excess`, given at prices `beyond` an end."""
    result = np.zeros(states.size)
    for i in range(1, states.size - 1):
        a = abs(beyond[0] - states[i]) / states[i]
        k, mass_a, mean_a, _ = moments(side, i - i, a)
        for j in range(1, beyond.size):
            b = abs(beyond[j] - states[i]) / states[i]
            k, mass_b, mean_b, _ = moments(side, k, b)
            mass, first = mass_a - mass_b, mean_a - mean_b
            far = min(max((first - a * mass) / (b - a), 0.0), max(mass, 0.0)) if b > a else 0.0
            result[i] += scales[i] * ((mass - far) * excess[j - 1] + far * excess[j])
            a, mass_a, mean_a = b, mass_b, mean_b
        # Past the last price the excess goes on as a line.
        slope = (excess[-1] - excess[-2]) / abs(beyond[-1] - beyond[-2]) * states[i]
        result[i] += scales[i] * (mass_a * excess[-1] + max(mean_a - a * mass_a, 0.0) * slope)
    return result
