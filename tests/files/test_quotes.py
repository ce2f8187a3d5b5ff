"""Each layout gives back the volatilities and the market that Black's formula made it from."""

import datetime
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pytest

import sojourn as sj
from sojourn.files.quotes import read_quotes
from sojourn.market import accrued

SPOT, RATE, YIELD, TODAY = 2000.0, 0.04, 0.01, datetime.date(2027, 3, 17)
STRIKES, DAYS, N = (1700, 1850, 2000, 2150, 2300), (93, 184), NormalDist().cdf
MARKET = {"spot": SPOT, "rate": RATE, "dividend_yield": YIELD}
DATED = {"spot": SPOT, "valuation_date": TODAY}


def smile(strike, time):
    return 0.3 - 0.1 * np.log(strike / SPOT) + 0.02 * time


class Quote(NamedTuple):
    days: int
    k: int
    kind: str

    @property
    def day(self):
        return TODAY + datetime.timedelta(self.days)

    @property
    def vol(self):
        return smile(self.k, self.days / 365)

    @property
    def forward(self):
        return SPOT * math.exp((RATE - YIELD) * self.days / 365)

    @property
    def mid(self):
        deviation, sign = self.vol * math.sqrt(self.days / 365), 1 if self.kind == "C" else -1
        d1 = math.log(self.forward / self.k) / deviation + deviation / 2
        value = sign * (self.forward * N(sign * d1) - self.k * N(sign * (d1 - deviation)))
        return value * math.exp(-RATE * self.days / 365)

    @property
    def spread(self):
        return f"{self.mid - 0.1:.4f},{self.mid + 0.1:.4f}"

    @property
    def coin(self):
        share = self.mid / (SPOT * math.exp(-YIELD * self.days / 365))
        return f"{share - 1e-4:.8f},{share + 1e-4:.8f}"

    @property
    def name(self):
        return f"ETH-{self.day.day}{self.day:%b%y}-{self.k}-{self.kind}".upper()

    @property
    def unix(self):
        return (self.day - datetime.date(1970, 1, 1)).days * 86400 + 8 * 3600


def rows(header, row, days=DAYS, kinds="CP"):
    quotes = (Quote(d, k, kind) for d in days for kind in kinds for k in STRIKES)
    return f"{header}\n" + "".join(f"{row(q)}\n" for q in quotes)


def sides(header, row, days=DAYS):
    return rows(header, lambda call: row(call, call._replace(kind="P")), days, "C")


def matrix(corner, times, strikes, cell, turned=False):
    table = [[corner, *times]]
    for label, k in zip(strikes, STRIKES, strict=True):
        table.append([label, *(cell(smile(k, time)) for time in times.values())])
    table = zip(*table, strict=True) if turned else table
    return "".join(",".join(map(str, row)) + "\n" for row in table)


