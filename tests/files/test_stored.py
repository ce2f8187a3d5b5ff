"""`save` and `load`."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files.quotes import read_quotes
from sojourn.files.stored import load, save

ROOT = Path(__file__).parents[2]
RELEASE, QUOTES = ROOT / "tests" / "release" / "5e8e958", ROOT / "examples" / "quotes.csv"
MODEL, MARKET, PUT = sj.BlackScholes(0.2), sj.Market(100, 0.03), sj.American(sj.Put([95, 100]), 1)
each_format = pytest.mark.parametrize("name", ["thing.json", "thing.toml"])


@each_format
def test_things_and_lists_come_back(name, tmp_path):
    things = [sj.from_dict(each) for each in json.loads((RELEASE / "dicts.json").read_text())]
    things.append(sj.price(PUT, MODEL, MARKET, tol=1e-2))
    save(things, tmp_path / name)
    assert list(map(sj.to_dict, load(tmp_path / name))) == list(map(sj.to_dict, things))
    for thing in (MODEL, [], [(PUT, MODEL, MARKET), (PUT, MODEL, None)]):
        save(thing, str(tmp_path / name))
        assert load(str(tmp_path / name)) == thing


@each_format
def test_a_fit_is_saved_as_the_command_saves_it(name, tmp_path):
    table, target = tmp_path / "residuals.csv", tmp_path / f"command-{name}"
    options = ["--model", "local-vol", "-o", str(target), "--residuals", str(table)]
    result = CliRunner().invoke(main, ["calibrate", str(QUOTES), *options])
    save(fit := sj.fit_local_vol(read_quotes(QUOTES)), tmp_path / name)
    assert (tmp_path / name).read_text() == target.read_text(), result.output
    assert load(target).model == fit.model
    written = np.genfromtxt(table, delimiter=",", names=True)
    assert written["residual"] == pytest.approx(fit.residuals)
    assert written["fitted_vol"] - written["implied_vol"] == pytest.approx(fit.residuals)
    assert all(text in result.stdout for text in ("Read as", "Residuals by expiry", "2027-04-05"))


@pytest.mark.parametrize("name", ["model.json", "model.toml"])
def test_a_released_model_file_opens(name, tmp_path):
    fit = load(RELEASE / name)
    assert (fit.market.spot, str(fit.valuation_date), fit.rows.size) == (100, "2027-01-04", 0)
    assert type(fit.model).__name__ in fit._repr_html_()
    save(fit, tmp_path / name)
    assert load(tmp_path / name).model == fit.model
    with pytest.raises(sj.InputError, match="holds its quotes"):
        sj.quote_risk(PUT, fit, fit.market)


@pytest.mark.parametrize("thing", [sj.LocalVol(lambda s, t: 0.2), [MODEL, 3], "text", sj.Heston])
def test_a_refused_save_leaves_the_old_file(thing, tmp_path):
    save(MODEL, path := tmp_path / "thing.json")
    with pytest.raises(sj.InputError, match="must be"):
        save(thing, path)
    assert (load(path), list(tmp_path.iterdir())) == (MODEL, [path])


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (RELEASE / "book.toml", "read_book"),
        (QUOTES, "read_quotes"),
        (ROOT / "no", "cannot be read"),
    ],
)
def test_other_files_are_refused(path, message):
    with pytest.raises(sj.InputError, match=message):
        load(path)


def test_the_advice_for_a_book_works(tmp_path):
    book = sj.read_book(ROOT / "examples" / "book.csv")
    with pytest.raises(sj.InputError, match=r"tuple\(trade\) for trade in book"):
        save(book, tmp_path / "book.json")
    save([tuple(trade) for trade in book], tmp_path / "book.json")
    assert load(tmp_path / "book.json") == book
