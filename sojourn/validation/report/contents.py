"""The report's sections, in order."""

from sojourn._progress import progress
from sojourn.validation.report import estimators, orders, references
from sojourn.validation.report.page import Section

_SECTIONS = (
    orders.cev,
    orders.cgmy,
    orders.sato,
    orders.ctmc_heston,
    references.leitao,
    references.runggaldier,
    estimators.counting,
    estimators.controls,
    estimators.conditional,
    estimators.unbiased,
    orders.differences,
    references.published,
)


def gather(quick: bool) -> list[Section]:
    sections = []
    with progress("sections", len(_SECTIONS)) as advance:
        for make in _SECTIONS:
            sections.append(make(quick))
            advance(1)
    return sections