PLAIN = rows("days,strike,option,bid,ask", lambda q: f"{q.days},{q.k},{q.kind},{q.spread}")
TENORS, SHARES = {"3M": 0.25, "1Y": 1.0}, [k / SPOT for k in STRIKES]
EXCHANGE = sides(
    "CALLS,,PUTS\n,OI,IV,LTP,BID QTY,BID,ASK,STRIKE,BID,ASK,ASK QTY,LTP,IV,OI,",
    lambda c, p: f',"1,09,531",-,9,50,{c.spread},"{c.k:,}.00",{p.spread},50,9,{100 * c.vol},7,',
    DAYS[:1],
)
STACKED = (
    rows(
        "Strike,Moneyness,Bid,Ask,Latest,%Change,IV,Type,Time",
        lambda q: f"{q.k},-3%,{q.spread},1,unch,{q.vol:.2%},{q.kind},03/16/27",
        DAYS[:1],
    )
    + '"Downloaded as of 03-17-2027 03:46pm CDT"'
)
THOUSANDTHS = rows(
    "secid,date,symbol,exdate,last_date,cp_flag,strike_price,best_bid,best_offer,forward_price,"
    "ticker,exercise_style",
    lambda q: (
        f"7,17MAR2027,XYZ {q.day:%y%m%d}{q.kind}{q.k}000,{q.day:%Y%m%d},20270301,{q.kind},"
        f"{q.k}000,{q.spread},,XYZ,E"
    ),
)
UNKNOWN = rows(
    "Verfall,Basis,Art,Geld,Brief", lambda q: f"{q.day:%d.%m.%Y},{q.k},{q.kind},{q.spread}"
)
NAMES = {"expiry": "Verfall", "strike": "basis", "option": "Art", "bid": "Geld", "ask": "#5"}
LAYOUTS = {
    "chain-XYZ-18-Jun-2027 (1)": (EXCHANGE, DATED),
    "expiry given": (EXCHANGE, DATED | {"expiry": "2027-06-18"}),
    "xyz-exp-2027-06-18-stacked-03-17-2027": (STACKED, {"spot": SPOT}),
    "thousandths": (THOUSANDTHS, {"spot": SPOT}),
    "named": (UNKNOWN, DATED | {"columns": NAMES}),
    "total": (PLAIN + "Total,40000,,999,999\n", {"spot": SPOT}),
    "puts first": (
        sides(
            "DTE,Bid,Ask,Strike,Bid.1,Ask.1", lambda c, p: f"{c.days},{p.spread},{c.k},{c.spread}"
        ),
        {"spot": SPOT},
    ),
    "strike first": (
        sides("DTE,Strike,Bid,Ask,Bid,Ask", lambda c, p: f"{c.days},{c.k},{c.spread},{p.spread}"),
        {"spot": SPOT},
    ),
    "types on each side": (
        sides(
            "Type,Bid,Ask,Strike,Type,Bid,Ask,Exp Date",
            lambda c, p: f"Call,{c.spread},{c.k},Put,{p.spread},{c.day}",
        ),
        DATED,
    ),
    "brackets": (
        sides(
            "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_UNIX], [C_BID], [C_ASK], [STRIKE], [P_BID], "
            "[P_ASK], [STRIKE_DISTANCE]",
            lambda c, p: f"{TODAY}, {SPOT}, {c.unix}, {c.spread}, {c.k}, {p.spread}, 5",
        ),
        {},
    ),
    "prefixes": (
        sides(
            "ticker,stkPx,expirDate,yte,strike,cBidPx,cAskPx,pBidPx,pAskPx,trade_date",
            lambda c, p: f"X,{SPOT},{c.day:%m/%d/%Y},0.3,{c.k},{c.spread},{p.spread},3/17/2027",
        ),
        {},
    ),
    "call and put": (
        sides("T,K,Call,Put", lambda c, p: f"{c.days / 365},{c.k},{c.mid},{p.mid}"),
        {"spot": SPOT},
    ),
    "titles": (
        sides(
            '\nXYZ INDEX,Last: 2000.0,Change: 1\n"Date: March 17, 2027 at 3:19 PM EDT",Bid: 1999\n'
            "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV",
            lambda c, p: (
                f"{c.day:%a %b %d %Y},XYZ{c.day:%y%m%d}C0{c.k}000,0,{c.spread},{c.vol},{c.k},"
                f"XYZ{c.day:%y%m%d}P0{c.k}000,0,{p.spread},{p.vol}"
            ),
        ),
        {},
    ),
    "groups": (
        "expirygroup,expiryDate,c_Bid,c_Ask,c_colour,strike,p_Bid,p_Ask\n"
        + "".join(
            sides(
                f'"{Quote(days, 0, "").day:%B %d, %Y}",,,,False,,,',
                lambda c, p: f",{c.day:%b %d},{c.spread},True,{c.k},{p.spread}",
                [days],
            )
            for days in DAYS
        ),
        DATED,
    ),
    "sections": (
        "Spot: 2000\n"
        + "".join(
            rows(
                f"{title}\nDays,Strike,Bid,Ask", lambda q: f"{q.days},{q.k},{q.spread}", DAYS, kind
            )
            for title, kind in (("Calls", "C"), ("Puts", "P"))
        ),
        {},
    ),
    "settlements": (
        rows(
            "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,CLOSE,SETTLE_PR,TIMESTAMP",
            lambda q: f"OPTIDX,XYZ,{q.day:%d-%b-%Y},{q.k},{q.kind}E,5,{q.mid},17-MAR-2027",
        ),
        {"spot": SPOT},
    ),
    "coin": (
        rows(
            "instrument_name,timestamp,underlying_price,index_price,interest_rate,bid_price,ask_price",
            lambda q: f"{q.name},{1000 * Quote(0, 0, '').unix},{q.forward},{SPOT},0,{q.coin}",
        ),
        {"dividend_yield": YIELD},
    ),
    "coin by parity": (
        rows("Instrument,Bid (ETH),Ask (ETH)", lambda q: f"{q.name},{q.coin}"),
        DATED | {"rate": "4%"},
    ),
    "coin with no symbols": (
        rows("days,strike,type,bid,ask", lambda q: f"{q.days},{q.k},{q.kind},{q.coin}"),
        MARKET,
    ),
    "crypto in cash": (rows("symbol,bid,ask", lambda q: f"{q.name},{q.spread}"), DATED),
    "one of two": (
        THOUSANDTHS + THOUSANDTHS.split("\n", 1)[1].replace("17MAR", "18MAR"),
        {"spot": SPOT, "where": {"date": TODAY}},
    ),
    "points": (
        rows("Tenor,Strike,Vol", lambda q: f"{q.days}d,{q.k},{100 * q.vol}", kinds="C"),
        MARKET,
    ),
    "matrix": (matrix("Strike", TENORS, STRIKES, lambda v: f"{100 * v}%"), MARKET),
    "turned": (matrix("", TENORS, STRIKES, lambda v: 100 * v, True), MARKET),
    "years": (matrix("K\\T", {0.5: 0.5, 2: 2}, STRIKES, float), MARKET),
    "bare days": (matrix("Maturity", {30: 30 / 365, 73: 0.2}, STRIKES, float), MARKET),
    "relabelled": (
        matrix("Strike", {"Jun-27": 93 / 365, "IV 1Y": 1}, STRIKES, float),
        MARKET | {"valuation_date": TODAY, "column": "2027-06-18=Jun-27"},
    ),
    "dates down": (
        matrix("Date", {Quote(d, 0, "").day: d / 365 for d in DAYS}, STRIKES, float, True),
        MARKET | DATED,
    ),
    "days down": (matrix("Days", {73: 0.2, 365: 1}, STRIKES, float, True), MARKET),
    "dates": (
        "Spot,2000,Rate,4%\n\n"
        + matrix("", {Quote(d, 0, "").day: d / 365 for d in DAYS}, STRIKES, float),
        {"valuation_date": TODAY, "dividend_yield": YIELD},
    ),
    "percent": (matrix("Tenor", TENORS, [f"{x:.1%}" for x in SHARES], float, True), MARKET),
    "shares": (matrix("", TENORS, SHARES, float), MARKET),
    "row of forwards": (
        matrix("Strike", TENORS, STRIKES, float)
        + f"Forward,{SPOT * math.exp(0.03 / 4)},{SPOT * math.exp(0.03)}\nSource: a broker\n",
        {"spot": SPOT, "rate": RATE},
    ),
}


