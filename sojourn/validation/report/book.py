"""The evidence on a user's book, as a summary and as a page of a validator's questions."""

import collections
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sojourn._display import show
from sojourn.validation.convergence import Study
from sojourn.validation.evidence import Evidence, Verdict
from sojourn.validation.methods import CLOSED_FORM, COUNTING, DIFFERENCES, SIMULATION
from sojourn.validation.report import page
from sojourn.validation.report.page import Markup, table, tag

#: The columns for the independent methods. No trade has both kinds of formula.
_COLUMNS = {
    "formula": (CLOSED_FORM, COUNTING),
    DIFFERENCES: (DIFFERENCES,),
    SIMULATION: (SIMULATION,),
}
#: More curves than this would share colours.
_MAX_CURVES = 10
#: The characters of a contract, a model or a market that are shown. A surface has far more.
_MAX_TERMS = 1200


class Case(NamedTuple):
    name: str
    #: The contract, the model and the market, as far as they could be read.
    trade: Sequence[Any]
    evidence: Evidence


def ordered(cases: Sequence[Case]) -> list[Case]:
    """The gravest verdicts first, and otherwise as in the book."""
    return sorted(cases, key=lambda case: case.evidence.verdict.rank)


def tally(cases: Sequence[Case]) -> str:
    counts = collections.Counter(case.evidence.verdict for case in cases)
    words = "; ".join(f"{each.value}: {counts[each]:,}" for each in Verdict if counts[each])
    return f"{len(cases):,} trade{'s' * (len(cases) != 1)}. {words.capitalize()}."


def _price(evidence: Evidence) -> str:
    return "" if evidence.result is None else str(evidence.result)


def _by(evidence: Evidence, *names: str) -> str:
    """The value by the first of these methods that gave one."""
    for name in names:
        if (entry := evidence.methods.results.get(name)) is not None:
            return "≥ " * (name in evidence.methods.lower_bounds) + show(entry.value, entry.bound)
    return ""


def _reference(evidence: Evidence) -> str:
    return "" if evidence.reference is None else f"{evidence.reference.value:.12g}"


def _filled(rows: list[list[str]]) -> list[list[str]]:
    """Without the columns that have only a heading."""
    kept = [k for k in range(len(rows[0])) if any(row[k] for row in rows[1:])]
    return [[row[k] for k in kept] for row in rows]


def summary(cases: Sequence[Case]) -> list[list[str]]:
    """Headings, and a row of plain text for each trade."""
    rows = [["trade", "price", DIFFERENCES, SIMULATION, "reference", "verdict"]]
    for name, _, each in cases:
        others = _by(each, DIFFERENCES), _by(each, SIMULATION), _reference(each)
        rows.append([name, _price(each), *others, each.verdict.value])
    return _filled(rows)


def _badge(verdict: Verdict) -> Markup:
    kind = "fails" if verdict.fails else "holds" if verdict is Verdict.AGREES else "open"
    return tag("span", verdict.value, kind=kind)


def _link(k: int, case: Case) -> Markup:
    return tag("a", f"{k}. {case.name}", href=f"#t{k}")


def _attention(cases: Sequence[Case]) -> list[str]:
    rows = [["trade", "verdict", "finding"]]
    for k, case in enumerate(cases, 1):
        rows += [[_link(k, case), _badge(v), said] for v, said in case.evidence.findings()]
        rows += [[_link(k, case), "remark", said] for said in case.evidence.remarks]
    if not rows[1:]:
        return [tag("p", "None. Each price agrees with every check that applies to it.")]
    return [table(rows)]


def _agreement(cases: Sequence[Case]) -> list[str]:
    rows = [["trade", "price", *_COLUMNS, "checked to", "methods"]]
    for k, case in enumerate(cases, 1):
        each = case.evidence
        if each.methods.results:
            others = (_by(each, *names) for names in _COLUMNS.values())
            resolution = "" if each.resolution is None else f"{each.resolution:.0e}"
            word = each.methods.verdict
            judged = tag(
                "span", word, kind={"agree": "holds", "disagree": "fails"}.get(word, "open")
            )
            rows.append([_link(k, case), _price(each), *others, resolution, judged])
    text = (
        "These methods share no grid or solver with the price. Two methods disagree if they differ "
        "by more than the sum of their bounds; Monte Carlo's is four standard errors plus its "
        "bias. Where the holder has a choice it gives only a lower bound, marked ≥. A price that "
        "is wrong by less than the figure under “checked to” may pass."
    )
    return [tag("p", text), table(_filled(rows))] if rows[1:] else [tag("p", "None was priced.")]


def _references(cases: Sequence[Case]) -> list[str]:
    rows = [["trade", "price", "reference", "difference", "allowed", "verdict"]]
    for k, case in enumerate(cases, 1):
        if (gap := (each := case.evidence).gap) is not None and each.best is not None:
            price, judged = show(*each.best[:2]), page.verdict(abs(gap[0]) <= gap[1])
            apart = f"{gap[0]:+.1e}", f"{gap[1]:.1e}"
            rows.append([_link(k, case), price, _reference(each), *apart, judged])
    if not rows[1:]:
        return [tag("p", "No priced trade has one. A column named reference gives them.")]
    text = (
        "A reference is the price of one unit. The difference allowed is the price's error, plus "
        "the reference's own allowance."
    )
    return [tag("p", text), table(rows)]


