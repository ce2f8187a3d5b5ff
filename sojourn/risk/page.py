"""The risk report as one HTML page, which has no script and asks for no other file."""

import collections
import html
from collections.abc import Iterator

import sojourn
from sojourn.files.saving import printable
from sojourn.risk import display, plots
from sojourn.risk.display import Table
from sojourn.risk.report import Report
from sojourn.risk.totals import counted

#: A browser lays out this many rows of a table at once, and a chart has room for so many bars.
_MOST_ROWS, _MOST_BARS, _MOST_REMARKS = 2000, 15, 20
_CARDS = ("value", "delta", "gamma", "cash delta", "vega", "theta", "rho")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2127; background: #fff; max-width: 84em;
       margin: 1.5em auto; padding: 0 1em }
h1 { margin-bottom: .1em; overflow-wrap: anywhere }
h2 { margin-top: 1.6em; border-bottom: 1px solid #c9ced6; overflow-wrap: anywhere }
p, li { max-width: 60em; overflow-wrap: anywhere } nav a { margin-right: 1em }
.note, dt, small { color: #555c66; font-size: 13px }
dl, .plots { display: flex; flex-wrap: wrap; gap: .8em; align-items: start }
dl div { border: 1px solid #c9ced6; border-radius: 6px; padding: .5em .9em }
dd { margin: 0; font-size: 20px; font-variant-numeric: tabular-nums }
figure { margin: .8em 0; width: 560px; max-width: 100% } figcaption { font-weight: 600 }
.problems, .warnings { padding: .1em 1em; margin: .8em 0; border-left: 4px solid }
.problems { border-color: #b3261e; background: #fdf0ef }
.warnings { border-color: #b97d00; background: #fff8e6 }
.table { overflow: auto; max-height: 42em }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #fff; box-shadow: inset 0 -1px #1c2127 }
tr:nth-child(even) { background: #f3f5f8 } .text { text-align: left } .bad { color: #b3261e }
@media print { .table { max-height: none; overflow: visible } body { max-width: none } }
"""
_EXPLAINED = {
    "total": "Greeks are times the quantity and for a move of 1, so a point of volatility is a "
    "hundredth of vega, a move of 1% in every spot a hundredth of cash delta, and a day a 365th of "
    "theta. Delta and gamma are added up only on one underlying.",
    "ladder": "All spots move at once by the share shown, and all volatilities by the points.",
    "quotes": "The derivative of the book by each quote's implied volatility, through a refit.",
}


def _text(words: str) -> str:
    return html.escape(printable(words))


def _table(table: Table) -> str:
    """A ladder's cells are shaded by their size, and a row that needs attention is red."""
    starts = [' class="text"' * left for left in table.words]
    head = "".join(
        f"<th{x}>{_text(cell)}</th>" for x, cell in zip(starts, table.cells[0], strict=True)
    )
    is_grid, lines = isinstance(table.rows[0], list), []
    largest = max(abs(cell["change"]) for line in table.rows for cell in line) if is_grid else 0
    for cells, row in zip(table.cells[1:], table.rows, strict=True):
        bad = not is_grid and (row.get("status", "ok") != "ok" or row.get("state") == "breached")
        if is_grid:
            shares = (cell["change"] / (largest or 1) for cell in row)
            shades = (
                f"{'33,102,172' if x > 0 else '214,96,20'},{0.45 * abs(x):.2f}" for x in shares
            )
            starts = ["", *(f' style="background:rgba({shade})"' for shade in shades)]
        body = "".join(f"<td{x}>{_text(cell)}</td>" for x, cell in zip(starts, cells, strict=True))
        lines.append(("<tr class=bad>" if bad else "<tr>") + f"{body}</tr>\n")
    return (
        f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>\n{"".join(lines)}'
        "</tbody></table></div>"
    )


def _cards(table: Table) -> str:
    cells = dict(zip(*table.cells, strict=True))
    cards = (
        f'<div><dt>{name}</dt><dd><span id="total-{name.replace(" ", "-")}">{cells[name]}</span>'
        + (f" <small>± {cells['error']}</small>" if name == "value" else "")
        + "</dd></div>"
        for name in _CARDS
        if name in cells
    )
    return f"<dl>{''.join(cards)}</dl>"


def _bars(title: str, values: list[tuple[str, float]]) -> str:
    """The largest, in their own order. One bar would show nothing."""
    kept = sorted(values, key=lambda pair: -abs(pair[1]))[:_MOST_BARS]
    title += f", the {_MOST_BARS} largest" * (len(kept) < len(values))
    shown = [(printable(name), x) for name, x in values if (name, x) in kept]
    return plots.bars(printable(title), shown) if len(values) > 1 else ""


def _plots(report: Report, name: str, table: Table) -> Iterator[str]:
    if name == "ladder" and len(table.rows[0]) > 1:
        series = [
            (line[0]["vol_shift"], cells[0], [cell["change"] for cell in line])
            for line, cells in zip(table.rows, table.cells[1:], strict=True)
        ]
        spots = [100 * cell["spot_shift"] for cell in table.rows[0]]
        yield plots.lines(
            "Change in value, for each move in volatility", "spot move, %", spots, series
        )
    elif name == "groups":
        for by in dict.fromkeys(row["by"] for row in table.rows):
            own = [row for row in table.rows if row["by"] == by and row["value"] is not None]
            for measure in ("value", "vega"):
                yield _bars(f"{measure.title()} by {by}", [(x["name"], x[measure]) for x in own])
    elif name == "underlyings":
        yield _bars("Cash delta", [(row["name"], row["cash_delta"]) for row in table.rows])
    elif name == "quotes":
        for column, form in (("expiry", "{:.3g} years"), ("strike", "{:,.6g}")):
            sums: dict[float, float] = collections.defaultdict(float)
            for row in report.sections[name].rows():
                sums[row[column]] += row["vega"]
            yield _bars(f"Vega by {column}", [(form.format(x), sums[x]) for x in sorted(sums)])


def _remarks(kind: str, opening: str, sentences: list[str]) -> str:
    more = len(sentences) - _MOST_REMARKS
    shown = sentences[:_MOST_REMARKS] + [f"… and {more:,} more"] * (more > 0)
    items = "".join(f"<li>{_text(each)}</li>" for each in shown)
    return f'<div class="{kind}"><p><b>{_text(opening)}</b></p><ul>{items}</ul></div>' * bool(shown)


def render(report: Report, book: str) -> str:
    total, today = report.total, report.request.today
    title, links, parts = _text(f"Risk of {book}"), [], []
    for name in report.sections:
        for k, table in enumerate(display.tables(report, name, _MOST_ROWS)):
            if not k:
                links.append(f'<a href="#{name}">{report.sections[name].title}</a>')
            anchor = "" if k else f' id="{name}"'
            parts.append(f"<section{anchor}><h2>{_text(table.title)}</h2>")
            parts += [_cards(table)] if name == "total" else []
            if note := f"{_EXPLAINED.get(name, '')} {table.note}".strip():
                parts.append(f'<p class="note">{_text(note)}</p>')
            if table.rows:
                parts += (
                    _table(table),
                    f'<div class="plots">{"".join(_plots(report, name, table))}</div>',
                )
            parts.append("</section>")
    facts = f"{counted(total['trades'], 'trade')}{f', valued on {today}' if today else ''}"
    opening = (
        f"The total is {total['status']}: {total['message']}."
        if total["status"] != "ok"
        else "Not all is priced."
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
        f'<style>{_STYLE}</style></head><body>\n<h1>{title}</h1><p class="note">{facts}, '
        f"by Sojourn {sojourn.__version__}.</p><nav>{' '.join(links)}</nav>\n"
        + _remarks("problems", opening, report.problems)
        + _remarks("warnings", "Warnings", report.warnings)
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
