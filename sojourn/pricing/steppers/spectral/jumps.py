"""Finitely many jumps on spectral elements, by a Gauss rule on their density."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.chains.spectral import Basis, composite_rule
from sojourn.chains.tails import chernoff
from sojourn.models.process import Process, required
from sojourn.pricing.grids.domain import Domain

#: Jumps are followed until exp(−this) of them are left, and their rule must match their exponent to
#: the second figure. Both are far below any tolerance that a second factor can meet.
_JUMP_EXPONENT, _RULE_ERROR = 28.0, 1e-10
#: The points of that rule on a cell; the cells that are tried across the jumps' reach; and the most
#: across a grid, past which the chain is quicker.
_RULE_ORDER, _CELL_COUNTS, _MAX_CELLS = 6, (12, 24, 48, 96, 192), 1500
_POWERS = np.geomspace(0.5, 2e3, 40)
#: Jumps are added by iteration, which is slow if a life holds more of them than this.
_MAX_JUMPS = 40.0


class JumpRule(NamedTuple):
    """The cell on which the rule resolves the density, and the least and the greatest log-jump."""

    cell: float
    reach: tuple[float, float]

    def on(self, basis: Basis, process: Process) -> tuple[Array, Array, float]:
        """Where the jumps land, their rate at each node, and the drift that offsets their mean."""
        density = required(required(process.jumps).density)
        landing, rates = basis.jumps(density, self.cell, self.reach, _RULE_ORDER)
        landing[[0, -1]], rates[[0, -1]] = 0.0, 0.0  # The ends absorb.
        cuts = np.union1d([0.0, self.reach[1]], np.arange(*self.reach, self.cell))
        sizes, weights = composite_rule(cuts, _RULE_ORDER)
        return landing, rates, -float(weights * np.expm1(sizes) @ density(sizes))


def jump_rule(process: Process, domain: Domain) -> JumpRule | None:
    """None unless the jumps are finitely many, with a density that a plain rule integrates."""
    jumps, increments = required(process.jumps), required(process.increments)
    if jumps.density is None:
        return None
    (least, most), reach = increments.strip(1.0), []
    for powers in (-_POWERS[least < -_POWERS], 1 + _POWERS[most > 1 + _POWERS]):
        with np.errstate(over="ignore", invalid="ignore"):
            masses = np.abs(increments.jump_exponent(powers + 0j, 1.0))
        logs = np.log(np.nan_to_num(masses, nan=math.inf, posinf=math.inf) + 1)
        sizes = np.abs(powers - (powers > 0))
        reach.append(float(chernoff(logs, sizes, _JUMP_EXPONENT)) if powers.size else math.inf)
    for count in _CELL_COUNTS if math.isfinite(width := sum(reach)) else ():
        if math.log(domain.high / domain.low) + width > _MAX_CELLS * (cell := width / count):
            break
        cuts = cell * np.arange(-math.ceil(reach[0] / cell), math.ceil(reach[1] / cell) + 1.0)
        sizes, weights = composite_rule(cuts, _RULE_ORDER)
        rates, s = weights * jumps.density(sizes), np.array([1.0, 1j / cell, 0.3j / cell])
        misses = np.expm1(np.outer(s, sizes)) @ rates - increments.jump_exponent(s, 1.0)
        # An exponent may have any term in proportion to s.
        if np.abs(misses - s * misses[0]).max() <= _RULE_ERROR * (rate := rates.sum()) + TINY:
            few = rate * domain.claim.expiry <= _MAX_JUMPS
            return JumpRule(cell, (-reach[0], reach[1])) if few else None
    return None
