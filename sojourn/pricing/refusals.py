"""Why no route takes a job, and the nearest thing that would price."""

from sojourn.contracts.claim import Term
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import Job


def refusal(job: Job) -> UnsupportedError:
    process, method, terms = job.process, job.method, job.claim.terms()
    name, states, unusual = process.name, process.states, method not in (None, "chain")
    reasons = (
        (
            Term.BOND in terms and not states,
            "an option on a bond needs a short rate: use CIR, Vasicek or a MarkovChain",
        ),
        (states and unusual, f"{name} is priced by method='chain' alone"),
        (
            states and Term.RECURRENCE in terms,
            "Recursion needs a model with a characteristic function",
        ),
        (
            states and not states.finite,
            "CIR and Vasicek price bonds, options on them, and European and Bermudan claims on the "
            "rate. For barriers, American exercise, paths and rules use "
            "model.chain(horizon, states)",
        ),
        (
            unusual and terms & {Term.AVERAGE, Term.SUM, Term.RECURRENCE},
            "on this contract, method 'fourier' needs a characteristic function and no cash "
            "dividends, and 'subordination' does not apply; use method='chain'",
        ),
        (
            Term.RECURRENCE in terms,
            "a Recursion needs method='fourier': a model with a characteristic function, and no "
            "cash dividends. Asian, Cliquet, Lookback and the variance contracts need neither",
        ),
        (
            method == "fourier" and not process.transform,
            f"{name} has no characteristic function; use method='chain'",
        ),
        (
            method == "fourier",
            "method 'fourier' needs dates for a barrier, lookback or early exercise; "
            "use method='chain'",
        ),
        (
            method == "subordination",
            f"subordination applies to CGMY, VarianceGamma and NIG; for {name} use method='chain'",
        ),
        (
            not process.has_generator,
            f"{name} has no generator: it takes method='fourier', which needs dates for a barrier, "
            "lookback or early exercise. RegimeSwitching takes them without",
        ),
    )
    together = " together with ".join(sorted(term.value for term in terms))
    general = f"no route honours {together} under {name}"
    return UnsupportedError(next((reason for holds, reason in reasons if holds), general))
