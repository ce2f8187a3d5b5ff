"""The report's sections, in the order of a validator's questions."""

from sojourn._progress import progress
from sojourn.validation.report import estimators, orders, references
from sojourn.validation.report.page import Section

_QUESTIONS = {
    "Do the prices match values from outside?": (
        references.published,
        references.leitao,
        references.runggaldier,
    ),
    "Do the prices converge as the grids are refined?": (
        orders.cev,
        orders.cgmy,
        orders.sato,
        orders.ctmc_heston,
    ),
    "Does simulation give the same prices?": (
        estimators.controls,
        estimators.conditional,
        estimators.unbiased,
        estimators.counting,
    ),
    "Can the finite differences be relied on as a check?": (orders.differences,),
}
_QUESTION_OF = {make: question for question, makers in _QUESTIONS.items() for make in makers}
_SECTIONS = tuple(_QUESTION_OF)


def gather(quick: bool) -> list[Section]:
    sections = []
    with progress("sections", len(_SECTIONS)) as advance:
        for make in _SECTIONS:
            sections.append(make(quick)._replace(question=_QUESTION_OF.get(make, "")))
            advance(1)
    return sections