def read(folder, content, name="quotes", **options):
    (path := folder / f"{name}.csv").write_text(content, encoding="utf-8")
    return read_quotes(path, **options)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read(name, tmp_path):
    content, options = LAYOUTS[name]
    quotes = read(tmp_path, content, name, **options)
    assert sorted(set(quotes["strike"].round(6))) == list(STRIKES)
    assert quotes["strike"].size == len(STRIKES) * len(set(quotes["expiry"]))
    assert quotes["implied_vol"] == pytest.approx(smile(quotes["strike"], quotes["expiry"]), 1e-4)
    market, time = quotes.market, quotes["expiry"].max()
    rates = [accrued(each, time) / time for each in (market.rate, market.dividend_yield)]
    assert [market.spot, *rates] == pytest.approx([SPOT, RATE, YIELD], abs=1e-5)


def test_thousandths_are_seen_without_a_spot(tmp_path):
    quotes = read(tmp_path, THOUSANDTHS)
    assert set(quotes["strike"]) == set(STRIKES)
    assert ("strike", "strike_price: divided by 1,000") in quotes.reading


def test_cheap_options_are_not_taken_for_coin(tmp_path):
    def row(q):
        return f"{q.days},{q.k / 1000},{q.kind},{q.mid / 1000}"

    quotes = read(tmp_path, rows("days,strike,option,price", row), spot=2)
    assert quotes["implied_vol"] == pytest.approx(smile(1000 * quotes["strike"], quotes["expiry"]))


FX = "Tenor,ATM,25D RR,25D BF,10D RR,10D BF\n6M,9,-1,0.3,-2,1\n2Y,10,-1.2,0.4,-2.2,1.1\n"
FX_MARKET = {"spot": 1.2, "rate": 0.05, "dividend_yield": 0.02}


