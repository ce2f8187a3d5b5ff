"""What pricing knows of a price that may be zero or negative.

Grids hold positive prices. So such a price S is priced as S + offset, for a constant that keeps all
within its reach above zero. The drift (r − q)·S is then affine in the grid's price.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Stretch(NamedTuple):
    """Some years of constant drift. The price then becomes kept·S − cash."""

    years: float
    #: The logarithm of the forward's growth over them.
    growth: float
    kept: float
    cash: float


class Course(NamedTuple):
    """All that moves a price up to some time, but for its noise."""

    #: The lowest and the highest spot.
    spots: tuple[float, float]
    stretches: Sequence[Stretch]


class Signed(NamedTuple):
    #: Every spot is above this. If it `absorbs` the price, no strike or barrier is below it.
    floor: float
    absorbs: bool
    #: (spot, time) ↦ about how far the price moves by then.
    spread: Callable[[float, float], float]
    #: The constant to add, for prices on this course.
    offset: Callable[[Course], float]
    #: The coefficient of dW, if it is the same at every price and time.
    noise: float | None = None
