"""Predictive checks, plots, the report and the transformer."""

import re
from html import unescape

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.contour import QuadContourSet
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import imputax as ix
from imputax._results import report
from imputax.sklearn import Imputer
from tests.stored_files import FOLDER

mpl.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def two_humps(rows=300):
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.5, rows) + rng.choice([-3, 3], rows)
    return pd.DataFrame({"x": x, "y": x + rng.normal(size=rows)})


@pytest.mark.system
def test_the_check_flags_one_normal_for_two_humps_and_passes_a_mixture():
    """The table is complete, so each model is fitted only when the check needs it."""
    kinds = dict.fromkeys("xy", "continuous")
    wrong, right = (
        ix.impute(two_humps(), ix.NormalMixture(k), m=40, kinds=kinds, seed=1, progress=False)
        for k in (1, 12)
    )

    def middle(table):
        return {"middle": (table.x.abs() < 1).mean(), "mean": table.x.mean()}

    assert wrong.predictive_check(middle).p_value["middle"] == 0
    assert wrong.predictive_check(middle).p_value["mean"] > 0.2
    assert wrong.predictive_check().p_value["25% point[x]"] < 0.06
    assert right.predictive_check().p_value.min() > 0.05
    assert wrong.plot.predictive(middle).axes[0].get_title() == "middle\np = 0.00"


def test_each_plot_is_a_figure_of_the_right_panels():
    plot = ix.load(FOLDER / "1" / "mixed_mixture.imputax").plot
    assert [axes.get_title().split()[0] for axes in plot.imputed().axes] == [
        "region", "loan", "part", "total",
    ]  # fmt: skip
    assert len(plot.missingness().axes[0].patches) == 5
    assert len(plot.pairs(["size", "loan", "total"]).axes) == 3
    for figure in (plot.trace("share[loan=none]"), plot.rank(["share[loan=none]"])):
        assert "share[loan=none]" in figure.axes[0].get_title()
    with pytest.raises(ix.DataError, match="did you mean"):
        plot.trace("share[loan=non]")


def test_pairs_shade_what_a_rule_forbids():
    (axes,) = ix.load(FOLDER / "1" / "normal_mixture.imputax").plot.pairs(["part", "total"]).axes
    shaded = next(artist for artist in axes.collections if isinstance(artist, QuadContourSet))
    (area,) = shaded.get_paths()
    assert area.contains_point((150, 400))
    assert not area.contains_point((150, 480))


def test_the_report_escapes_the_data_and_needs_no_network(tmp_path):
    name, level = "<script>alert(1)</script> $x^$", "<img src=x>"
    data = pd.DataFrame({name: [level, "b"] * 20, "same": ["k", "k", "k", None] * 10})
    result = ix.impute(data, m=2, rules=[f'`{name}` in ("{level}", "b")'], progress=False)
    for tables in (result, ix.Imputations.from_long(result.long())):
        tables.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        for html in (page, tables._repr_html_()):
            assert "&lt;script&gt;" in html
            assert "<script" not in html
            assert level not in html
        assert {source[:15] for source in re.findall('src="(.*?)"', page)} == {"data:image/png;"}
        assert "http" not in re.sub('src=".*?"|http-equiv', "", page)


def test_the_reports_tables_keep_long_cells_and_labels_whatever_pandas_displays():
    rule = " or ".join(f'region == "r{number}"' for number in range(30))
    frame = pd.DataFrame({"row": [123456.0] * 3, "rule": rule, "sd": [1 / 3, np.nan, 1]})
    with pd.option_context("display.max_colwidth", 8, "display.max_rows", 1):
        page = report._table(frame, most=2)
    cells = [unescape(cell) for cell in re.findall("<td>(.*?)</td>", page)]
    assert cells == ["123456.0", rule, "0.3333", "123456.0", rule, ""]
    assert "And 1 more." in page


@pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
def test_the_transformer_works_in_a_pipeline_under_cross_validation():
    full = two_humps(200)
    features, target = full.assign(x=full.x.mask(np.arange(200) % 4 == 0)), 2 * full.x
    imputer = Imputer(ix.NormalMixture(5), seed=1, chains=1)
    scores = cross_val_score(make_pipeline(imputer, LinearRegression()), features, target, cv=2)
    assert scores.min() > 0.95

    fitted = clone(imputer).set_output(transform="pandas").fit(features[:100].to_numpy())
    found = fitted.transform(features[100:].to_numpy())
    assert list(found.columns) == list(fitted.get_feature_names_out()) == ["x0", "x1"]
    assert found.notna().all(axis=None)
    assert (found.x1 == features.y[100:].to_numpy()).all()
