"""The time that one price may take, and how its parts share it.

Work is of two kinds. A *first estimate* is needed for any price at all, so it goes on past the time
limit, and is abandoned only at the `cutoff`. *Spare* work improves an estimate that exists: it is
begun only if it may finish by the `deadline`, and is abandoned when the time limit ends.

`refine` and `roll_back` keep to the budget, so a method that uses them need do nothing. One that
prices many simpler claims passes them through `in_turn`, and a long loop of its own through
`paced`. The budget is a context variable, so each thread has its own.
"""

import contextlib
import contextvars
import enum
import itertools
import math
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from sojourn.errors import UnsupportedError

T = TypeVar("T")
R = TypeVar("R")

#: With no time limit, the seconds of its thread's processor time that a price may take. That clock
#: stands still while the machine is busy with other work.
DEFAULT_SECONDS = 30.0
#: Spare work ends at this share of them. The rest is for the first estimates of later parts.
_SPARE_SHARE = 0.8
#: No part is held to its share until this much of the time is gone. So a price that takes less is
#: the same as with no limit, however uneven its parts.
_UNSHARED = 1 / 3
#: A part may begin levels within this many equal shares. Each level takes about three times the
#: last, so parts leave about a third of what they are given.
_GENEROSITY = 1.5
#: Parts differ, so one's first estimate may take this many equal shares, or the unshared time.
_UNEVENNESS = 4.0
#: A pace is trusted once it has been kept for this share of the time that a first estimate may
#: take, which outlasts an import. Work that is left is taken to go this many times faster.
_TRIAL, _SPEED_UP = 0.02, 2.0
#: In a loop of quick steps the clock is read about this often, in seconds. Steps may get slower, so
#: those between two readings are at most this many times those so far.
GLANCE, _LONGEST_RUN = 0.01, 8


class Limit(enum.Enum):
    """What can end a refinement short of its tolerance."""

    TIME = "time"
    WORK = "the limit on work for one level"
    MEMORY = "the limit on memory"
    LAST_LEVEL = "its last level"
    ROUNDING = "rounding and truncation error, which finer levels cannot reduce"


class OutOfTimeError(UnsupportedError):
    """Work was abandoned. It reaches the user only if there is no estimate to fall back on."""

    limit = Limit.TIME


