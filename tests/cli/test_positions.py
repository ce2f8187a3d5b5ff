"""Quantities, references and labels in books, and `read_book`."""

import datetime
import json
import pickle
from pathlib import Path

import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files.book import read_book
from sojourn.validation import closed_form

BOOK = """id,payoff,strike,expiry,model,sigma,spot,rate,Qty,reference,Desk
a,call,100,1,BlackScholes,20%,100,3%,"(1,500)",9.4,equity
b,put,90,2027-07-05,BlackScholes,20%,100,3%,2.5,,hedges
"""
NOTE = "contract,dates,trigger,coupon,model,sigma,spot,rate,{}\n"
NOTE += "Autocallable,1|2,1,8%,BlackScholes,0.2,100,0,{}\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="book.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return save


def read(path, **options):
    return read_book(path, valuation_date=datetime.date(2027, 1, 4), **options)


def with_column(header, first, second):
    lines = zip(BOOK.splitlines(), (header, first, second), strict=True)
    return "".join(f"{line},{cell}\n" for line, cell in lines)


def test_a_book_goes_into_price_many(saved):
    book = read(str(saved(with_column("tol", "1e-9", ""))))
    assert (book.names, book.quantities.tolist()) == (["a", "b"], [-1500, 2.5])
    assert [(each.reference, each.labels) for each in book] == [
        (9.4, {"Desk": "equity"}),
        (None, {"Desk": "hedges"}),
    ]
    assert book[1] == (sj.European(sj.Put(90), 182 / 365), book[1].model, sj.Market(100, 0.03))
    assert sj.price_many(book)[0].value == pytest.approx(closed_form(*book[0]), abs=1e-9)
    assert pickle.loads(pickle.dumps(book))[0].quantity == -1500
    assert repr(book).splitlines()[1].split()[:3] == ["a", "-1,500", "European"]
    assert "&lt;b&gt;" in read(saved(BOOK.replace("hedges", "<b>")))._repr_html_()


def test_read_book_names_its_own_keywords(saved):
    with pytest.raises(sj.InputError, match=r"b: .* so valuation_date must be given \(line 3\)"):
        read_book(saved(BOOK))
    with pytest.raises(sj.InputError, match="decimal must be"):
        read_book(saved(BOOK), decimal=",")
    fitted = Path(__file__).with_name("model-1.json")
    (trade,) = read_book(saved("payoff,strike,expiry\ncall,100,1\n"), model_file=fitted)
    assert (trade.model, trade.quantity) == (sj.BlackScholes(0.25), 1)


def test_a_side_signs_the_quantity(saved):
    content = with_column("Buy/Sell", "Buy", "SELL")
    with pytest.raises(sj.InputError, match="unsigned where there is a side"):
        read(saved(content))
    assert read(saved(content.replace("(1,500)", "7"))).quantities.tolist() == [7, -2.5]


def test_only_an_empty_quantity_is_one(saved):
    with pytest.warns(UserWarning, match="quantity is empty in 1 of the rows"):
        assert read(saved(BOOK.replace("2.5", "")))[1].quantity == 1
    with pytest.raises(sj.InputError, match="quantity must be a number; got 'n/a'"):
        read(saved(BOOK.replace("2.5", "n/a")))


def test_a_row_of_totals_is_no_trade(saved):
    with pytest.warns(UserWarning, match="line 4 is taken for a total"):
        book = read(saved(BOOK.replace("\na,", "\ntotal,") + "Total,,190,,,,,,-1497.5,,\n"))
    assert book.names == ["total", "b"]


def test_a_notes_reference_is_its_own(saved):
    (note,) = read(saved(NOTE.format("reference,Reference price", "98,97%")))
    assert (note.contract.reference, note.reference) == (98, 0.97)
    (note,) = read(saved(NOTE.format("contract_reference,reference", "98,0.97")))
    assert (note.contract.reference, note.reference) == (98, 0.97)


def test_a_column_of_other_text_is_a_label(saved):
    with pytest.warns(UserWarning, match="'Business line' is kept as a label"):
        book = read(saved(with_column("Business line", "flow", "exotics")))
    assert book[1].labels == {"Desk": "hedges", "Business line": "exotics"}