def _curves(studies: list[tuple[int, Study]]) -> list[str]:
    figure = page.optional_figure(1, across=1, inches=(7.5, 3.9)) if studies else None
    if figure is None:
        return []
    for k, study in studies[:_MAX_CURVES]:
        study.plot(figure.axes, f"trade {k}")
    figure.axes[0].set(ylabel="distance from the price")
    figure.axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return [page.image(figure, "Each grid's distance from the price, against its states")]


def _convergence(cases: Sequence[Case]) -> list[str]:
    rows, studies = [["trade", "method", "states", "coarsest", "finest", "order", "verdict"]], []
    for k, case in enumerate(cases, 1):
        if isinstance(study := case.evidence.study, Study):
            sizes = f"{study.sizes[0]:,} to {study.sizes[-1]:,}"
            distances = (f"{each:.1e}" for each in study.errors[[0, -1]])
            # Within the price's own error, a distance says nothing of the order.
            clear = bool(study._clear.sum() > 1)
            order, judged = f"{study.order:.1f}" * clear, page.verdict(case.evidence.settles)
            rows.append([_link(k, case), study.method, sizes, *distances, order, judged])
            studies += [(k, study)] * clear
    if not rows[1:]:
        return [tag("p", "No trade had a grid to refine.")]
    text = (
        "Each trade is solved on single grids of the price's methods, with no extrapolation, "
        "and the table gives their distances from the price. A row holds if the finest grid is "
        "clearly nearer than the furthest, or within three tolerances. Under two factors the "
        "states count both, so second order shows as 1."
    )
    return [tag("p", text), *_curves(studies), table(rows)]


def _omissions(cases: Sequence[Case]) -> list[str]:
    trades = collections.defaultdict[tuple[str, str], list[str]](list)
    for k, (_, _, each) in enumerate(cases, 1):
        reasons = {name: each.methods.skipped.get(name) for name in (DIFFERENCES, SIMULATION)}
        for check, why in {**reasons, "convergence study": each.study}.items():
            if why and isinstance(why, str):
                trades[check, why] += [tag("a", str(k), href=f"#t{k}"), " "]
    rows = [[check, why, tag("span", *links)] for (check, why), links in sorted(trades.items())]
    text = (
        "Every check takes the model and the contract as the book states them. None says whether "
        "the model suits the market, and none covers the Greeks."
    )
    return [
        tag("p", text),
        *[table([["check", "why it was left out", "trades"], *rows])] * bool(rows),
    ]


def _details(k: int, case: Case) -> Markup:
    each, parts = case.evidence, []
    for part in case.trade:
        if part is not None:
            parts.append(tag("div", tag("code", textwrap.shorten(repr(part), _MAX_TERMS))))
    parts.append(tag("p", each.failure or (each.result and each.result.route) or ""))
    if each.methods.results:
        sizes = ["size", *(each.sizes.get(name, "") for name in each.methods.results)]
        rows = zip(each.methods.rows(), sizes, strict=True)
        parts.append(table(_filled([[row[0], size, *row[1:]] for row, size in rows])))
    if isinstance(each.study, Study):
        parts.append(table(each.study.rows()))
    if each.methods.skipped:
        parts.append(table([["left out", "why"], *each.methods.skipped.items()]))
    heading = tag("summary", f"{k}. {case.name}: ", _badge(each.verdict))
    # A link to what is inside a closed element opens it.
    body = tag("div", *parts, id=f"t{k}")
    return tag("details", heading, body, **({"open": ""} if each.verdict.fails else {}))


def render(title: str, cases: Sequence[Case], facts: Mapping[str, str]) -> str:
    """`facts` say what was read and how it was checked, so that the run can be repeated."""
    made = [["item", "value"], *facts.items(), ["software", page.software()]]
    answers: dict[str, Sequence[str]] = {
        "Which trades need attention?": _attention(cases),
        "Do independent methods give the same prices?": _agreement(cases),
        "Do the prices match the book's references?": _references(cases),
        "Do the prices converge as the grids are refined?": _convergence(cases),
        "What was not checked?": _omissions(cases),
        "What is the evidence on each trade?": [_details(*pair) for pair in enumerate(cases, 1)],
        "How was this report made?": [table(made)],
    }
    passed = not any(case.evidence.verdict.fails for case in cases)
    links = (tag("li", tag("a", question, href=f"#s{k}")) for k, question in enumerate(answers))
    parts: list[str] = [tag("p", page.verdict(passed, tally(cases))), tag("ol", *links)]
    for k, (question, answer) in enumerate(answers.items()):
        parts += [tag("h2", question, id=f"s{k}"), *answer]
    return page.document(title, parts)
