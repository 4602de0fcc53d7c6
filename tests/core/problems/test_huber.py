"""The Huber loss, against Spark's converged solver, scikit-learn, and its definition."""

import numpy as np
import pytest
from pyspark.ml import regression as sparks
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from scipy.optimize import minimize
from sklearn.linear_model import HuberRegressor

from jobs.paper import data
from spark_enet import LinearRegression, LinearRegressionModel, ParquetSource, Sketch, SubsampledElasticNetCV
from spark_enet.core.gram import forms
from spark_enet.core.solvers import solve
from tests.support import (
    assert_close,
    beta,
    columns,
    estimate,
    fit,
    huber_objective,
    names,
    one_hot,
    with_outliers,
    write_parquet,
    zipf_table,
)

each_noise = pytest.mark.parametrize("noise", ["heavy tails", "gross outliers"])
EXACT = {"loss": "huber", "method": "exact"}


def value(x, y, model, w=None):
    params = model.getRegParam(), model.getElasticNetParam(), w, model.getStandardization(), model.getEpsilon()
    return huber_objective(x, y, estimate(model), model.scale, *params)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    ("noise", "weighted", "params"),
    [
        ("heavy tails", False, {}),
        ("gross outliers", True, {"regParam": 0.3}),
        ("heavy tails", True, {"regParam": 0.3, "fitIntercept": False, "epsilon": 2.0}),
        ("gross outliers", False, {"regParam": 0.3, "standardization": False}),
    ],
)
def test_the_exact_fit_is_sparks(spark, tmp_path, noise, weighted, params):
    x, y = with_outliers(noise, 1500, 3)
    w = np.random.default_rng(0).lognormal(size=1500) if weighted else np.ones(1500)
    frame = VectorAssembler(inputCols=names(x), outputCol="features").transform(
        spark.read.parquet(write_parquet(tmp_path / "t", columns(x, y, w=w)))
    )
    params = {"loss": "huber", "weightCol": "w", **params}
    peer, model = (
        sparks.LinearRegression(tol=1e-14, maxIter=300, **params).fit(frame),
        LinearRegression(method="exact", **params).fit(frame),
    )
    assert value(x, y, model, w) == pytest.approx(value(x, y, peer, w), rel=1e-8) == model.summary.objective
    assert model.summary.objectiveHistory[-1] == pytest.approx(peer.summary.objectiveHistory[-1], rel=1e-8)
    assert model.scale == pytest.approx(peer.scale, rel=1e-3) and model.summary.converged
    model.save(str(tmp_path / "model"))
    assert LinearRegressionModel.load(str(tmp_path / "model")).scale == model.scale == model.toSpark().scale


@each_noise
def test_unstandardized_it_is_scikit_learns(noise):
    x, y = with_outliers(noise, 3000)
    model = fit(x, y, regParam=0.01, standardization=False, source={"partitions": [1000, 2000]}, **EXACT)
    peer = HuberRegressor(alpha=0.01 * 3000, tol=1e-10, max_iter=5000).fit(x, y)
    theirs = huber_objective(x, y, np.append(peer.coef_, peer.intercept_), peer.scale_, 0.01, standardized=False)
    assert -1e-6 < value(x, y, model) / theirs - 1 < 1e-12 and model.summary.numScans < 20


@pytest.mark.parametrize("bounded", [False, True])
def test_l1_factors_and_bounds_against_a_general_solver(bounded):
    """With each coefficient as the difference of two that are not negative."""
    x, y = with_outliers("gross outliers", 2000)
    sd, factors, top = x.std(axis=0, ddof=1), np.array([0, 1, 1, 2, 1, 1.0]), 0.5 if bounded else None
    z = (x - x.mean(axis=0)) / sd

    def objective(v):
        theta = v[:6] - v[6:12]
        penalty = 0.1 * factors @ (0.8 * (v[:6] + v[6:12]) + 0.1 * theta**2)
        return huber_objective(z, y, np.append(theta, v[12]), v[13]) + penalty

    bounds = [*((0, top and top * each) for each in sd), *[(0, None)] * 6, (None, None), (0.01, None)]
    best = minimize(objective, np.full(14, 0.1), bounds=bounds, options={"ftol": 1e-15, "gtol": 1e-9}, jac="3-point")
    model = fit(x, y, regParam=0.1, elasticNetParam=0.8, penaltyFactors=factors, upperBoundsOnCoefficients=top, **EXACT)
    assert_close(beta(model), (best.x[:6] - best.x[6:12]) / sd, 1e-4)
    assert model.summary.objective == pytest.approx(best.fun, rel=1e-9) and (beta(model)[0] == 0.5) == bounded
    assert ((beta(model) == 0) == (best.x[:6] + best.x[6:12] == 0)).all() and (bounded or beta(model)[2] == 0)


