"""A pure lasso on every level of a column has many optima. Every route must pick the same one."""

import numpy as np
import pandas as pd
import pytest

from spark_enet import LinearRegression, Sketch
from tests.support import assert_close, beta, estimate, fit, objective, reference

ROWS = 8000


def table(levels):
    rng = np.random.default_rng(levels)
    x = np.column_stack([rng.standard_normal(ROWS), rng.integers(levels, size=ROWS)])
    return x, x[:, 0] - 0.5 * x[:, 1] + rng.standard_normal(ROWS)


def lasso(x, y, partitions=1, **params):
    source = {"names": ["x", "c"], "partitions": partitions}
    return fit(x, y, source=source, categoricalCols=["c"], regParam=0.01, elasticNetParam=1.0, **params)


@pytest.mark.parametrize(("levels", "standardization"), [(2, True), (2, False), (4, False), (30, False)])
@pytest.mark.parametrize("loss", ["squaredError", "huber"])
def test_the_lower_median_is_the_baseline(levels, standardization, loss):
    """The effects fall with the level's number."""
    x, y = table(levels)
    routes = [{"method": "exact"}, {"method": "exact", "partitions": 7}, {"pilotSize": 2000, "sketchSize": 4000}]
    for route in routes:
        model = lasso(x, y, loss=loss, standardization=standardization, **route)
        assert beta(model)[model.featureNames.index(f"c={levels // 2}")] == 0
        assert levels > 4 or np.count_nonzero(beta(model)) == levels


def test_it_is_still_an_optimum():
    x, y = table(2)
    one_hot = np.column_stack([x[:, 0], x[:, 1] == 0, x[:, 1] == 1])
    found, best = estimate(lasso(x, y, method="exact")), reference(one_hot, y, 0.01, 1.0)
    assert objective(one_hot, y, found, 0.01, 1.0) == pytest.approx(objective(one_hot, y, best, 0.01, 1.0), rel=1e-12)


def test_a_saved_sketch_refits_alike(tmp_path):
    model = lasso(*table(2), pilotSize=1000, sketchSize=2000)
    model.summary.sketch.save(tmp_path / "sketch.npz")
    assert_close(Sketch.load(tmp_path / "sketch.npz").refit().coefficients, beta(model), 1e-9)


def test_claim_rates(spark, data_file):
    policies = pd.read_parquet(data_file("freMTPL2freq.parquet"))[["ClaimNb", "Exposure", "BonusMalus", "VehGas"]]
    frame = spark.createDataFrame(policies[::10].astype({"VehGas": str}))
    frame = frame.selectExpr("*", "ClaimNb / Exposure AS label")
    columns = {"featuresCols": ["BonusMalus", "VehGas"], "categoricalCols": ["VehGas"], "weightCol": "Exposure"}
    estimator = LinearRegression(**columns, regParam=2e-4, elasticNetParam=1.0)
    one, other = estimator.fit(frame), estimator.fit(frame.repartition(3))
    assert np.count_nonzero(beta(one)) == np.count_nonzero(beta(other)) == 2
    assert_close(beta(other), beta(one), 1e-8)
