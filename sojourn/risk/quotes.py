"""A book's derivative by each quote that its model was fitted to."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.fit import Calibration
from sojourn.calibration.risk import quote_risk
from sojourn.errors import UnsupportedError
from sojourn.files.book import Entry
from sojourn.pricing import sharing
from sojourn.pricing.books import UNPRICED, Workers
from sojourn.pricing.sharing import Task


def _summed(fit: Calibration, task: Task, rows: Sequence[tuple[Any, Any, Any]]) -> Array:
    keys, strikes, spots = zip(*rows, strict=True)
    contract, _, market = sharing.trade_of(task, sharing.shared(strikes), sharing.shared(spots))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The trades' own rows and the model file have said it.
        risk = quote_risk(contract, fit, market, tol=task.tol)
    if not np.isfinite(risk).all():
        raise UnsupportedError("the values overflow on these inputs")
    return np.array([quantity for _, quantity in keys]) @ np.broadcast_to(
        risk, (len(rows), fit.rows.size)
    )


def _run(fit: Calibration, task: Task) -> list[tuple[int, Any]]:
    """Each row's place comes with its quantity. The first is given the sum over all of them."""
    together = sharing.attempt(functools.partial(_summed, fit, task, task.rows))
    if not isinstance(together, Exception) or len(task.rows) == 1:
        return [(row[0][0], None if k else together) for k, row in enumerate(task.rows)]  # type: ignore[index]
    alone = (functools.partial(_summed, fit, task, [row]) for row in task.rows)
    return [(row[0][0], sharing.attempt(x)) for row, x in zip(task.rows, alone, strict=True)]  # type: ignore[index]


def by_quote(
    book: Sequence[Entry], fit: Calibration, workers: Workers
) -> tuple[Array, dict[int, str]]:
    """The sum over the book; and by its place, why any holding is not in it."""
    tasks: Any = sharing.tasks((entry.trade, entry.tol) for entry in book)
    for task in tasks:
        task.rows[:] = [((k, book[k].quantity), *rest) for k, *rest in task.rows]
    # Parts come in any order, and the extra digits keep that from showing in the sum.
    total, left_out = (
        np.zeros(fit.rows.size, np.longdouble),
        dict.fromkeys(range(len(book)), UNPRICED),
    )

    def take(place: int, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            left_out[place] = str(outcome)
        else:
            np.add(total, 0.0 if outcome is None else outcome, out=total)
            del left_out[place]

    workers.each(functools.partial(_run, fit), tasks, take)
    return total.astype(float), left_out