@pytest.mark.parametrize("convention", ["spot", "forward", "spot-adjusted", "forward-adjusted"])
def test_each_strike_has_its_delta(convention, tmp_path):
    quotes = read(tmp_path, FX, delta=convention, **FX_MARKET)
    points = sorted(zip(quotes["expiry"], quotes["strike"], quotes["implied_vol"], strict=True))[5:]
    assert [100 * vol for *_, vol in points] == pytest.approx([12.2, 11, 10, 9.8, 10])

    def delta(sign, time, strike, vol):
        """The slope of the price in the spot, less any premium in the foreign currency."""
        option = sj.European((sj.Call if sign > 0 else sj.Put)(strike), time)
        result = sj.price(option, sj.BlackScholes(vol), sj.Market(**FX_MARKET), tol=1e-9)
        hedge = result.delta - convention.endswith("adjusted") * result.value / 1.2
        return hedge * math.exp(0.02 * time * convention.startswith("forward"))

    wings = [delta(sign, *points[k]) for sign, k in ((-1, 0), (-1, 1), (1, 3), (1, 4))]
    assert wings == pytest.approx([-0.1, -0.25, 0.25, 0.1], abs=1e-6)
    assert delta(1, *points[2]) + delta(-1, *points[2]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        "Pair,Expiry,BF10,RR10,atm_vol,fly_25d,25Δ Risk Reversal\n"
        "EURUSD,6M,0.01,-0.02,0.09,0.003,-0.01\nEURUSD,2Y,0.011,-0.022,0.1,0.004,-0.012\n",
        ",6M,2Y\nATM,9%,10%\n25RR,-1%,-1.2%\n25BF,0.3%,0.4%\n10RR,-2%,-2.2%\n10BF,1%,1.1%\n",
        "Tenor;10P;25P;ATM;25C;10C\n6M;11;9,8;9;8,8;9\n2Y;12,2;11;10;9,8;10\n",
        "Delta,6M,2Y\n-10,11,12.2\n-25,9.8,11\nATM,9,10\n25,8.8,9.8\n10,9,10\n",
        "Exp,ATM,,25D RR,,25D BF,10D RR,10D BF\n,Bid,Ask,Bid,Ask,,,\n"
        "6M,8.9,9.1,-1.1,-0.9,0.3,-2,1\n2Y,9.5,10.5,-1.3,-1.1,0.4,-2.2,1.1\n",
        "Tenor,Delta,Vol\n6M,10P,11.0\n6M,25P,9.8\n6M,ATM,9.0\n6M,25C,8.8\n6M,10C,9.0\n"
        "2Y,10P,12.2\n2Y,25P,11.0\n2Y,ATM,10.0\n2Y,25C,9.8\n2Y,10C,10.0\n",
    ],
)
def test_deltas_in_other_shapes_give_the_same_smiles(content, tmp_path):
    usual, other = (
        sorted(
            zip(*map(read(tmp_path, each, **FX_MARKET).get, ("strike", "implied_vol")), strict=True)
        )
        for each in (FX, content)
    )
    assert np.array(other) == pytest.approx(np.array(usual))


@pytest.fixture(scope="module")
def americans():
    lines, strikes, market = [], np.arange(80.0, 121, 5), sj.Market(100, 0.06, 0.02)
    for kind in (sj.Call, sj.Put):
        values = sj.price(sj.American(kind(strikes), 0.5), sj.BlackScholes(0.25), market).value
        lines += [f"0.5,{k},{kind.__name__},{v}" for k, v in zip(strikes, values, strict=True)]
    return lines


@pytest.mark.parametrize(
    ("header", "options"), [("", {}), (",style", {}), ("", {"exercise": "American", "rate": 0.06})]
)
def test_early_exercise_is_removed(americans, header, options, tmp_path):
    cells = "".join(line + ",A" * bool(header) + "\n" for line in americans)
    quotes = read(tmp_path, f"expiry,strike,option,mid{header}\n{cells}", spot=100, **options)
    assert quotes["implied_vol"] == pytest.approx(0.25, abs=1e-4)
    assert accrued(quotes.market.rate, 0.5) == pytest.approx(0.03, abs=1e-4)
    assert any("look American" in note for note in quotes.notes) == (not header and not options)