@pytest.mark.sweep(quick=1)
@each_noise
def test_one_scan_is_close_and_its_intervals_cover(noise):
    x, y = with_outliers(noise, 60_000, 10)
    w = np.random.default_rng(2).uniform(0.5, 2, 60_000) if noise == "gross outliers" else None
    full = fit(x, y, w, regParam=0.01, **EXACT)
    best, covered, excesses, estimates = value(x, y, full, w), [], [], []
    for seed in range(30):
        model = fit(
            x,
            y,
            w,
            loss="huber",
            regParam=0.01,
            pilotSize=2000,
            sketchSize=3000,
            seed=seed,
            refinePasses=0,
            source={"partitions": [2500] * 24},
        )
        errors = np.append(model.summary.samplingStandardErrors, model.summary.interceptSamplingStandardError)
        covered += [*(np.abs(estimate(model) - estimate(full)) <= 1.96 * errors)]
        excesses.append(value(x, y, model, w) / best - 1)
        estimates.append(model.summary.relativeExcessLoss)
        assert model.summary.numScans == 1
    assert 0.92 <= np.mean(covered) <= 0.98 and 0.5 < np.mean(estimates) / np.mean(excesses) < 2
    assert value(x, y, fit(x, y, w, loss="huber", regParam=0.01), w) / best - 1 < 1e-5


def test_refinement_auto_and_sorted_rows():
    x, y = with_outliers("heavy tails", 60_000, 10)
    sizes, best = {"loss": "huber", "pilotSize": 1000, "sketchSize": 2000}, value(x, y, fit(x, y, **EXACT))
    excesses = [value(x, y, fit(x, y, refinePasses=passes, **sizes)) / best - 1 for passes in range(3)]
    assert excesses[0] > 10 * excesses[1] > 100 * excesses[2]
    auto = fit(x, y, kind=LinearRegression, **sizes)
    assert 2 * len(y) * (value(x, y, auto) / best - 1) < 0.1**2 and auto.summary.refinePasses <= 3
    order = np.argsort(y)
    models = [
        fit(x[order], y[order], source={"partitions": [2500] * 24}, seed=seed, refinePasses=0, **sizes)
        for seed in range(8)
    ]
    expected = (12 / 1000) * (12 / 2000)  # from a simple random pilot
    assert np.mean([value(x, y, model) / best - 1 for model in models]) < 2 * expected


@pytest.mark.slow
def test_blog_feedback(data_file):
    data_file("BlogFeedback.zip")
    table = data.blog_feedback()
    full, model = (fit(table.x, table.y, regParam=0.01, **params) for params in (EXACT, {"loss": "huber"}))
    assert full.summary.converged and 0 < value(table.x, table.y, model) / value(table.x, table.y, full) - 1 < 1e-4


def test_the_sketch_refits(tmp_path):
    x, y = with_outliers("gross outliers", 40_000)
    params = {"loss": "huber", "regParam": 0.02, "lowerBoundsOnCoefficients": {"x1": -0.05}}
    model = fit(x, y, refinePasses=0, **params)
    model.summary.sketch.save(tmp_path / "sketch.npz")
    sketch = Sketch.load(tmp_path / "sketch.npz")
    assert_close(sketch.refit().coefficients, beta(model), 1e-5)
    lasso = fit(x, y, method="exact", elasticNetParam=1.0, **params)
    assert_close(sketch.refit(elasticNetParam=1.0).coefficients, beta(lasso), 5e-3)
    assert sketch.refit().coefficients[1] == -0.05 == beta(model)[1]


def fold_losses(x, y, **params):
    grid = {"regParams": [0.001, 0.03, 0.3], "elasticNetParam": 0.5, "numFolds": 3}
    tuned = fit(
        x, y, kind=SubsampledElasticNetCV, loss="huber", source={"folds": np.arange(len(y)) % 3}, **grid, **params
    )
    return np.array(tuned.summary.tuning.fold_errors)


@pytest.mark.parametrize(("rows", "params"), [(600, {}), (3000, {"method": "exact"})], ids=["in hand", "by scans"])
def test_tuning_is_by_held_out_huber_loss(rows, params):
    (x, y), folds = with_outliers("gross outliers", rows), np.arange(rows) % 3
    for reg, losses in zip([0.001, 0.03, 0.3], fold_losses(x, y, **params), strict=True):
        for fold, loss in enumerate(losses):
            model = fit(x[folds != fold], y[folds != fold], regParam=reg, elasticNetParam=0.5, **EXACT)
            assert loss == pytest.approx(
                huber_objective(x[folds == fold], y[folds == fold], estimate(model), model.scale)
            )


def test_sampled_tuning_is_unbiased_and_closest_where_it_matters():
    x, y = with_outliers("gross outliers", 12_000)
    exact = fold_losses(x, y, method="exact")
    errors = np.array([fold_losses(x, y, pilotSize=3000, sketchSize=4000, seed=seed) for seed in range(12)]) - exact
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0, ddof=1) / np.sqrt(12)).all()
    assert np.abs(errors[:, 0]).max() < 1e-4 * exact.min()


