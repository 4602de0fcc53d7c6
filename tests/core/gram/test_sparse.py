"""Sparse rows, from a thousand features to more than a dense matrix could hold."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from spark_enet import InputError, Sketch, SparkEnetError, SubsampledElasticNetCV, limits
from spark_enet.core.gram import forms
from spark_enet.core.solvers import solve
from tests.support import assert_close, beta, estimate, fit, kkt_violation, one_hot, reference, zipf_table


@pytest.fixture
def never_dense(monkeypatch):
    """Small tables take the route of wide ones, with no factorization to fall back on."""
    monkeypatch.setattr(forms, "DENSE_FEATURES", 0)
    monkeypatch.setattr(solve, "DENSE_FEATURES", 0)


@settings(max_examples=15)
@given(seed=st.integers(0, 999), reg=st.sampled_from([1e-4, 0.01, 0.3]), mix=st.sampled_from([0, 0.5, 1]))
def test_the_sparse_solver_meets_the_optimality_conditions(never_dense, seed, reg, mix):
    x, y = zipf_table(2000, [300, 40], seed)
    x = one_hot(np.column_stack([x, x[:, 2] // 10]))  # nested, as postcodes are in regions
    model = fit(x, y, method="exact", regParam=reg, elasticNetParam=mix, source={"partitions": [700, 1300]})
    assert model.summary.converged and kkt_violation(x, y, estimate(model), reg, mix) < 1e-7


@pytest.mark.parametrize(
    "params",
    [
        {"regParam": 0.02, "elasticNetParam": 0.5},
        {"regParam": 0.002, "elasticNetParam": 0.5, "standardization": False},
        {"regParam": 0.02, "elasticNetParam": 0.5, "exactL1": False},
        {"regParam": 0.02, "fitIntercept": False},
        {"regParam": 0.02},
        {},
    ],
    ids=str,
)
def test_the_sparse_solver_gives_the_dense_ones_fit_and_errors(monkeypatch, params):
    x, y = zipf_table(5000, [200, 30])
    x, w = one_hot(x - [0, 1e6 - 5, 0, 0], drop=True), np.random.default_rng(1).lognormal(size=5000)
    dense = fit(x.toarray(), y, w, method="exact", **params)
    for module in (forms, solve):
        monkeypatch.setattr(module, "DENSE_FEATURES", 0)
    model = fit(x, y, w, method="exact", **params)
    assert_close(estimate(model), estimate(dense), 1e-6)
    assert ((beta(model) == 0) == (beta(dense) == 0)).all() and model.summary.warnings == []
    if "elasticNetParam" not in params:
        np.testing.assert_allclose(
            model.summary.coefficientStandardErrors, dense.summary.coefficientStandardErrors, 1e-6
        )


def test_coefficients_that_are_not_unique_are_told(never_dense):
    x, y = zipf_table(5000, [200, 30])
    params = {"method": "exact", "categoricalCols": ["x2", "x3"]}
    every_level = fit(x, y, **params)
    assert every_level.summary.warnings == []
    assert np.isnan(every_level.summary.coefficientStandardErrors).tolist() == [False] * 2 + [True] * (
        every_level.numFeatures - 1
    )
    x[0, 2:] = 1000  # two levels that occur only together
    model = fit(x, y, referenceLevels="most frequent", **params)
    assert "=1000'" in model.summary.warnings[0] and np.isnan(model.summary.coefficientStandardErrors).sum() == 2


def test_fifty_thousand_features_take_no_dense_matrix():
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [rng.standard_normal((150_000, 2)), np.arange(150_000) % 50_000, rng.integers(20, size=150_000)]
    )
    y, x = x[:, 0] + np.sin(x[:, 2]) + rng.standard_normal(150_000), one_hot(x)
    tracemalloc.start()
    model = fit(x, y, regParam=0.001, elasticNetParam=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.summary.exact and "sparse rows can do without" in model.summary.notes[0] and peak < 150e6
    assert kkt_violation(x, y, estimate(model), 0.001, 0.5) < 1e-7 and np.sum(beta(model) == 0) > 1000


def test_tuning_gives_the_dense_curve(monkeypatch):
    x, y = zipf_table(4000, [200, 30])
    params = {
        "kind": SubsampledElasticNetCV,
        "method": "exact",
        "regParams": [0.003, 0.03, 0.3],
        "elasticNetParam": 0.5,
    }
    source = {"folds": np.arange(4000) % 5}
    dense = fit(one_hot(x).toarray(), y, source=source, **params).summary.tuning
    for module in (forms, solve):
        monkeypatch.setattr(module, "DENSE_FEATURES", 0)
    for model in (
        fit(one_hot(x), y, source=source, **params),
        fit(x, y, source=source, categoricalCols=["x2", "x3"], **params),
    ):
        np.testing.assert_allclose(model.summary.tuning.fold_errors, dense.fold_errors, 1e-6)


def test_a_wide_tuned_model_keeps_the_path_of_its_largest_effects():
    level = np.arange(36_000) % 12_000
    y = 50.0 * (level == 7) + np.random.default_rng(0).standard_normal(36_000)
    model = fit(
        level[:, None],
        y,
        kind=SubsampledElasticNetCV,
        categoricalCols=["x0"],
        regParams=[0.01, 1],
        elasticNetParam=1,
        numFolds=2,
    )
    tuning = model.summary.tuning
    assert len(tuning.features) == 1000 and model.featureNames.index("x0=7") in tuning.features
    assert tuning.coefficients[tuning.chosen] == beta(model)[tuning.features].tolist()
    with pytest.raises(SparkEnetError, match="L1"):
        _ = model.summary.coefficientStandardErrors


def test_a_sparse_sketch_is_saved_sparse_and_refits(tmp_path):
    x, y = zipf_table(30_000, [300])
    x = one_hot(x)
    model = fit(x, y, regParam=0.01, elasticNetParam=0.5, pilotSize=6000, sketchSize=6000)
    model.summary.sketch.save(tmp_path / "sketch.npz")
    assert (tmp_path / "sketch.npz").stat().st_size < 6000 * 100
    loaded = Sketch.load(tmp_path / "sketch.npz")
    assert_close(loaded.refit().coefficients, beta(model), 1e-6)
    assert loaded.to_pandas().iloc[:, 2:-3].sum(axis=1).tolist() == [1] * 6000
    best = reference(x.toarray(), y, 0.01, 0.5)[:-1]
    assert np.mean(np.abs(beta(model) - best) <= 2 * np.array(model.summary.samplingStandardErrors) + 1e-9) > 0.88


def test_tables_beyond_the_budget_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_NONZEROS", 200_000)
    rng = np.random.default_rng(0)
    hashed = sparse.csr_matrix(
        (np.ones(30_000), rng.integers(12_000, size=30_000), np.arange(1001) * 30), (1000, 12_000)
    )
    with pytest.raises(InputError, match=r"200,000 pairs.*spark_enet.LinearRegression"):
        fit(hashed, rng.random(1000), source={"partitions": [100] * 10})
    with pytest.raises(InputError, match="200,001 features, and for sparse rows the limit is 200,000"):
        fit(sparse.eye(3, 200_001), np.ones(3))
    with pytest.raises(InputError, match="for dense rows the limit is 10,000"):
        fit(np.ones((3, 10_001)), np.ones(3))


@pytest.mark.parametrize(
    "params", [{"method": "exact"}, {"pilotSize": 3000, "sketchSize": 3000}], ids=["exact", "sampled"]
)
def test_a_column_of_one_level_gets_no_effect(params):
    x, y = zipf_table(20_000, [60, 1])
    model = fit(x, y, np.random.default_rng(0).lognormal(size=20_000), categoricalCols=["x2", "x3"], **params)
    assert beta(model)[-1] == 0 == model.summary.featureStandardDeviations[-1]
