"""A priced book as a table, CSV or JSON."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from sojourn import records
from sojourn._display import aligned, rounded
from sojourn.files.book import Entry
from sojourn.files.saving import as_text, bracketed, printable
from sojourn.pricing.result import Result
from sojourn.pricing.sharing import Outcome

_NUMBERS = ("value", "error", "delta", "gamma", "theta")
#: An autocallable has these too, which JSON alone shows.
_OF_NOTES = ("call_probabilities", "loss_probability", "expected_life")
Row = dict[str, Any]
__all__ = ["WRITERS", "Row", "printable", "rows"]


def _plain(numbers: Any) -> Any:
    """Several assets' delta is a list, and their gamma a list of rows."""
    if isinstance(numbers, float):
        return float(numbers) + 0.0 if math.isfinite(numbers) else None
    return [_plain(each) for each in numbers] if np.isfinite(numbers).all() else None


def rows(entry: Entry, outcome: Outcome, cautions: Sequence[str] = ()) -> Iterator[Row]:
    """One for each price. A failed trade's numbers are None."""
    ending = {"reference": entry.reference, "quantity": entry.quantity}
    if not isinstance(outcome, Result):
        yield {
            "name": entry.name,
            **dict.fromkeys(_NUMBERS),
            "status": "failed",
            "message": str(outcome),
        } | ending
        return
    for place in np.ndindex(shape) if (shape := np.shape(outcome.value)) else [()]:
        fields = (getattr(outcome, name) for name in (*_NUMBERS, "converged"))
        *numbers, converged = (each[place] if shape else each for each in fields)
        row: Row = {"name": f"{entry.name} {list(place)}" if place else entry.name}
        row |= zip(_NUMBERS, map(_plain, numbers), strict=True)
        for name in _OF_NOTES:
            if (each := getattr(outcome, name)) is not None:
                row[name] = np.asarray(each)[place].tolist()
        missed = (
            [] if converged else [f"the error is {numbers[1]:.1e}, above tol; ask for a larger one"]
        )
        message = "; ".join([*missed, *cautions])
        yield row | {"status": "ok" if converged else "not converged", "message": message} | ending


def _table(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    lines = [["trade", *_NUMBERS, *optional, "status"]]
    for row in body:
        cells = ["", ""] if row["value"] is None else list(rounded(row["value"], row["error"]))
        cells += ["" if row[name] is None else bracketed(row[name], ".5g") for name in _NUMBERS[2:]]
        cells += ["" if row[name] is None else f"{row[name]:.12g}" for name in optional]
        lines.append([printable(row["name"]), *cells, row["status"]])
    heading, rest = aligned(lines).split("\n", 1)
    stream.write(f"{heading}\n{'-' * len(heading)}\n{rest}\n")


def _csv(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    names = ["name", *_NUMBERS, "status", "message", *optional]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(names)
    for row in body:
        writer.writerow([as_text(row[name]) for name in names])


def _json(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    stream.write(f'{{"version": {records.VERSION}, "results": [')
    for k, row in enumerate(body):
        for name in {"reference", "quantity"}.difference(optional):
            del row[name]
        stream.write(f"{',' * bool(k)}\n  {json.dumps(row)}")
    stream.write("\n]}\n")


WRITERS = {"table": _table, "csv": _csv, "json": _json}