@pytest.mark.parametrize(
    "column",
    [("div", "2%", ""), ("KO type", "up-and-out", ""), ("kind", "American", ""), ("cp", "C", "P")],
)
def test_a_column_that_may_hold_a_term_is_a_label_only_if_asked(saved, column):
    path = saved(with_column(*column))
    with pytest.raises(sj.InputError, match="unknown column"):
        read(path)
    labels = read(path, by=[column[0], "strike"])[0].labels
    assert labels == {"strike": "100", "Desk": "equity", column[0]: column[1]}


def test_nested_books_have_them_too(saved):
    trade = dict(zip(("contract", "model", "market"), read(saved(BOOK))[0], strict=True))
    table = {role: sj.to_dict(part) for role, part in trade.items()}
    content = {"version": 1, "trade": [table | {"quantity": -3, "desk": "x"}, table]}
    book = read(saved(json.dumps(content), "book.json"))
    assert [(each.quantity, each.labels["desk"]) for each in book] == [(-3, "x"), (1, "")]


def test_price_is_for_one_unit_and_shows_the_quantity(saved):
    options = ["--valuation-date=2027-01-04", "--format=json"]
    run = CliRunner().invoke(main, ["price", str(saved(BOOK)), *options])
    row = json.loads(run.stdout)["results"][0]
    assert (row["quantity"], round(row["value"], 3)) == (-1500, 9.413)


def with_market(header, *rows):
    lines = [f"{header},model,sigma,spot,rate", *(f"{row},BlackScholes,0.2,100,0" for row in rows)]
    return "\n".join(lines) + "\n"


def test_a_blotters_headers_are_read(saved):
    header = "Product,Call/Put,Strike Price,Maturity Date,Barrier,Barrier Type,"
    header += "Observation Dates,Autocall Trigger,Coupon,Initial Level"
    rows = "Barrier,Call,100,1Y,98,Down-and-Out,,,,", "Barrier,P,100,1Y,110,UI,,,,"
    book = read(saved(with_market(header, *rows, "Autocallable,,,,,,6M|1Y,100%,4%,95")))
    assert [each.contract for each in book] == [
        sj.Barrier(sj.Call(100), 1, lower=98),
        sj.Barrier(sj.Put(100), 1, upper=110, knock="in"),
        sj.Autocallable([0.5, 1], 1.0, 0.04, reference=95),
    ]


@pytest.mark.parametrize(
    ("cells", "message"),
    [("out,90,", "gives its side"), ("up-and-out,,90", "one level"), ("DO,90,80", "one level")],
)
def test_a_barriers_side_is_never_guessed(saved, cells, message):
    header = "contract,payoff,strike,expiry,knock,barrier,lower"
    with pytest.raises(sj.InputError, match=message):
        read(saved(with_market(header, f"Barrier,call,100,1,{cells}")))


def test_a_product_that_names_no_contract_stays_a_label(saved):
    content = with_market("product,payoff,strike,expiry", "listed,call,100,1")
    assert read(saved(content), by="product")[0].labels == {"product": "listed"}


def test_a_reference_with_two_meanings_is_noted(saved):
    header = "contract,payoff,strike,expiry,dates,trigger,coupon,reference"
    content = with_market(header, "European,call,100,1,,,,8", "Autocallable,,,,1|2,1,8%,98.5")
    with pytest.warns(UserWarning, match="initial level, first on line 3"):
        read(saved(content))


def test_a_desks_names_for_contracts(saved):
    header = "contract,payoff,strike,expiry,lower,knock,dates,trigger,coupon,initial level"
    rows = "down-and-in,call,100,1,90,,,,,", "Barrier,call,100,1,90,Knock-In,,,,"
    content = with_market(header, *rows, "Autocall,,,1Y,,,6M|1Y,1,4%,100")
    first, second, note = (each.contract for each in read(saved(content)))
    assert first == second == sj.Barrier(sj.Call(100), 1, lower=90, knock="in")
    assert note == sj.Autocallable([0.5, 1], 1.0, 0.04, reference=100)
    with pytest.raises(sj.InputError, match="expiry must be the last of the dates"):
        read(saved(content.replace(",1Y,", ",2Y,")))
