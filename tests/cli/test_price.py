from pathlib import Path

import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files import book
from sojourn.files.text import Settings
from sojourn.validation import closed_form

FORMAT_1 = Path(__file__).with_name("format-1.toml")
EXAMPLE = Path(__file__).parents[2] / "examples" / "barriers.toml"
TRADE = """version = 1
[[trade]]
name = "café"
contract = { type = "Barrier", payoff = { type = "Call", strike = 100 }, expiry = 1, lower = 90 }
model = { type = "BlackScholes", sigma = 0.25 }
market = { spot = 100, rate = 0.05, dividend_yield = 0.02 }
"""


def run(path, *options):
    return CliRunner().invoke(main, ["price", str(path), *options])


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "book.toml").write_bytes(text.encode(encoding))
        return tmp_path / "book.toml"

    return save


def test_the_example_matches_its_published_values():
    result = run(EXAMPLE)
    heading, _, *rows = result.stdout.splitlines()
    assert result.exit_code == 0
    assert heading.split() == [
        "trade",
        "value",
        "error",
        "delta",
        "gamma",
        "theta",
        "reference",
        "status",
    ]
    assert len(rows) == len(book.read(EXAMPLE, Settings(), {}))
    for row in rows:
        value, *_, reference = map(float, row.split()[-7:-1])
        assert value == pytest.approx(
            reference, abs=2e-3 if row.startswith(("CEV", "VG")) else 1e-4
        )


def test_format_1():
    result = run(FORMAT_1)
    assert result.exit_code == 0
    rows = result.stdout.splitlines()[2:]
    assert [row[:16].strip() for row in rows] == [
        "american",
        "[bold]ladder [0]",
        "[bold]ladder [1]",
        "trade 3",
        "touch",
    ]
    exact = closed_form(sj.European(sj.Call(110), 1), sj.BlackScholes(0.25), sj.Market(100, 0.05))
    assert float(rows[2].split()[2]) == pytest.approx(exact, abs=2e-6)
    market = book.read(FORMAT_1, Settings(), {})[2].trade[2]
    assert market == sj.Market(
        100, sj.Curve([1, 2], [0.01, 0.02]), sj.Curve([1], [0.01]), [(0.25, 1.5)]
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_as_editors_save_them(saved, encoding):
    clean = run(saved(TRADE)).stdout
    assert "café" in clean
    assert "8.1388" in clean
    assert run(saved(TRADE.replace("\n", "\r\n"), encoding)).stdout == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lower", "lowr", "Did you mean 'lower'?"),
        ('"BlackScholes"', '"blackscholes"', "Did you mean 'BlackScholes'?"),
        ("sigma = 0.25", "sigma = -0.25", "sigma must be"),
        ("expiry = 1, ", "", "Barrier needs expiry"),
        ("expiry = 1", "expiry = 2027-06-01", "--valuation-date"),
        ("spot = 100", 'spot = "100"', "spot must be"),
        ('{ type = "Call", strike = 100 }', '"Call"', "payoff must be a table"),
        ("name", "tol = 1e-18\nname", "above tol"),
    ],
)
def test_a_bad_trade_is_named_and_stops_no_other(saved, old, new, message):
    result = run(
        saved(TRADE.replace(old, new) + TRADE.replace("version = 1", "").replace("café", "good"))
    )
    assert result.exit_code == 1
    assert result.stderr.startswith("café: ")
    assert message in result.stderr
    assert "8.1388" in result.stdout.splitlines()[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version is missing"),
        (TRADE.replace("version = 1", "version = 2"), "newer Sojourn"),
        (TRADE.replace("[[trade]]", "[[trades]]"), "Did you mean 'trade'?"),
        ("version = 1", "at least one [[trade]]"),
        (TRADE.replace("0.25", "0,25"), "line 5"),
    ],
)
def test_an_unusable_file(saved, text, message):
    result = run(saved(text))
    assert result.exit_code == 2
    assert message in result.stderr


def test_the_tolerance_option_overrides_the_file(saved):
    assert "8.13881054" in run(saved(TRADE), "--tol", "1e-9").stdout
    assert run(saved(TRADE), "--tol", "nan").exit_code == 2


def test_a_terminal_that_cannot_show_a_name(saved):
    result = CliRunner(charset="ascii").invoke(main, ["price", str(saved(TRADE))])
    assert result.exit_code == 0
    assert "caf?" in result.stdout
