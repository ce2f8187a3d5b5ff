"""Hull and White's short rate, which fits today's curve.

The rate is r = x + φ(t), where dx = −κ·x dt + σ dW from 0. With f today's forward rate and
B(t) = (1 − exp(−κt))/κ, the shift φ = f + σ²B²/2 makes each bond worth what the curve says. So x
has one lattice at all times, and θ(t), which has a spike at each step of f, is never needed.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Curve, accrued, forward, shifted
from sojourn.models.discounting import Discounting, Lattice, Resolution, Shift
from sojourn.models.process import remembering
from sojourn.models.short_rates import Vasicek

#: A time this close before one of the curve's is that time, but for rounding.
_ON_KNOT = 1e-10
#: The curve's move for a derivative, which is small beside a rate and large beside rounding.
_CURVE_MOVE = 1e-8
#: Rates beyond this are a mistake of units. A rate times a time beyond the second figure takes
#: discounts too near overflow.
_MAX_RATE, _MAX_ACCRUED = 10.0, 100.0
#: A bond is exp(−∫σ²B²/2) times an average that is as large as that is small. Past this integral,
#: the lattice's values span more decades than a float has digits.
_MAX_CONVEXITY = 30.0
#: ∫B² is t³ times this series in −κt. Below κt = 1, where the formula cancels, it reaches rounding.
_SERIES = [(2 ** (k + 2) - 2) / math.factorial(k + 3) for k in reversed(range(22))]


@dataclass(frozen=True, eq=False)
class HullWhite(Frozen, Discounting):
    """dr = (θ(t) − kappa·r) dt + sigma dW, with θ such that bonds are worth what `curve` says.

    `curve` is a `Curve` or a flat rate, and no market is needed. The rate may be negative. It steps
    where the curve's forward rate does, and at such a time it has already stepped.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = HullWhite(0.1, 0.01, sj.Curve([1, 5], [0.02, 0.03]))
    >>> round(sj.price(sj.ZeroCouponBond(5.0), model, tol=1e-8).value, 6)  # exp(−0.15)
    0.860708
    """

    kappa: float
    sigma: float
    curve: float | Curve

    _ranges: ClassVar = {name: Vasicek._ranges[name] for name in ("kappa", "sigma")}

    def __post_init__(self) -> None:
        for name, (least, most) in self._ranges.items():
            self._number(name, least=least, most=most)
        if not isinstance(self.curve, Curve):
            try:
                self._number("curve", least=-_MAX_RATE, most=_MAX_RATE)
            except InputError as error:
                raise InputError(str(error).replace("be ", "be a Curve, or ", 1)) from None
        elif set(overrides(self.curve)) - {"from_discount_factors"}:
            raise refusal(self.curve, "give its values to Curve.from_discount_factors")

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def moved(amount: float) -> Any:
            return self._nudged("curve", shifted(self.curve, amount))

        yield from (bump for bump in super()._bumps(names) if bump[0] != "curve")
        if names is None or "curve" in names:
            yield "curve", moved, _CURVE_MOVE

    def _deviation(self) -> Vasicek:
        """x."""
        return Vasicek(0.0, self.kappa, 0.0, self.sigma)

    def _memory(self, time: float) -> float:
        """B."""
        decay = self.kappa * time
        return time * (-math.expm1(-decay) / decay if decay else 1.0)

    def _convexity(self, time: float) -> float:
        """∫σ²B²/2 up to `time`."""
        if (decay := self.kappa * time) >= 1:
            memory = self._memory(time)
            return (self.sigma / self.kappa) ** 2 / 2 * (time - memory - self.kappa * memory**2 / 2)
        total = 0.0
        for coefficient in _SERIES:
            total = coefficient - decay * total
        return self.sigma**2 / 2 * time**3 * total

    def _shift(self, time: float) -> float:
        return forward(self.curve, time + _ON_KNOT) + (self.sigma * self._memory(time)) ** 2 / 2

    def _accrued(self, time: float) -> float:
        return accrued(self.curve, time) + self._convexity(time)

    def _knots(self, horizon: float) -> list[float]:
        """The times before `horizon` at which the forward rate may step."""
        times = self.curve.times[:-1] if isinstance(self.curve, Curve) else ()
        return [time for time in times if 0 < time < horizon]

    def _check(self, expiry: float) -> None:
        for time in (*self._knots(expiry), expiry):
            if abs(total := accrued(self.curve, time)) > _MAX_ACCRUED:
                raise check.reject("curve × time", f"within ±{_MAX_ACCRUED:g}", total)
        if (convexity := self._convexity(expiry)) > _MAX_CONVEXITY:
            most = self.sigma * math.sqrt(_MAX_CONVEXITY / convexity)
            allowed = f"at most {most:.3g} for this kappa over {expiry:g} years (0.01 is 100 bp)"
            raise check.reject("sigma", allowed, self.sigma)

    def _starts(self, spots: Any) -> float:
        return self._shift(0.0)

    def _lattice(self, starts: Array, resolution: Resolution, base: Any) -> Lattice:
        self._check(resolution.horizon)
        lattice = self._deviation()._lattice(starts, resolution, base._deviation())
        knots = np.array(self._knots(resolution.horizon))
        return lattice._replace(shift=Shift(self._shift, remembering(self._accrued), knots))

    def _generator(self, rates: Array) -> NoReturn:
        raise UnsupportedError(
            "HullWhite's rate moves with the curve, so no chain with fixed states follows it. It "
            "prices bonds, options on them, and European and Bermudan claims on the rate; for "
            "barriers, American exercise and paths use the chain of a Vasicek"
        )

    def chain(self, horizon: float, states: int = 200) -> NoReturn:
        """Raises `UnsupportedError`, since the rate moves with the curve and states do not."""
        self._generator(np.empty(0))
