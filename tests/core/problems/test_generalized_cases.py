"""Awkward tables for the families: rare classes, separation, extreme labels; and real ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from jobs.calibration.skewed import labels
from spark_enet import ArraySource, InputError, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.datasets import flights_file
from tests.families import by_glum, by_statsmodels, glm_table
from tests.support import assert_close, estimate, fit


def assert_is_the_full_fit(model, family, x, y, w=None, offset=None):
    optimum, errors = by_glum(family, x, y, w, offset), by_statsmodels(family, x, y, w, offset).bse
    assert (np.abs(estimate(model) - optimum) < 0.1 * errors).all()
    assert model.summary.warnings == []


@pytest.mark.parametrize("rows", [200, 60_000])
@pytest.mark.parametrize("kind", ["a feature", "a level"])
def test_separation_gives_a_finite_model_and_names_the_feature(rows, kind):
    x, y, *_ = glm_table("binomial", rows, 3)
    is_separated = np.full(rows, True) if kind == "a feature" else (np.arange(rows) % 20 == 0) & (y == 1)
    x = np.column_stack([x, (2 * y - 1) * (1 + np.abs(x[:, 0])) if kind == "a feature" else is_separated])
    model = fit(x, y, family="binomial", method="auto", sketchSize=20_000)
    assert np.isfinite(estimate(model)).all() and model.summary.numPasses < 9
    assert "separated from the others by 'x3'" in model.summary.warnings[0]
    rest = 0 if is_separated.all() else by_statsmodels("binomial", x[~is_separated, :3], y[~is_separated]).deviance
    assert log_loss(y, model.toLocal().predict(x)) < rest / 2 / rows + 1e-5


def test_a_saturated_poisson_model_fits_its_counts_with_no_warning():
    x, y = np.eye(4)[:, 1:], np.array([3.0, 0.0, 7.0, 1.0])
    model = fit(x, y, family="poisson")
    assert model.toLocal().predict(x) == pytest.approx(y, abs=1e-4) and model.summary.warnings == []


def test_a_rare_class_in_the_last_file_gets_the_full_fit():
    x = np.random.default_rng(0).standard_normal((600_000, 4))
    y = np.zeros(len(x))
    y[-60:], x[-60:, 0] = 1, x[-60:, 0] + 1
    model = fit(x, y, source={"partitions": 30}, family="binomial", method="auto")
    assert_is_the_full_fit(model, "binomial", x, y)
    assert model.summary.numPasses < 5


@pytest.mark.parametrize("rows", [100, 30_000])
@pytest.mark.parametrize("seed", range(3))
def test_two_rows_of_one_class_in_five_folds(rows, seed):
    x = np.random.default_rng(seed).standard_normal((rows, 2))
    params = {"regParams": [0.001, 0.1], "elasticNetParam": 0.5, "seed": seed}
    tuning = fit(x, np.arange(rows) < 2, kind=SubsampledElasticNetCV, family="binomial", **params).summary.tuning
    assert np.isfinite(tuning.losses).all()


@pytest.mark.parametrize("rows", [2000, 60_000])
@pytest.mark.parametrize("family", ["poisson", "tweedie", "gamma"])
def test_extreme_labels_and_a_large_raw_feature_reach_the_optimum(family, rows):
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.uniform(0, 3000, rows), rng.normal(30, 1, rows)])
    if family == "gamma":
        y = np.clip(labels("gamma", x[:, 0] / 200, rng), 1, 1e7)
    else:
        y = rng.poisson(np.exp(7 + x[:, 0] / 3000)) * (rng.random(rows) < 0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = SubsampledElasticNet(family=family, method="auto", sketchSize=20_000).fit(ArraySource(x, y))
    assert_is_the_full_fit(model, family, x, y.astype(float))


def test_an_offset_and_a_weighted_rate_give_the_same_fit():
    x, counts, exposure = np.array([[1], [1.5], [2], [3]]), np.array([0, 1, 2, 2]), np.array([1, 1, 2, 2])
    with_offset = fit(x, counts, source={"offsets": np.log(exposure)}, family="poisson")
    for model in (with_offset, fit(x, counts / exposure, exposure, family="poisson")):
        assert estimate(model) == pytest.approx([0.4114909, -1.0845508], abs=1e-6)
    with pytest.raises(InputError, match="has an offset"):
        with_offset.predict([2.0])
    assert with_offset.predict([2.0], np.log(2)) == pytest.approx(2 * np.exp(2 * 0.4114909 - 1.0845508))


def test_under_separation_only_what_has_a_limit_gets_a_sampling_error():
    """All the levels are fitted, so the others share in the drift of those that hold one class."""
    x, y, *_ = glm_table("binomial", 60_000, 3)
    x[:, 2] = np.arange(len(y)) % 3
    x[np.flatnonzero(y == 0)[:500], 2], x[np.flatnonzero(y == 0)[-1], 2] = 3, 4
    params = {"family": "binomial", "featuresCols": ["x0", "x1", "x2"], "categoricalCols": ["x2"]}
    model, full = fit(x, y, sketchSize=20_000, **params), fit(x, y, method="exact", **params)
    errors = np.array(model.summary.samplingStandardErrors)
    assert (np.abs(estimate(model) - estimate(full))[:2] < 4 * errors[:2]).all()
    assert np.isnan(errors[2:]).all() and "nan" not in str(model.summary)
    assert all(f"'x2={level}'" in model.summary.warnings[0] for level in (3, 4))


@pytest.mark.parametrize("first_scan", [{"categoricalCols": ["x0"]}, {"handleInvalid": "impute"}])
@pytest.mark.parametrize("rows", [3000, 60_000])
def test_rows_that_were_drawn_before_the_features_were_known_keep_their_offsets(first_scan, rows):
    """They are the whole of a small table, and the pilot of a larger one. A wrong pilot would cost another pass."""
    x, y, _, offset = glm_table("poisson", rows, 3)
    x[:, 0], offset = x[:, 0] > np.median(x[:, 0]), offset - 3
    reference = {"referenceLevels": ["0"]} if "categoricalCols" in first_scan else {}
    params = {"family": "poisson", "featuresCols": ["x0", "x1", "x2"], **first_scan, **reference}
    model = fit(x, y, source={"offsets": offset}, sketchSize=20_000, **params)
    assert_is_the_full_fit(model, "poisson", x, y, offset=offset)
    assert model.summary.numPasses == (1 if rows == 3000 else 2)


def test_a_proportion_is_so_many_trials_and_a_weight_of_zero_is_no_row():
    x = np.array([[0.0], [1.0], [2.0], [9.0]])
    shares = fit(x, [0.25, 0.5, 1.0, 7.0], [4, 2, 1, 0], family="binomial")
    assert_close(
        estimate(shares), estimate(fit(x[[0, 0, 0, 0, 1, 1, 2]], [1, 0, 0, 0, 1, 0, 1], family="binomial")), 1e-6
    )


@pytest.mark.parametrize(
    ("family", "label", "allowed"),
    [
        ("binomial", -1, "from 0 to 1"),
        ("binomial", 2.5, "from 0 to 1"),
        ("poisson", -2, "at least 0"),
        ("gamma", 0, "above 0"),
    ],
)
def test_a_label_that_the_family_refuses_is_named_though_no_sample_draws_it(family, label, allowed):
    x, y, *_ = glm_table(family, 20_000)
    with pytest.raises(InputError, match=f"'y' holds {label}, .* {allowed}"):
        fit(x, np.append(y[:-1], label), family=family, pilotSize=200, sketchSize=200)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("labels_vary", [True, False])
def test_standard_sql_gives_the_predictions(family, labels_vary):
    duckdb = pytest.importorskip("duckdb")
    x, y, _, offset = glm_table(family, 200, 2)
    local = fit(x, y * labels_vary, source={"offsets": offset}, family=family).toLocal()
    rows = pd.DataFrame({"x0": np.append(x[1:, 0], -1e4), "x1": x[:, 1], "offsets": offset})
    found = duckdb.query_df(rows, "t", f"SELECT {local.to_sql('ansi')} AS p FROM t").df()["p"]
    np.testing.assert_allclose(found, local.predict(rows), atol=1e-14)


# Real tables


def encoded(frame, numbers, categories):
    return pd.get_dummies(frame[[*numbers, *categories]], columns=categories, drop_first=True).to_numpy(dtype=float)


@pytest.mark.slow
def test_the_french_motor_claims(data_file):
    claims = pd.read_parquet(data_file("freMTPL2freq.parquet"))
    x = encoded(claims, ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"], ["Area", "VehBrand", "Region"])
    y, offset = claims["ClaimNb"].to_numpy(dtype=float), np.log(claims["Exposure"].to_numpy())
    source = {"offsets": offset, "partitions": 16}
    model = fit(x, y, source=source, family="poisson", method="auto")
    assert_is_the_full_fit(model, "poisson", x, y, None, offset)
    lasso = fit(
        x, y, source=source, family="poisson", method="auto", regParam=1e-4, elasticNetParam=1, standardization=False
    )
    errors = np.array(model.summary.coefficientStandardErrors)
    assert (np.abs(estimate(lasso) - by_glum("poisson", x, y, None, offset, 1e-4, 1.0)) < 0.1 * errors).all()


@pytest.mark.slow
def test_the_adult_census_which_is_nearly_separated(data_file):
    adult = pd.read_csv(data_file("adult.csv.gz"))
    *features, label = adult.columns
    texts = [name for name in features if not pd.api.types.is_numeric_dtype(adult[name])]
    x, y = encoded(adult, [name for name in features if name not in texts], texts), adult[label].str.contains(">")
    x, y = x / x.std(axis=0), y.to_numpy(dtype=float)
    model = fit(x, y, family="binomial", method="auto", regParam=1e-4, standardization=False, sketchSize=20_000)
    errors = np.array(model.summary.coefficientStandardErrors)
    assert (np.abs(estimate(model) - by_glum("binomial", x, y, reg=1e-4)) < 0.1 * errors).all()
    assert "separated" in fit(x, y, family="binomial", method="auto").summary.warnings[0]


@pytest.mark.slow
def test_late_flights_in_date_order():
    flights = pd.read_csv(flights_file()).dropna(subset=["arr_delay"])
    x, y = (
        encoded(flights, ["dep_delay", "distance", "hour"], ["origin", "month"]),
        (flights["arr_delay"] > 15).to_numpy(dtype=float),
    )
    assert_is_the_full_fit(fit(x, y, source={"partitions": 12}, family="binomial", method="auto"), "binomial", x, y)
