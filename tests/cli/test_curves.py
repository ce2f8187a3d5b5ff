import json
import math

import pytest
from click.testing import CliRunner

from sojourn.cli.commands import main


def test_a_row_holds_hull_whites_curve(tmp_path):
    rows = [f"ZeroCouponBond,5,HullWhite,0.1,1%,{curve}" for curve in ("3%", "1Y:2%|5Y:3%")]
    (book := tmp_path / "book.csv").write_text(
        "\n".join(["contract,expiry,model,kappa,sigma,curve", *rows])
    )
    run = CliRunner().invoke(main, ["price", str(book), "--format", "json"])
    values = [trade["value"] for trade in json.loads(run.stdout)["results"]]
    assert values == pytest.approx([math.exp(-0.15)] * 2)