def test_the_automatic_path_starts_where_the_first_coefficient_enters():
    x, y = with_outliers("gross outliers", 500)
    tuning = fit(
        x, y, kind=SubsampledElasticNetCV, loss="huber", elasticNetParam=1.0, pathLength=3, pathRatio=0.9, numFolds=2
    ).summary.tuning
    assert np.abs(tuning.coefficients[0]).max() < 1e-5 < 1e-3 < np.abs(tuning.coefficients[1]).max()


def test_categories_dense_sparse_and_on_spark(spark, tmp_path, monkeypatch):
    x, y = zipf_table(4000, [60, 9])
    y[::25] += 100
    params = {"regParam": 0.01, "elasticNetParam": 0.5, "loss": "huber"}
    design = one_hot(x).toarray()
    dense = fit(design, y, method="exact", **params)
    table = columns(x[:, :2], y, x2=x[:, 2].astype(int), x3=x[:, 3].astype(int))
    estimator = LinearRegression(
        featuresCols=names(x), categoricalCols=["x2", "x3"], pilotSize=1500, sketchSize=2000, **params
    )
    path = write_parquet(tmp_path, table, [2000, 2000])
    models = [estimator.fit(ParquetSource(spark, path)), estimator.setDirectRead(False).fit(spark.read.parquet(path))]
    for module in (forms, solve):
        monkeypatch.setattr(module, "DENSE_FEATURES", 0)
    models.append(fit(x, y, categoricalCols=["x2", "x3"], method="exact", **params))
    for model in models:
        assert model.summary.objective == pytest.approx(value(design, y, dense), rel=5e-6)
        assert_close(np.sort(beta(model)), np.sort(beta(dense)), 0.05)


@pytest.mark.parametrize("label", ["constant", "fitted exactly", "mostly fitted exactly"])
@pytest.mark.parametrize(
    "params", [{"method": "exact"}, {"pilotSize": 500, "sketchSize": 1000}], ids=["exact", "sampled"]
)
def test_labels_without_noise(label, params):
    x, _ = with_outliers("heavy tails", 5000, 3)
    truth = np.array([0, 0, 0, 7.1] if label == "constant" else [1, -2, 3, 7])
    y = x @ truth[:-1] + truth[-1] + 30 * (np.arange(5000) % 20 == 0) * (label == "mostly fitted exactly")
    model = fit(x, y, loss="huber", **params)
    np.testing.assert_allclose(estimate(model), truth, atol=1e-6)
    assert model.scale < 1e-6 and model.summary.converged and np.isfinite(model.summary.samplingStandardErrors).all()


def test_a_scale_of_zero_is_reached_whatever_the_rounding():
    x, _ = with_outliers("heavy tails", 5000, 3)
    models = [fit(x, x @ [1, -2, 3] + 7, loss="huber", pilotSize=500, sketchSize=1000, seed=seed) for seed in range(12)]
    assert all(model.summary.converged for model in models)


def test_standard_errors_are_the_spread_between_tables():
    fits = [fit(*with_outliers("heavy tails", 400, 2, seed), loss="huber") for seed in range(100)]
    errors = np.mean([model.summary.coefficientStandardErrors[:2] for model in fits], axis=0)
    assert np.std([beta(model) for model in fits], axis=0) == pytest.approx(errors, rel=3 / np.sqrt(2 * 100))


@pytest.mark.parametrize(
    "params",
    [{"method": "uniform"}, {"correction": False}, {"replacement": True}, {"exactL1": False, "elasticNetParam": 0.5}],
    ids=str,
)
def test_the_other_ways_to_sample_refine_to_the_exact_fit(params):
    x, y = with_outliers("gross outliers", 8000, 3)
    model = fit(x, y, loss="huber", regParam=0.01, pilotSize=1000, sketchSize=1000, refinePasses=6, **params)
    full = fit(x, y, regParam=0.01, **{**params, **EXACT})
    errors = np.append(model.summary.samplingStandardErrors, model.summary.interceptSamplingStandardError)
    assert (np.abs(estimate(model) - estimate(full)) < 4 * errors + 1e-6).all() and errors.max() < 1e-3
    assert model.summary.objective == pytest.approx(full.summary.objective, rel=1e-9)


def test_an_intercept_only_fit_is_a_robust_mean(spark):
    rows = [(Vectors.dense([]), y) for y in (1.0, 2.0, 3.0, 4.0, 5.0, 1000.0, -900.0)]
    model = LinearRegression(loss="huber").fit(spark.createDataFrame(rows, ["features", "label"]))
    assert model.intercept == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
def test_intervals_cover_after_refinement():
    x, y = with_outliers("heavy tails", 20_000, 20)
    full, covered = beta(fit(x, y, tol=1e-9, **EXACT)), []
    for seed in range(30):
        model = fit(x, y, loss="huber", pilotSize=2000, sketchSize=2000, refinePasses=1 + seed % 2, seed=seed)
        covered += [*(np.abs(beta(model) - full) <= 1.96 * np.array(model.summary.samplingStandardErrors))]
    assert 0.92 <= np.mean(covered) <= 0.98
