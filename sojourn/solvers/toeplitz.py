"""The generator of a Lévy chain on a uniform grid, in memory linear in the states."""

import copy
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, gmres

from sojourn._checks import Array


class ToeplitzGenerator(LinearOperator):  # type: ignore[misc]
    """Every state has the same rates, so a product is a convolution, done by FFT.

    `rates[k + n − 1]` is the rate of a move by k among n states. A move past an end stops there.
    Only the states that are `moving` have rates, and they are discounted at `kill`.
    """

    def __init__(self, rates: Array) -> None:
        n = (rates.size + 1) // 2
        super().__init__(np.dtype(float), (n, n))
        self.size, self.window, self.kill, self.transposed = n, slice(0, n), np.zeros(n), False
        self.moving = np.pad(np.ones(n - 2), 1)
        # The neighbours' rates are far the largest, and would swamp the rest in an FFT's rounding.
        self.down, self.up, far = rates[n - 2], rates[n], rates.copy()
        far[n - 2 : n + 1] = 0.0
        self.leaving, self.length = far.sum(), fft.next_fast_len(2 * n, real=True)
        self.past = (
            np.append(0, far.cumsum()[: n - 1])[::-1],
            np.append(0, far[::-1].cumsum()[: n - 1]),
        )
        column = np.zeros(self.length)
        column[:n], column[1 - n :] = far[n - 1 :: -1], far[: n - 1 : -1]
        self.spectrum = fft.rfft(column)

    def _changed(self, **fields: Any) -> "ToeplitzGenerator":
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, name, value)
        return other

    def restricted(self, start: int, stop: int) -> "ToeplitzGenerator":
        window = slice(self.window.start + start, self.window.start + stop)
        return self._changed(window=window, shape=(stop - start, stop - start))

    def stopped(self, inside: Array, rate: float) -> "ToeplitzGenerator":
        inside = self._whole(inside)
        return self._changed(moving=self.moving * inside, kill=(self.kill + rate) * inside)

    def diagonal(self) -> Array:
        return (-self.moving * (self.leaving + self.down + self.up) - self.kill)[self.window]

    def _transpose(self) -> "ToeplitzGenerator":
        return self._changed(transposed=not self.transposed)

    _adjoint = _transpose

    def _whole(self, vector: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.window] = vector.ravel()
        return whole

    def _convolve(self, vector: Array, spectrum: Any) -> Array:
        spectrum = spectrum.conj() if self.transposed else spectrum
        return fft.irfft(fft.rfft(vector, self.length) * spectrum, self.length)[: self.size]

    def _matvec(self, vector: Array) -> Array:
        v = self._whole(vector)
        w = v * self.moving if self.transposed else v
        result = self._convolve(w, self.spectrum) - self.leaving * w
        if self.transposed:
            result[[0, -1]] += self.past[0] @ w, self.past[1] @ w
            flow = self.down * w[1:] - self.up * w[:-1]
            result += np.diff(flow, prepend=0.0, append=0.0)
        else:
            steps = np.diff(v, prepend=0.0, append=0.0)
            result += (
                self.past[0] * v[0]
                + self.past[1] * v[-1]
                + self.up * steps[1:]
                - self.down * steps[:-1]
            )
            result *= self.moving
        return (result - self.kill * v)[self.window]

    def resolve(self, step: float, vector: Array, tol: float) -> tuple[Array, bool]:
        """(1 − step·G)⁻¹·vector by GMRES, preconditioned by the same chain on a circle."""
        turn = np.exp(2j * np.pi * np.arange(self.spectrum.size) / self.length)
        symbol = self.spectrum - self.leaving + self.up * (turn - 1) + self.down * (1 / turn - 1)
        inverse = 1 / (1 - step * symbol)

        def precondition(x: Array) -> Array:
            whole = self._whole(x)
            inner = self._convolve(whole * self.moving, inverse)
            return np.where(self.moving > 0, inner, whole)[self.window]

        system = LinearOperator(
            self.shape, lambda x: precondition(x - step * self._matvec(x)), dtype=float
        )
        solution, failed = gmres(system, precondition(vector), rtol=tol, restart=60, maxiter=4)
        return solution, not failed
