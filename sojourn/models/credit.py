"""A short rate together with an issuer's intensity of default."""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains.products import kronecker_sum
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.discounting import Discounting, Lattice, Resolution, one_period
from sojourn.models.hull_white import HullWhite
from sojourn.models.markov_chain import MarkovChain
from sojourn.models.process import StateSpace
from sojourn.models.short_rates import ShortRate

_Factor = MarkovChain | ShortRate | HullWhite
_PARTS = ("rate", "intensity", "factor")


def _own(model: Any, resolution: Resolution, base: Any) -> Lattice:
    """A factor's lattice, whose rates are its short rates or else its states."""
    if not isinstance(model, _Factor):
        from scipy import sparse

        return one_period(np.zeros(1), sparse.csr_array((1, 1)), np.eye(3, 1), 0)
    lattice = model._lattice(np.array([model._starts(None)]), resolution, base)
    if model._own_rates:
        return lattice
    return lattice._replace(rates=[lattice.values] * len(lattice.rates))


def _during(lattice: Lattice, times: Array) -> list[int]:
    """The lattice's own period, for each period between `times`."""
    return list(lattice.times.searchsorted(np.append(0.0, times), "right"))


@dataclass(frozen=True, eq=False)
class Defaultable(Frozen, Discounting):
    """An issuer that defaults with some intensity. Any claim on it is lost at default.

    Parameters
    ----------
    rate, intensity : number, `CIR`, `Vasicek`, `MarkovChain` or function
        Two models are independent. A chain needs its `start`, and stands for its short rates, or
        else for its states. A function takes an array of the states of `factor`. The rate may
        also be a `HullWhite`, if the intensity is no function of it.
    recovery : float
        The share of a bond's face that is paid at default.
    factor : model, optional
        What the functions are of. By default the other of `rate` and `intensity`.

    Examples
    --------
    >>> import sojourn as sj
    >>> issuer = Defaultable(sj.CIR(0.03, 0.5, 0.04, 0.1), lambda r: 0.01 + r / 2, recovery=0.4)
    >>> round(sj.price(sj.ZeroCouponBond(5.0), issuer).value, 4)
    0.7748
    """

    rate: Any
    intensity: Any
    recovery: float = 0.0
    factor: Any = None

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"recovery": (0.0, 1.0)}

    def __post_init__(self) -> None:
        self._number("recovery", least=0, most=1)
        for name in _PARTS:
            part = getattr(self, name)
            if isinstance(part, MarkovChain) and part.start is None:
                raise InputError(f"{name} must be a MarkovChain that is given its start")
            if name == "factor" and not (part is None or isinstance(part, _Factor)):
                raise check.reject(name, "a CIR, a Vasicek, a MarkovChain or None", part)
            if name != "factor" and not (isinstance(part, _Factor) or callable(part)):
                try:
                    self._number(name, least=-10.0 if name == "rate" else 0.0, most=1e4)
                except InputError as error:
                    others = "a CIR, a Vasicek, a MarkovChain, a function, or "
                    raise InputError(str(error).replace("be ", f"be {others}", 1)) from None
        functions = callable(self.rate) or callable(self.intensity)
        if functions and not self._factors():
            raise InputError("factor must be the model whose states the functions take")
        if self.factor is not None and not functions:
            raise InputError("factor must be None unless rate or intensity is a function")
        for name in _PARTS:
            source = callable(self.intensity) and self.factor is None
            if isinstance(getattr(self, name), HullWhite) and (name != "rate" or source):
                raise UnsupportedError(
                    "a HullWhite moves with its curve, so it can be only the rate, with an "
                    "intensity that is independent of it; otherwise use a Vasicek"
                )

    def _factors(self) -> list[str]:
        """The names of the models. A payoff is a function of the first one's state."""
        order = ("rate", "factor", "intensity") if not callable(self.rate) else _PARTS[::-1]
        return [name for name in order if isinstance(getattr(self, name), _Factor)]

    def _parts(self) -> list[Any]:
        return [getattr(self, name) for name in self._factors()]

    @property
    def _finite(self) -> bool:  # type: ignore[override]
        return all(getattr(self, name)._finite for name in self._factors())

    def _state_space(self) -> StateSpace:
        return super()._state_space()._replace(defaultable=True)

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def moved(part: str, move: Callable[[float], Any], amount: float) -> Any:
            return self._updated({part: move(amount)})

        yield from super()._bumps(names)
        for part in self._factors():
            for name, move, size in getattr(self, part)._bumps():
                yield f"{part}.{name}", functools.partial(moved, part, move), size

    def _starts(self, spots: Any) -> float | Array:
        names = self._factors()
        return getattr(self, names[0])._starts(None) if names else self.rate

    def _lattice(self, starts: Array, resolution: Resolution, base: Any) -> Lattice:
        from scipy import sparse

        names = self._factors() or ["rate"]
        own = {name: _own(getattr(self, name), resolution, getattr(base, name)) for name in names}
        # A smooth factor changes fastest, and the first of them before the second.
        order = sorted(names, key=lambda name: (own[name].line > 0, name == names[0]))
        shape = [own[name].values.size for name in order]

        def spread(name: str, values: Array) -> Array:
            axes = [-1 if each == name else 1 for each in order]
            return np.broadcast_to(values.reshape(axes), shape).ravel()

        times = np.unique(np.concatenate([lattice.times for lattice in own.values()]))
        periods = {name: _during(lattice, times) for name, lattice in own.items()}
        generators = [
            kronecker_sum([own[name].generators[periods[name][k]] for name in order])
            for k in range(times.size + 1)
        ]

        def levels(name: str) -> list[Array]:
            part, source = getattr(self, name), "factor" if self.factor else names[0]
            if isinstance(part, _Factor):
                return [spread(name, own[name].rates[k]) for k in periods[name]]
            points = own[source if callable(part) else names[0]].values
            if not callable(part):
                return [spread(names[0], np.full(points.size, part))] * (times.size + 1)
            levels_at = check.sample(name, part, points, of="state")
            today = np.abs(points - getattr(self, source)._starts(None)).argmin()
            if name == "intensity" and levels_at[today] < -1e-3:
                raise check.reject(name, "at least 0 in today's state", float(levels_at[today]))
            return [spread(source, levels_at.clip(-1e4, 1e6))] * (times.size + 1)

        rates, intensities = levels("rate"), levels("intensity")
        if self._finite and (lowest := min(each.min() for each in intensities)) < 0:
            raise check.reject("intensity", "at least 0 in every state", float(lowest))
        rows = [
            functools.reduce(
                sparse.kron, [own[name].readers[[k * (name == names[0])]] for name in order]
            )
            for k in range(3)
        ]
        return Lattice(
            spread(names[0], own[names[0]].values) + (0.0 if self._factors() else self.rate),
            times,
            generators,
            [rate + intensity for rate, intensity in zip(rates, intensities, strict=True)],
            sparse.vstack([row for row in rows for _ in starts], format="csr"),
            own[order[-1]].line,
            [self.recovery * each for each in intensities] if self.recovery else None,
            own[names[0]].shift,
            own[order[-1]].at_rest,
        )
