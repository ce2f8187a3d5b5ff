import re

import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.validation import evidence, methods
from sojourn.validation.evidence import Effort, Verdict, gather
from tests.support.checks import MARKET, MODEL

HEADER = "name,contract,payoff,strike,expiry,model,sigma,spot,rate,reference\n"
CALL = sj.European(sj.Call(100), 1.0)
EFFORT = Effort(paths=2000, seed=0, seconds=60.0)


def row(name, expiry=1, reference=""):
    """The call is worth 10.450584."""
    return f"{name},European,call,100,{expiry},BlackScholes,20%,100,5%,{reference}\n"


def run(folder, text, *options, name="book.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    report = folder / "report.html"
    arguments = ["validate", str(folder / name), "-o", str(report), "--quick", "--jobs", "1"]
    result = CliRunner().invoke(main, [*arguments, *options])
    return result, report.read_text(encoding="utf-8") if report.exists() else None


def test_disagreements_come_first_and_a_bad_trade_stops_no_other(tmp_path):
    rows = row("good", 1, 10.45), row("invalid", -1), row("<script>x</script>", 1, 10.47)
    result, report = run(tmp_path, HEADER + "".join(rows))
    assert result.exit_code == 1
    lines = result.stdout.splitlines()[2:5]
    assert [line.split()[0] for line in lines] == ["<script>x</script>", "invalid", "good"]
    assert [line.split("  ")[-1] for line in lines] == [
        "differs from reference",
        "not priced",
        "agrees",
    ]
    assert "0.019 below the reference" in result.stdout
    assert "(line 3)" in report
    assert "<script>" not in report
    assert report.index("&lt;script&gt;x") < report.index("invalid") < report.index("good")
    links = re.findall(r'(?:src|href)="([^"]*)', report)
    assert all(link.startswith("data:") or f'id="{link[1:]}"' in report for link in links)


@pytest.mark.slow
def test_the_allowance_for_references_can_be_given(tmp_path):
    result, _ = run(tmp_path, HEADER + row("near", 1, 10.47), "--reference-tol", "0.02")
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("reference", "rounding"), [(10.4506, 5e-5), (12.0, 5e-3), (0.02, 5e-5), (0.0, 0.0)]
)
def test_a_round_reference_is_not_taken_for_a_rough_one(reference, rounding):
    record = evidence.Evidence()
    record.refer_to(reference, None)
    assert record.reference.bound == pytest.approx(rounding)


def test_an_array_is_checked_price_by_price():
    option, market = sj.European(sj.Put([[90], [110]]), 1.0), sj.Market(range(80, 120))
    singles, count = evidence.elements((option, MODEL, market))
    assert (len(singles), count) == (evidence.MAX_ELEMENTS, 80)
    assert singles[-1] == (" [1, 39]", (sj.European(sj.Put(110), 1.0), MODEL, sj.Market(119)))


def test_a_wrong_price_is_caught_without_a_reference(monkeypatch):
    def wrong(job, *rest):
        return sj.price(CALL, sj.BlackScholes(MODEL.sigma + 0.001), MARKET), ""

    monkeypatch.setattr(evidence, "evaluate", wrong)
    findings = list(gather((CALL, MODEL, MARKET), None, EFFORT).findings())
    assert findings[0][0] is Verdict.CONFLICT
    assert any("chain and finite differences differ" in said for _, said in findings)


@pytest.mark.slow
def test_a_method_that_does_not_apply_or_breaks_says_why(monkeypatch):
    monkeypatch.setattr(methods, "closed_form", lambda *trade: 1 / 0)
    asian = gather((sj.Asian(sj.Call(100), 1.0, 4), MODEL, MARKET), None, EFFORT)
    assert asian.verdict is Verdict.AGREES
    assert "ZeroDivisionError" in asian.methods.skipped["closed form"]
    assert "Europeans" in asian.methods.skipped["finite differences"]


@pytest.mark.slow
def test_a_lower_bound_alone_is_not_called_agreement():
    swing = sj.Swing(sj.Put(100), 1.0, 3, 2)
    assert gather((swing, MODEL, MARKET), None, EFFORT).verdict is Verdict.BOUNDED


def test_with_no_time_the_checks_shrink_or_are_left_out():
    hurried = gather((sj.American(sj.Put(100), 1.0), MODEL, MARKET), 1e-8, Effort(10**9, 0, 1e-6))
    assert hurried.verdict is Verdict.UNSETTLED
    assert "time limit" in hurried.remarks[0]
    assert "time limit" in hurried.methods.skipped["finite differences"]
    assert hurried.sizes["Monte Carlo"].startswith("2,000 paths")
    assert not hurried.methods.conflicts


def test_options_are_used_or_refused(tmp_path):
    alone = CliRunner().invoke(main, ["validate", "--tol", "1e-3"])
    assert (alone.exit_code, "--tol needs a BOOK" in alone.output) == (2, True)
    for options in (["-o", str(tmp_path / "book.csv")], ["--reference-tol", "nan"]):
        result, report = run(tmp_path, HEADER + row("call"), *options)
        assert (result.exit_code, report) == (2, None)