def test_americans_too_few_to_show_a_bend_draw_a_warning(americans, tmp_path):
    cells = "".join(f"{line}\n" for line in americans[5:9] + americans[14:])
    with pytest.warns(UserWarning, match="parity gives a rate of -"):
        read(tmp_path, f"expiry,strike,option,mid\n{cells}", spot=100)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (UNKNOWN, DATED, 'column=["strike=HEADER", "option=Art"'),
        (UNKNOWN, DATED | {"column": "strike=Bassis"}, "Did you mean 'Basis'"),
        (UNKNOWN, DATED | {"column": "strik=Basis"}, "Did you mean 'strike'"),
        (UNKNOWN, DATED | {"column": "Basis"}, "NAME=HEADER"),
        (EXCHANGE, DATED, "give expiry DATE"),
        (PLAIN, {"ignore": "bid"}, "needs a column for bid;"),
        (EXCHANGE, DATED | {"expiry": "3M", "ignore": "#10"}, "bids for the puts, but no asks"),
        (PLAIN, {"ignore": "volume"}, "ignore: the header must be"),
        (PLAIN, {"expiry": "3M"}, "expiry must be left out"),
        (PLAIN, {"delta": "forward"}, "not quoted by delta"),
        (PLAIN, {"where": "days=1"}, "it has 93, 184"),
        (PLAIN.replace("ask", "bid"), {}, 'give ignore="#5"'),
        (PLAIN.replace(",C,", ",Kauf,"), {}, "option must be call or put; got 'Kauf'"),
        (PLAIN.translate(str.maketrans("CP", "PC")), {}, "are the two exchanged"),
        (THOUSANDTHS.replace("\n7,", "\n8,", 1).replace("ticker", "x"), {}, 'where="secid=8"'),
        (matrix("", {0.5: 0.5, 2: 2}, SHARES, float), MARKET, 'column="strike=#1"'),
        (matrix("Strike", {7: 0.1, 30: 0.2}, STRIKES, float), MARKET, "have no unit"),
        ("Strike,3M,1Y\n90,12,16\n100,4,9\n110,1,4\n", MARKET | {"spot": 100}, "look like prices"),
        ("days,strike,iv\n30,90,0.2\n30,110,0.2\n", MARKET, 'column="moneyness=strike"'),
        ("days,moneyness,iv\n30,0.9,0.2\n30,1.1,0.2\n", MARKET, "moneyness=HEADER"),
        ("days,strike,iv,weigth\n30,2000,0.2,1\n", MARKET, 'or else ignore="weigth"'),
        (FX + "6M,9,-1,0.3,-2,1\n", FX_MARKET, "twice, in lines 2 and 4"),
        (FX, {}, "give spot and rate"),
    ],
)
def test_a_refusal_names_its_remedy(content, options, message, tmp_path):
    with pytest.raises(sj.InputError) as caught:
        read(tmp_path, content, **options)
    assert message in str(caught.value)


def test_a_wrong_expiry_shows_against_the_vendors_volatilities(tmp_path):
    with pytest.warns(UserWarning, match="times the file's own"):
        read(tmp_path, EXCHANGE, expiry="1y", **DATED)


def test_quotes_go_into_a_fit_with_their_market_or_another(tmp_path):
    quotes = read(tmp_path, PLAIN, **DATED)
    fit = sj.calibrate(sj.BlackScholes(0.5), quotes)
    assert (fit.market, fit.valuation_date) == (quotes.market, TODAY)
    assert fit.quotes["line"].tolist() == quotes["line"].tolist()
    other = sj.Market(SPOT, RATE, 0.05)
    with pytest.warns(UserWarning, match="forwards are up to 2.0%"):
        moved = sj.calibrate(sj.BlackScholes(0.5), quotes, other).quotes
    option = sj.European(sj.Call(moved["strike"][0]), moved["expiry"][0])
    value = sj.price(option, sj.BlackScholes(moved["implied_vol"][0]), other).value
    assert value == pytest.approx(Quote(93, moved["strike"][0], "C").mid, abs=1e-3)


def test_displays_escape_the_files_text(tmp_path):
    quotes = read(tmp_path, PLAIN.replace("strike", "<b>K"), column="strike=<b>K", **DATED)
    assert "&lt;b&gt;K" in quotes._repr_html_()
    quotes.warnings.append("<script>")
    page = sj.calibrate(sj.BlackScholes(0.5), quotes)._repr_html_()
    assert all(text in page for text in ("&lt;script&gt;", "sigma", "<td>2027-09-17</td>"))
