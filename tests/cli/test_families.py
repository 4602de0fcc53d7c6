"""Classes, counts and amounts on the command line."""

import numpy as np
import pytest
from sklearn.metrics import log_loss, mean_poisson_deviance, roc_auc_score

from spark_enet import LocalModel
from tests.families import by_statsmodels, glm_table
from tests.support import assert_close, columns

X, Y, *_ = glm_table("binomial", 400, 2)
LOGISTIC = ("--family", "binomial", "--json")


def estimates(result):
    return np.array([*result.json["coefficients"].values(), result.json["intercept"]])


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_label_of_two_words_is_fitted_reported_and_scored(spark, fit, predict, file, tmp_path, name):
    table, full = file(columns(X, np.where(Y, "yes", "no")), name), by_statsmodels("binomial", X, Y)
    fit(table).refused("--family binomial")
    fitted = fit(table, *LOGISTIC, "--report", tmp_path / "report.html")
    assert_close(estimates(fitted), full.params, 1e-6)
    assert "probability of 'yes'" in fitted.json["notes"][-1]
    page = (tmp_path / "report.html").read_text()
    assert "Calibration" in page and f"curve is {roc_auc_score(Y, full.fittedvalues):.4f}" in page

    scored = predict(table, "--json")
    assert scored.json["metrics"]["deviance"] == pytest.approx(2 * log_loss(Y, full.fittedvalues))
    assert set(scored.table["label"]) == {"yes", "no"}
    assert_close(scored.table["prediction"], full.fittedvalues, 1e-6)


def test_positive_chooses_the_class_that_is_one(spark, fit, file):
    table = file(columns(X, 2 - Y), "t.parquet")
    assert "--family binomial --positive 2" in fit(table, "--json").json["notes"][-1]
    fit(table, *LOGISTIC, "--overwrite").refused("holds 2, and the binomial deviance takes labels from 0 to 1")
    fit(table, *LOGISTIC, "--overwrite", "--positive", "3").refused("which 'label' never holds")
    assert_close(
        estimates(fit(table, *LOGISTIC, "--overwrite", "--positive", "1")),
        by_statsmodels("binomial", X, Y).params,
        1e-6,
    )


def test_a_third_word_in_the_last_row_is_named(spark, fit, file):
    words = [*np.where(Y[:-1], "yes", "no"), "Yes"]
    fit(file(columns(X, words)), *LOGISTIC).refused("'Yes' (1)")


def test_counts_with_an_exposure(spark, fit, predict, file, tmp_path):
    x, y, _, offset = glm_table("poisson", 400, 2)
    table, full = file(columns(x, y, Years=np.exp(offset))), by_statsmodels("poisson", x, y, None, offset)
    fitted = fit(table, "--family", "poisson", "--exposure", "years", "--json", "--report", tmp_path / "report.html")
    assert_close(estimates(fitted), full.params, 1e-6)
    assert "Observed against expected" in (tmp_path / "report.html").read_text()
    assert LocalModel.load(tmp_path / "model").columns == ["x0", "x1", "Years"]
    deviance = pytest.approx(mean_poisson_deviance(y, full.fittedvalues))
    assert predict(table, "--json").json["metrics"]["deviance"] == deviance == fitted.json["metrics"]["deviance"]
    predict(file(columns(x, y), "new.csv")).refused("no column 'Years'")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--positive", "yes"], "--positive has no effect without --family binomial"),
        (["--variance-power", "1.2", "--family", "gamma"], "without --family tweedie"),
        (["--offset", "a", "--exposure", "b"], "Keep one"),
    ],
)
def test_flags_that_do_not_go_together(fit, flags, message):
    fit("t.csv", *flags).refused(message)