class Budget:
    """Times are on its own clock, `now`. As a context manager it becomes the `current` one."""

    __slots__ = (
        *("_elapsed", "_processor", "_token", "allowed", "cutoff", "deadline", "end", "limits"),
        *("brief", "spare", "time_limit"),
    )

    def __init__(self, time_limit: float | None = None, prices: float = 1) -> None:
        """With no `time_limit`, it has the default for so many `prices`."""
        self.time_limit, self.allowed = time_limit, DEFAULT_SECONDS * prices
        if time_limit is None:
            self._processor, self.end = time.thread_time(), _SPARE_SHARE * self.allowed
        else:
            self._processor, self.end = 0.0, time_limit
            self.allowed = max(self.allowed, time_limit / _SPARE_SHARE)
        #: These two are narrowed for the part or the level in hand.
        self.deadline, self.cutoff = self.end, self.allowed
        #: The seconds of spare work so far, and what has ended any refinement too soon.
        self.spare, self.limits = 0.0, _NO_LIMITS
        #: Whether the level in hand follows one so quick that its loops need no watching.
        self.brief = False
        self._elapsed = time.perf_counter()

    def __enter__(self) -> "Budget":
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _CURRENT.reset(self._token)

    def now(self) -> float:
        elapsed = time.perf_counter() - self._elapsed
        # The processor's clock takes a system call, which a quick price would feel.
        if elapsed < GLANCE or self.time_limit is not None:
            return elapsed
        return time.thread_time() - self._processor

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock, as for a compilation. It may be nested."""
        elapsed = time.perf_counter() - self._elapsed
        processor = time.thread_time() - self._processor
        try:
            yield
        finally:
            self._elapsed = time.perf_counter() - elapsed
            self._processor = time.thread_time() - processor

    def share(self, now: float, parts: int, reserve: float = 0.0) -> None:
        """Narrow it to the first of so many parts, which leaves at least `reserve` seconds."""
        fair = now + (self.deadline - now) * min(1.0, _GENEROSITY / parts)
        self.deadline = min(max(fair, _UNSHARED * self.end), self.deadline - reserve)
        if parts > _UNEVENNESS:
            self.cutoff = now + (self.cutoff - now) * max(_UNEVENNESS / parts, _UNSHARED)

    def reach(self, limit: Limit) -> None:
        self.limits |= {limit}

    def expect(self, finish: float) -> None:
        """Abandon the work in hand if it cannot finish before this time."""
        if finish > self.cutoff:
            raise OutOfTimeError(
                f"a first estimate would take more than {self.allowed:g} s; fewer dates, strikes "
                "or spots would price, and so may a larger time_limit"
            )

    def project(self, now: float, spent: float, done: int, left: int) -> None:
        """`expect`, for `left` more steps like the `done` that have taken `spent` seconds."""
        trusted = done > 1 and spent > _TRIAL * min(self.allowed, DEFAULT_SECONDS)
        self.expect(now + (spent / done * left / _SPEED_UP if trusted else 0.0))


_NO_LIMITS: frozenset[Limit] = frozenset()
_CURRENT: contextvars.ContextVar[Budget | None] = contextvars.ContextVar("budget", default=None)


def current() -> Budget:
    """Outside any price, one with no limit."""
    return _CURRENT.get() or Budget(prices=math.inf)


def check() -> None:
    """Abandon the work in hand if its time is up."""
    if (budget := _CURRENT.get()) is not None:
        budget.expect(budget.now())


def paced(steps: Iterable[T], left: Callable[[T], int] | None = None) -> Iterable[T]:
    """The steps of a long loop, which is abandoned as soon as it clearly cannot finish in time.

    `left` says how many like it follow a step. It is needed if the steps have no length.
    """
    if (budget := current()).brief:
        return steps
    count, rest = operator.length_hint(steps), iter(steps)

    def runs() -> Iterator[Iterable[T]]:
        # The first step often builds what the others use, so the pace is taken from the second on.
        yield itertools.islice(rest, 1)
        done, begun = 0, 0.0
        for step in rest:
            now = budget.now()
            begun = begun if done else now
            budget.project(now, now - begun, done, left(step) if left else count - done - 1)
            stride = max(1, int(done * GLANCE / max(now - begun, GLANCE / _LONGEST_RUN)))
            done += stride
            yield (step,)
            yield itertools.islice(rest, stride - 1)

    return itertools.chain.from_iterable(runs())


@contextlib.contextmanager
def portion(parts: int) -> Iterator[None]:
    """For work that is about one of so many `parts`, the rest of which come later."""
    budget = current()
    whole = budget.deadline, budget.cutoff
    budget.share(budget.now(), parts)
    try:
        yield
    finally:
        budget.deadline, budget.cutoff = whole


def in_turn(solve: Callable[[T], R], parts: Sequence[T]) -> list[R]:
    """Solve each of the parts of one price, with its share of the time."""
    budget, results = current(), []
    begun, spare, whole = budget.now(), budget.spare, (budget.deadline, budget.cutoff)
    for done, part in enumerate(parts):
        now, left, reserve = budget.now() if done else begun, len(parts) - done, 0.0
        if now > GLANCE and done:
            needed = max(now - begun - (budget.spare - spare), 0.0)
            budget.project(now, needed, done, left)
            reserve = needed / done * (left - 1)
        budget.share(now, left, reserve)
        try:
            results.append(solve(part))
        finally:
            budget.deadline, budget.cutoff = whole
    return results


def if_time_allows(improve: Callable[..., R], *arguments: object) -> R | None:
    """Spare work: its result, or None if it is not begun or is abandoned."""
    budget = current()
    begun, cutoff, spare = budget.now(), budget.cutoff, budget.spare
    budget.cutoff = min(cutoff, budget.end)
    try:
        with contextlib.suppress(OutOfTimeError):
            if begun < budget.deadline:
                return improve(*arguments)
        budget.reach(Limit.TIME)
        return None
    finally:
        budget.cutoff, budget.spare = cutoff, spare + budget.now() - begun
