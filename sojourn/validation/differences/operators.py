"""Central differences on a uniform grid of log prices, with a layer for each value of a factor.

The unknowns are the inner nodes. Each end has three more columns, for what lies at or beyond it:
1, the price, and the rebate. The stepping says how much of each a claim is worth there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.models import CTMCHeston, LocalJumps, LocalLevy, RegimeSwitching, TwoFactor
from sojourn.models.base import OneFactor
from sojourn.models.switching import Switches
from sojourn.validation.differences.domain import Domain
from sojourn.validation.trade import Trade

_GAUSS, _SHARES = np.polynomial.legendre.leggauss(4)
_GAUSS, _SHARES = (_GAUSS + 1) / 2, _SHARES / 2
_SMALLEST, _LONGEST, _MAX_OFFSETS, _MAX_ENTRIES = 2.0**-40, 12.0, 200_000, 30_000_000


class Split(NamedTuple):
    """The generator in the price, in the factor, and across the two; and the ends' columns."""

    prices: Any
    factor: Any
    mixed: Any
    ends: Array
    #: Whether `prices` also holds the moves between layers.
    coupled: bool = False


def _jump_rates(
    density: Callable[[Array], Array], peaks: Array | None, h: float, least: int
) -> tuple[Array, float]:
    """The rate of moving by each whole number of cells, and the variance that those leave out.

    Values are taken as linear between nodes, and jumps within one cell as a diffusion. `peaks`
    are jumps around which the density changes quickly.
    """
    marks = np.abs(np.zeros(0) if peaks is None else peaks).clip(h * _SMALLEST, _LONGEST)
    probes = np.append(np.geomspace(h, _LONGEST, 1000), marks)
    with np.errstate(under="ignore"):
        felt = (density(probes) * np.exp(probes) + density(-probes)) * probes > 1e-11
        count = min(max(math.ceil(1.1 * probes[felt].max(initial=h) / h), least), _MAX_OFFSETS)
        edges = np.concatenate([np.geomspace(_SMALLEST, 1, 41), np.arange(2, count + 1), marks / h])
        edges = np.unique(edges[edges <= count])
        sizes = edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS
        cells, shares = np.divmod(sizes.ravel(), 1.0)
        cells, rates, variance = cells.astype(int), np.zeros(2 * count + 1), 0.0
        for way in (-1, 1):
            masses = (
                density(way * h * sizes.ravel()) * h * np.outer(np.diff(edges), _SHARES).ravel()
            )
            squares, far = masses * (h * shares) ** 2, masses * (cells > 0)
            side = rates[count::way]
            side += np.bincount(cells, far * (1 - shares), count + 1)
            side += np.bincount(cells + 1, far * shares, count + 1)
            # Below the smallest size the density is taken to go on as the same power.
            first, second = squares[: 2 * _GAUSS.size].reshape(2, -1).sum(axis=1)
            variance += first**2 / (second - first) if second > first else 0.0
            variance += squares[cells == 0].sum() - h * h * far @ (shares * (1 - shares))
    return rates, variance


