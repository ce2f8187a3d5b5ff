"""What an `AccuracyWarning` says: which limit ended the refinement, and what was within reach."""

import math

import numpy as np

from sojourn._budget import Budget, Limit
from sojourn.pricing.job import VALUE, Estimate, Job


def _rounded_up(error: float) -> float:
    """To two digits."""
    nearest = float(f"{error:.1e}")
    return nearest if nearest >= error else nearest + 10.0 ** (math.floor(math.log10(error)) - 1)


def _time_limit(budget: Budget) -> str:
    if budget.time_limit is None:
        return f"the default time_limit, about {budget.allowed:g} s of processor time"
    return f"time_limit={budget.time_limit:g}"


def of_price(job: Job, estimate: Estimate, budget: Budget) -> str:
    """For a price that missed its tolerance."""
    errors, timed_out = estimate.errors[VALUE], Limit.TIME in budget.limits
    worst = np.argmax(errors / job.tols)
    # An error that no refinement answers for comes from a truncated range or sum.
    limits = [each.value for each in Limit if each in (budget.limits or {Limit.ROUNDING})]
    return (
        f"the error is {errors[worst]:.2e}, above tol={job.tols[worst]:g}. "
        f"Refinement ended at {max(estimate.levels, default=0):,} states, on "
        f"{_time_limit(budget) if timed_out else ' and '.join(limits)}; "
        f"tol={_rounded_up(float(errors.max())):.2g} was within reach. "
        f"Ask for a larger tol{' or time_limit' * timed_out}"
    )


def of_greeks(budget: Budget) -> str:
    """For Greeks whose price met its tolerance. They have no error of their own to show this."""
    if Limit.TIME not in budget.limits:
        return ""
    return (
        f"the price met its tolerance, but refinement ended on {_time_limit(budget)}, so the "
        "Greeks may be less accurate than usual. Ask for a larger time_limit"
    )
