"""What an analyst reads: the printed summary and the report."""

import re

import numpy as np
import pytest

from spark_enet import ArraySource, LinearRegression, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.cli.reports import charts, report
from tests.support import regression


def test_the_summary_leads_with_quality_and_ends_with_the_method(spark, fit, file):
    x, city = np.arange(200.0) % 7, np.resize(["Oslo", "Rome", "Rome", "Rome"], 200)
    path = file({"x": x, "note": x, "city": city, "label": 3 * x + 40 * (city == "Oslo")})
    flags = ("--exclude", "note", "--reference-levels", "Rome", "--overwrite")
    printed = fit(path, *flags).out
    labels = re.findall(r"^([A-Z][a-z ]+):", printed, re.M)
    assert labels == [
        "Predicts",
        "Fit",
        "Rows",
        "Numbers",
        "Category",
        "Reference",
        "Left out",
        "Penalty",
        "Note",
        "Method",
    ]
    effects = {name: float(effect) for name, effect in re.findall(r"^(x|city=Oslo) +\S+ +(\S+)", printed, re.M)}
    assert effects == pytest.approx({"x": 3 * x.std(), "city=Oslo": 40}, rel=1e-3)
    assert re.findall(r"^(\w+):", fit(path, *flags, "--verbose").out, re.M)[-3:] == ["Solver", "Cost", "Reader"]


def test_many_levels_on_few_rows_get_a_note_that_offers_cross_validation():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.standard_normal(1300), rng.integers(300, size=(1300, 2))])
    source, columns = ArraySource(x, 3 * x[:, 0] + rng.standard_normal(1300)), {"categoricalCols": ["x1", "x2"]}

    def is_noted(model):
        return any("overfitted" in note and "--cv" in note for note in model.summary.notes)

    assert is_noted(SubsampledElasticNet(**columns).fit(source))
    assert not is_noted(SubsampledElasticNet(**columns, regParam=0.1, elasticNetParam=1).fit(source))
    assert not is_noted(SubsampledElasticNetCV(**columns, regParams=[1e-4], elasticNetParam=0).fit(source))
    assert not is_noted(LinearRegression().fit(ArraySource(*regression(1300))))


def test_shortened_names_stay_distinct():
    names = [f"{'a' * 30}{middle}{'z' * 30}" for middle in "12"] + [f"{'b' * 60}={end}" for end in "xy"] + ["short"]
    short = charts.short_names(names)
    assert len(set(short)) == 5 and max(map(len, short)) < 45 and short[2].endswith("=x") and short[4] == "short"


def test_the_reports_rows_are_a_uniform_sample_of_bounded_size(spark):
    rows = spark.range(0, 50_000, 1, 4).selectExpr(
        "IF(id % 2 = 0, id, NULL) AS x", "id + 5 AS label", "0 AS prediction"
    )
    with pytest.warns(UserWarning, match="skipped"):
        model = LinearRegression(featuresCols=["x"], handleInvalid="skip").fit(rows)
    sample = report._sample_predictions(model, rows)
    assert len(sample.actual) == report.SAMPLED_ROWS and sample.predicted == pytest.approx(sample.actual)
    assert sample.actual.mean() == pytest.approx(25_000, abs=4 * 50_000 / (12 * report.SAMPLED_ROWS) ** 0.5)


def test_the_tuning_curve_names_its_minimum():
    pytest.importorskip("matplotlib")
    model = SubsampledElasticNetCV(pathLength=6, selectionRule="1se").fit(ArraySource(*regression(300)))
    assert f"lowest error, {min(model.summary.tuning.mean_squared_errors):.6g}" in report.page(model, "arrays")
