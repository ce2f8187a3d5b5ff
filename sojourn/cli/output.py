"""A priced book as a table, CSV or JSON."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from sojourn import records
from sojourn._display import aligned, rounded
from sojourn.files.book import Entry
from sojourn.pricing.result import Result
from sojourn.pricing.sharing import Outcome

_NUMBERS = ("value", "error", "delta", "gamma", "theta")
#: An autocallable has these too, which JSON alone shows.
_OF_NOTES = ("call_probabilities", "loss_probability", "expected_life")
Row = dict[str, Any]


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
        *numbers, converged = (each[place].item() if shape else each for each in fields)
        row: Row = {"name": f"{entry.name} {list(place)}" if place else entry.name}
        row |= {
            name: x + 0.0 if math.isfinite(x) else None
            for name, x in zip(_NUMBERS, numbers, strict=True)
        }
        for name in _OF_NOTES:
            if (each := getattr(outcome, name)) is not None:
                row[name] = np.asarray(each)[place].tolist()
        missed = (
            [] if converged else [f"the error is {numbers[1]:.1e}, above tol; ask for a larger one"]
        )
        message = "; ".join([*missed, *cautions])
        yield row | {"status": "ok" if converged else "not converged", "message": message} | ending


def printable(text: str) -> str:
    """Without what would steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _table(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    lines = [["trade", *_NUMBERS, *optional, "status"]]
    for row in body:
        cells = ["", ""] if row["value"] is None else list(rounded(row["value"], row["error"]))
        cells += ["" if row[name] is None else f"{row[name]:.5g}" for name in _NUMBERS[2:]]
        cells += ["" if row[name] is None else f"{row[name]:.12g}" for name in optional]
        lines.append([printable(row["name"]), *cells, row["status"]])
    heading, rest = aligned(lines).split("\n", 1)
    stream.write(f"{heading}\n{'-' * len(heading)}\n{rest}\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _csv(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    names = ["name", *_NUMBERS, "status", "message", *optional]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(names)
    for row in body:
        row["name"] = row["name"].replace("\r", "\n")  # The writer quotes only its own line end.
        writer.writerow([_as_text(row[name]) for name in names])


def _json(body: Iterable[Row], stream: IO[str], optional: Sequence[str]) -> None:
    stream.write(f'{{"version": {records.VERSION}, "results": [')
    for k, row in enumerate(body):
        for name in {"reference", "quantity"}.difference(optional):
            del row[name]
        stream.write(f"{',' * bool(k)}\n  {json.dumps(row)}")
    stream.write("\n]}\n")


WRITERS = {"table": _table, "csv": _csv, "json": _json}