class Operators:
    def __init__(self, trade: Trade, domain: Domain, cells: int) -> None:
        self.trade, self.domain, self.logs = trade, domain, domain.logs(cells)
        self.h, self.inner = self.logs[1] - self.logs[0], np.exp(self.logs[1:-1])
        model = trade.model
        if isinstance(model, TwoFactor):
            self.factors = self._factor_grid(max(cells // 4, 6))
            self.start = float(model.factor_start())
        elif isinstance(model, RegimeSwitching | CTMCHeston):
            switches = model._switches
            self.factors, self.start = np.arange(float(len(switches.regimes))), switches.start
        elif isinstance(model, OneFactor):
            self.factors, self.start = np.zeros(1), 0.0
        else:
            raise UnsupportedError(f"finite differences do not take {model._name}; use monte_carlo")

    def _factor_grid(self, cells: int) -> Array:
        """Crowded towards the floor if the factor gets near it, and else around the start."""
        model, (low, high) = self.trade.model, self.domain.factors
        start, room = model.factor_start(), 0.05 * max(high - low, abs(model.factor_start()), 1e-3)
        low, high = max(low - room, model.factor_floor), high + room
        centre = low if low == model.factor_floor else start
        width = max(abs(start - centre) / 2, (high - low) / (30 if centre == low else 4))
        first, last = np.arcsinh((np.array([low, high]) - centre) / width)
        return np.maximum(centre + width * np.sinh(np.linspace(first, last, cells + 1)), low)

    def _densities(
        self, model: Any, start: float, end: float
    ) -> Callable[[int], tuple[Array, float]] | None:
        """For each inner node, its rates of jumps and the variance that they leave out."""
        h, least = self.h, self.logs.size
        if isinstance(model, LocalJumps) and not isinstance(model, LocalLevy):
            return lambda i: _jump_rates(lambda y: model._density(self.inner[i], y), None, h, least)
        scales = np.ones(self.inner.size)
        if isinstance(model, LocalLevy):
            scales, model = model._scale(self.inner), model._kou(1.0)
        if not (hasattr(model, "_density") and getattr(model, "jump_rate", True)):
            return None
        rates, variance = _jump_rates(
            lambda y: model._density(y, start, end), model._landmarks(), h, least
        )
        return lambda i: (scales[i] * rates, scales[i] * variance)

    def _jumps(self, model: Any, start: float, end: float) -> tuple[Any, Array, Array, Array]:
        """The matrix and the ends' columns; and for each node the variance and mean to make up."""
        from scipy import sparse

        size, rows = self.inner.size, self._densities(model, start, end)
        ends, (variances, gains) = np.zeros((size, 6)), np.zeros((2, size))
        if rows is None:
            return sparse.csr_array((size, size)), ends, variances, gains
        if size * size * self.factors.size > _MAX_ENTRIES:
            raise UnsupportedError("with jumps the matrix is full; use fewer states")
        matrix, shapes = np.empty((size, size)), np.empty((3, 0))
        for i in range(size):
            rates, variances[i] = rows(i)
            count = rates.size // 2
            if shapes.shape[1] < 2 * count + size:
                shapes = self._shapes(count)
            near = shapes[:, (shapes.shape[1] - size) // 2 - count + i :][:, : rates.size]
            first, last = count - i, count - i + size
            matrix[i] = rates[first:last]
            matrix[i, i] = -rates.sum()
            ends[i] = np.append(near[:, :first] @ rates[:first], near[:, last:] @ rates[last:])
            gains[i] = rates @ (near[1] / self.inner[i] - 1)
        return sparse.csr_array(matrix), ends, variances, gains

    def _shapes(self, beyond: int) -> Array:
        """1, the price and the rebate, on the inner nodes and this many more on each side."""
        prices = np.exp(self.logs[1] + self.h * np.arange(-beyond, self.inner.size + beyond))
        shapes = np.array([np.ones(prices.size), prices, np.zeros(prices.size)])
        for wall, side in zip(
            self.domain.walls, (slice(beyond), slice(-beyond, None)), strict=True
        ):
            if wall:
                shapes[2, side] = self.trade.claim.rebate(prices[side])
                # At a barrier, 1 stands for what is paid on the barrier itself and not beyond it.
                shapes[0, side] = (
                    np.abs(np.log(prices[side, None]) - self.logs[[0, -1]]).min(axis=1) < self.h / 2
                )
        return shapes

    def _layer(
        self, sigmas: Array, jumps: tuple[Any, ...], drift: Any, rate: float
    ) -> tuple[Any, Array]:
        """The first derivative's coefficient is the one that keeps the forward exact."""
        from scipy import sparse

        (matrix, ends, variances, gains), h = jumps, self.h
        ends, half = ends.copy(), (sigmas**2 + variances) / (2 * h * h)
        lean = (drift - gains - half * (2 * math.cosh(h) - 2)) / (2 * math.sinh(h))
        # Jumps with no diffusion make the value step at a barrier, which central differences
        # cannot take. There, just enough diffusion is added for no rate to be negative.
        below, above = (
            np.append(ends[0, 0], matrix.diagonal(-1)),
            np.append(matrix.diagonal(1), ends[-1, 3]),
        )
        lacking = np.maximum(
            np.maximum(-(half - lean + below), -(half + lean + above) * math.exp(h)), 0
        )
        claim = self.trade.claim
        watched = any(self.domain.walls) or (claim.knocks_in and claim.knock.dates is None)
        lacking *= bool(matrix.nnz and watched and self.factors.size == 1)
        down, up = half - lean + lacking, half + lean + lacking * math.exp(-h)
        shapes = self._shapes(1)
        ends[0, :3] += down[0] * shapes[:, 0]
        ends[-1, 3:] += up[-1] * shapes[:, -1]
        bands = sparse.diags_array([down[1:], -down - up - rate, up[:-1]], offsets=[-1, 0, 1])
        return matrix + bands, ends

    def _factor(self, model: TwoFactor) -> tuple[Any, Any]:
        """The factor's generator, and its noise times the first derivative."""
        from scipy import sparse

        y, size = self.factors, self.factors.size
        drift, noise = model._coefficients(y)
        first, second = np.zeros((2, size, size))
        for j in range(size):
            near = slice(at := min(max(j - 1, 0), size - 3), at + 3)
            weights = np.linalg.inv(np.vander(y[near] - y[j], increasing=True))
            first[j, near], second[j, near] = weights[1], 2 * weights[2]
        # At the ends, only a drift that leads inwards acts.
        noise[[0, -1]], drift[0], drift[-1] = 0.0, max(drift[0], 0.0), min(drift[-1], 0.0)
        generator = drift[:, None] * first + (noise**2 / 2)[:, None] * second
        return sparse.csr_array(generator), sparse.csr_array(noise[:, None] * first)

    def _moved(self, shift: float) -> tuple[Any, Array]:
        """The matrix and the ends' columns that read values this far from each inner node.

        Switches are frequent, so they need cubics: lines would add a diffusion of first order.
        """
        from scipy import sparse

        size, last = self.inner.size, self.logs.size - 1
        places = np.arange(1, last) + shift / self.h
        first = (np.floor(places) - 1).clip(0, last - 3).astype(int)
        gaps = (places - first)[:, None] - np.arange(4)
        weights = np.transpose([np.delete(gaps, k, 1).prod(1) for k in range(4)]) / [-6, 2, -2, 6]
        beyond = places < 0, places > last
        weights[beyond[0] | beyond[1]] = 0.0
        entries = weights.ravel(), (first[:, None] + np.arange(4)).ravel(), 4 * np.arange(size + 1)
        matrix = sparse.csr_array(entries, (size, last + 1))
        shapes, ends = self._shapes(1), np.zeros((size, 2, 3))
        ends[:, 0] = np.outer(weights[:, 0] * (first == 0), shapes[:, 0])
        ends[:, 1] = np.outer(weights[:, 3] * (first == last - 3), shapes[:, -1])
        for side, wall in enumerate(self.domain.walls):
            prices = self.inner[beyond[side]] * math.exp(shift)
            if wall:
                ends[beyond[side], side, 2] = self.trade.claim.rebate(prices)
            else:
                ends[beyond[side], side, :2] = np.transpose([np.ones(prices.size), prices])
        return matrix[:, 1:-1], ends.reshape(size, 6)

    def _switching(self, switches: Switches, drift: float, rate: float) -> Split:
        """Black-Scholes regimes, each switch of which moves the price."""
        from scipy import sparse

        generator, shifts, regimes, _ = switches
        none, size = self._jumps(None, 0.0, 0.0), self.inner.size
        blocks, ends = np.full(generator.shape, None), np.empty((len(regimes), size, 6))
        for i, growth in enumerate(switches.compensation()):
            sigmas = regimes[i]._sample(self.inner, 0.0)
            blocks[i, i], ends[i] = self._layer(
                sigmas, none, drift - growth, rate - generator[i, i]
            )
            for j in np.flatnonzero(generator[i] > 0):
                matrix, columns = self._moved(shifts[i, j])
                blocks[i, j] = generator[i, j] * matrix
                ends[i] += generator[i, j] * columns
        return Split(
            sparse.block_array(blocks, format="csc"), None, None, ends.reshape(-1, 6), True
        )

    def during(self, start: float, end: float) -> Split:
        from scipy import sparse

        trade, model, size = self.trade, self.trade.model, self.inner.size
        drift = trade.growth(start, end) / (end - start)
        rate = math.log(trade.discount(start) / trade.discount(end)) / (end - start)
        identity, factor, mixed = sparse.eye_array(size), None, None
        if isinstance(model, CTMCHeston):
            return self._switching(model._switches, drift, rate)
        if offset := self.domain.offset:
            sigmas, jumps = (
                model._relative(offset, self.inner, start),
                self._jumps(None, start, end),
            )
            layers = [self._layer(sigmas, jumps, drift * (1 - offset / self.inner), rate)]
        elif isinstance(model, TwoFactor):
            model = model._at((start + end) / 2)
            sigmas = model._volatilities(self.inner, self.factors).T.clip(-1e3, 1e3)
            jumps = self._jumps(model.price_jumps(), start, end)
            layers = [self._layer(each, jumps, drift, rate) for each in sigmas]
            generator, slopes = self._factor(model)
            across = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(size, size)) / (
                2 * self.h
            )
            mixed = sparse.diags_array(model.rho * sigmas.ravel()) @ sparse.kron(
                slopes, across, "csr"
            )
            factor = sparse.kron(generator, identity, "csc")
        else:
            parts = model.regimes if isinstance(model, RegimeSwitching) else [model]
            layers = [
                self._layer(
                    part._sample(self.inner, (start + end) / 2).clip(max=1e3),
                    self._jumps(part, start, end),
                    drift,
                    rate,
                )
                for part in parts
            ]
            if len(parts) > 1:
                factor = sparse.kron(sparse.csr_array(np.array(model.generator)), identity, "csc")
        prices = sparse.block_diag([matrix for matrix, _ in layers], "csc")
        return Split(prices, factor, mixed, np.vstack([ends for _, ends in layers]))
