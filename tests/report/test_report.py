import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import stocks
from jaxfish.report.view import number
from jaxfish.results.result import Block
from jaxfish.results.status import status
from jaxfish.settings.common import Key


def test_the_page_is_self_contained_and_users_text_stays_text(tmp_path):
    made, name = stocks.simulate(0, 30), r"=<script>$\x$ 鱈"
    index = made.index.replace({"series": {"a": name}})
    result = jaxfish.fit(
        catch=made.catch, index=index, title=name, unit=name, stock=name, out=tmp_path
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page + result._repr_html_()
    assert "&lt;script&gt;" in page
    assert all(x.startswith("data:") for x in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<img") == 4
    assert result.stocks["status"].iloc[0] in page
    assert set(pd.read_csv(tmp_path / "series.csv")["stock"]) == {"'" + name}
    assert set(jaxfish.load(tmp_path).fitted["series"]) == {name, "b"}


def test_the_plots_draw_the_results_own_numbers():
    result = jaxfish.fit("albacore")
    series = result.series.pivot(index="year", columns="quantity", values="estimate").dropna()
    path = jaxfish.plot(result, "kobe").axes[0].lines[0].get_xydata()
    assert path == pytest.approx(series[["b_bmsy", "f_fmsy"]].to_numpy())
    curve = jaxfish.plot(result, "production").axes[0].lines[0].get_xydata()
    peak = result.estimates.loc[["BMSY", "MSY"], "estimate"].tolist()
    assert curve[curve[:, 1].argmax()] == pytest.approx(peak, rel=0.01)
    with pytest.raises(jaxfish.InputError, match="Did you mean kobe"):
        jaxfish.plot(result, "cobe")


def test_each_of_several_stocks_has_its_own_plots(tmp_path):
    made = [stocks.simulate(seed, 20 + seed) for seed in range(2)]
    result = jaxfish.fit(**stocks.tables(made), out=tmp_path)
    assert (tmp_path / "report.html").read_text().count("<img") == 8
    points = jaxfish.plot(result, "fits", stock="00001").axes[1].lines[1].get_ydata()
    assert points == pytest.approx(made[1].index.query("series == 'b'")["value"].to_numpy())
    with pytest.raises(jaxfish.InputError, match="Say which stock"):
        jaxfish.plot(result)


def test_status_is_only_as_sure_as_its_interval():
    last = {"b_bmsy": [2001, 0.5, 0.3, 0.9], "f_fmsy": [2000, 1.2, 0.8, 2]}
    rows = [Block(Key(name, None), "", np.array([row])) for name, row in last.items()]
    biomass, fishing = status(rows, ["BMSY"], True).split(". F")
    assert "clearly below" in biomass
    assert "either side" in fishing


@pytest.mark.parametrize(
    ("x", "text"), [(0.30249, "0.302"), (259.46, "259.5"), (1234567.0, "1,235,000"), (None, "n/a")]
)
def test_numbers_are_rounded_for_reading(x, text):
    assert number(x) == text
