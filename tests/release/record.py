"""Record a release: ``python -m tests.release.record FOLDER``, with that release's `sojourn`.

The folder gets the interface, and files of each stored format with the prices that they gave.
It is committed once, and never edited.
"""

import json
import sys
from pathlib import Path

from click.testing import CliRunner
from scipy import sparse

import sojourn as sj
from sojourn.cli import main
from tests.release.interface import describe
from tests.support import pairs

_MARKET = sj.Market(100, sj.Curve([0.3, 1], [0.02, 0.05]), 0.01, [(0.25, 2.0)])
_ROWS = """\
name,contract,payoff,strike,expiry,lower,upper,knock,monitoring,fixings,past,model,sigma,spot,rate,\
dividends,tol,reference,version,desk
plain,,call,90|100,2027-07-05,,,,,,,BlackScholes,25%,100,3%,,1e-5,,1,equity
out,Barrier,put,100,6M,80,120,out,26,,,BlackScholes,0.25,100,0.5:3%|1:3.5%,0.25:2,,1.2,1,equity
in,Barrier,call,100,1,,110,in,continuous,,,BlackScholes,0.25,100,0.03,,,,1,equity
mean,Asian,call,100,1,,,,,3M|6M|1Y,98|101,BlackScholes,0.25,100,300bp,,,,1,equity
"""
_TOML = """\
version = 1
tol = 1e-4
model = { type = "CIR", r0 = 0.03, kappa = 0.5, theta = 0.04, sigma = 0.1 }
market = { spot = 100, rate = "3%" }

[[trade]]
name = "bond, beside a default market"
contract = { type = "ZeroCouponBond", expiry = "5Y" }

[[trade]]
contract = { type = "Bermudan", payoff = { type = "Put", strike = 100 }, expiry = 1, dates = 4 }
model = { type = "Merton", sigma = 0.2, jump_rate = 1, jump_mean = -0.1, jump_std = 0.1 }
market = { spot = [95, 100], rate = { times = [0.5, 1], zero_rates = [0.04, 0.05] } }
reference = 8.0
source = "a remark"
"""
#: Each stored output, and the arguments of `sojourn price` that gave it.
RUNS = {
    "json-book": ["book.json"],
    "toml-book": ["book.toml"],
    "csv-book": ["book.csv", "--valuation-date", "2027-01-04"],
    "json-model": ["trades.csv", "--model-file", "model.json"],
    "toml-model": ["trades.csv", "--model-file", "model.toml"],
}


def run(folder, *arguments):
    paths = [str(folder / a) if a.endswith((".json", ".toml", ".csv")) else a for a in arguments]
    result = CliRunner().invoke(main, paths)
    assert result.exit_code == 0, result.output
    return result.stdout


def _storable(thing):
    try:
        return sj.to_dict(thing)
    except sj.InputError:  # It holds a function.
        return None


def _trades():
    flat, model = sj.Market(100, 0.05), sj.BlackScholes(0.25)
    chain = sj.MarkovChain([90, 110], sparse.csr_array([[-1.0, 1.0], [2.0, -2.0]]), start=0)
    payoffs = sj.DigitalCall(100, 2), sj.Cash(3), sj.Call([90, 110])
    return [
        *((pairs.CONTRACTS["European"], each, flat) for each in pairs.MODELS),
        *((each, model, flat) for each in pairs.CONTRACTS.values()),
        *((sj.European(each, 1.0), model, _MARKET) for each in payoffs),
        *((pairs.BONDS["bond"], each, None) for each in pairs.RATES.values()),
        *((each, pairs.RATES["CIR"], None) for each in pairs.BONDS.values()),
        (sj.Floorlet(0.04, 1.0, 1.5, 100), pairs.RATES["Vasicek"], None),
        (sj.Recursion(sj.Call(0.1), 0.5, 3, weights=[1, 2, 3]), model, flat),
        (sj.American(sj.Put([95, 100]), 1.0), model, flat),
        (sj.Bermudan(sj.Put(100), 1.0, [0.3, 0.6]), model, flat),
        (pairs.CONTRACTS["barrier"], pairs.CHAIN, sj.Market(100)),
        (pairs.CONTRACTS["European"], chain, None),
    ]


def record(folder):
    folder.mkdir()
    book, objects = [], []
    for trade in _trades():
        roles = zip(("contract", "model", "market"), trade, strict=True)
        tables = {role: _storable(part) for role, part in roles if part is not None}
        if None not in tables.values():
            book.append(tables)
            objects += [each for each in tables.values() if each not in objects]
    flat = sj.BlackScholes(0.25), sj.Market(100, 0.05)
    contracts = pairs.CONTRACTS["variance swap"], sj.American(sj.Put([95, 100]), 0.01)
    objects += [sj.to_dict(sj.price(each, *flat, tol=0.1)) for each in contracts]
    objects += [sj.to_dict(each) for each in (_MARKET.rate, sj.DigitalPut(95, 2))]
    interface = describe()
    names = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface["names"].items())
    commands = json.dumps(interface["commands"])
    files = {
        "interface.json": f'{{"names": {{\n{names}\n}},\n"commands": {commands}}}\n',
        "dicts.json": "[\n" + ",\n".join(map(json.dumps, objects)) + "\n]\n",
        "book.json": '{"version": 1, "trade": [\n' + ",\n".join(map(json.dumps, book)) + "\n]}\n",
        "book.toml": _TOML,
        "book.csv": _ROWS,
        "trades.csv": "contract,payoff,strike,expiry\n,call,100,2027-10-04\n,put,95,0.5\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    quotes = str(Path(__file__).parents[2] / "examples" / "quotes.csv")
    run(folder, "calibrate", quotes, "-o", "model.json")
    run(folder, "calibrate", quotes, "-o", "model.toml", "--model", "nig")
    for name, arguments in RUNS.items():
        (folder / f"{name}.out.json").write_text(
            run(folder, "price", *arguments, "--format", "json")
        )


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
