"""Why no route takes a job, and the nearest thing that would price."""

from sojourn.contracts.claim import Term
from sojourn.errors import UnsupportedError
from sojourn.pricing.conditions import has_few_assets
from sojourn.pricing.job import Job

#: Terms under which a value at a later date needs more than the price then.
_HAS_A_PAST = {Term.AVERAGE, Term.SUM, Term.RECURRENCE, Term.EXTREMUM, Term.CLOCK}


def refusal(job: Job) -> UnsupportedError:
    process, method, terms = job.process, job.method, job.claim.terms()
    name, states, unusual = process.name, process.states, method not in (None, "chain")
    together = " together with ".join(sorted(term.value for term in terms))
    general = f"no route honours {together} under {name}"
    reasons = (
        (
            job.assets and not has_few_assets(process),
            f"a grid on {len(job.assets)} assets is too large, and price takes two or three; "
            "sojourn.validation.monte_carlo takes any number",
        ),
        (job.assets and unusual, "several assets are priced by method='chain' alone"),
        (
            job.assets,
            "on several assets price takes no American knock-in; sojourn.validation.monte_carlo "
            "gives a lower bound, and so does the European knock-in",
        ),
        (
            Term.BOND in terms and not states,
            "an option on a bond needs a short rate: use CIR, Vasicek, HullWhite or a MarkovChain",
        ),
        (states and unusual, f"{name} is priced by method='chain' alone"),
        (
            states and Term.RECURRENCE in terms,
            "Recursion needs a model with a characteristic function",
        ),
        (
            Term.COMPOUND in terms and terms & _HAS_A_PAST,
            "a Compound's underlying cannot be one that averages, sums, or follows an extremum or "
            "a clock. It may be a European, Bermudan, American or Barrier",
        ),
        (
            states and not states.finite,
            f"{name} prices bonds, options on them, and European and Bermudan claims on the rate. "
            "For barriers, American exercise, paths and rules use model.chain(horizon, states), "
            "which CIR and Vasicek have",
        ),
        (
            states and Term.CLOCK in terms,
            f"{name} has no clock that ends a claim. It prices a StepOption or a Barrier, "
            "and a model of an asset prices a Parisian",
        ),
        (
            states and Term.COMPOUND in terms,
            f"under {name} a Compound's underlying must be a European, a Bermudan or a Barrier "
            "with no early exercise. For an option on a bond use BondOption",
        ),
        (
            states and {Term.STAGES, Term.AMERICAN} <= terms,
            f"under {name} a barrier with a window or steps takes no American exercise; one that "
            "stays the same does",
        ),
        (
            Term.CLOCK in terms and not process.has_generator,
            f"{name} has no generator, which the time beyond a barrier needs. RegimeSwitching has "
            "one; or use dates, in a Barrier or a RangeAccrual",
        ),
        (
            Term.CLOCK in terms and unusual,
            "the time beyond a barrier is counted on a chain; use method='chain'",
        ),
        (
            terms & {Term.STAGES, Term.COMPOUND} and method == "subordination",
            "subordination takes no Compound, and no barrier with a window or steps; use "
            "method='chain'",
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
    return UnsupportedError(next((reason for holds, reason in reasons if holds), general))
