"""The limits on the work and memory of one level of refinement."""

from sojourn._budget import Limit, check
from sojourn.errors import UnsupportedError

#: Work is counted in tridiagonal states solved. This much takes a second or two. Each method adds
#: up its own from a formula for its cost, whose constant term is the overhead of a call in Python.
MAX_WORK = 1.5e8
#: A chain enlarged by a second state may take this much on one level, and hold this many floats.
MAX_ENLARGED_WORK, MAX_ENTRIES = 6 * MAX_WORK, 20_000_000
_FEWER_FIXINGS = (
    "fewer fixings would price. So may method='fourier', under a model with a characteristic "
    "function"
)


class TooLargeError(UnsupportedError):
    """A level is past the limits on memory or work. Refinement ends with the one before."""

    limit = Limit.WORK


class _TooMuchMemoryError(TooLargeError):
    limit = Limit.MEMORY


def allow(entries: float, work: float = 0.0, advice: str = _FEWER_FIXINGS) -> None:
    """For a method that learns a level's cost only as it builds it."""
    check()
    if entries > MAX_ENTRIES or work > 8 * MAX_ENLARGED_WORK:
        raise (_TooMuchMemoryError if entries > MAX_ENTRIES else TooLargeError)(
            f"this needs more memory or work than is allowed; {advice}"
        )
