"""Each limit in docs/limits.md, reached in a process whose memory is capped."""

import json
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.ml.linalg import Vectors

from spark_enet import SubsampledElasticNet
from tests.processes import python
from tests.support import write_parquet

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA counts all allocations only on Linux")


def capped(gigabytes, code, folder):
    prologue = f"""
import json, resource
resource.setrlimit(resource.RLIMIT_DATA, ({gigabytes} << 30, {gigabytes} << 30))
import numpy as np
from scipy import sparse
from spark_enet import *
rng = np.random.default_rng(0)
"""
    return json.loads(python(prologue + code, folder, OPENBLAS_NUM_THREADS="2").stdout.splitlines()[-1])


def test_the_most_features(tmp_path):
    code = """
x, y = rng.standard_normal((100, 10_000)), rng.standard_normal(100)
model = SubsampledElasticNet(regParam=1, convention="sklearn", standardization=False).fit(ArraySource(x, y))
x -= x.mean(axis=0)
print(np.abs(model.coefficients - x.T @ np.linalg.solve(x @ x.T + 100 * np.eye(100), y)).max())
"""
    assert capped(5, code, tmp_path) < 1e-12


def test_the_largest_sketch(tmp_path):
    code = """
rows = (2048 << 20) // (8 * 256)
x = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(rows + 50_000), 255)  # a table that takes no memory
model = SubsampledElasticNet(sketchSize=rows).fit(ArraySource(x, 2 * x[:, 7] + rng.standard_normal(len(x))))
print([model.summary.sketchSize - rows, float(model.coefficients[7])])
"""
    assert capped(6, code, tmp_path) == pytest.approx([0, 2], abs=0.01)


CLASSES, AMOUNTS = "rng.binomial(1, means / (1 + means))", "rng.gamma(2, means)"
SORTED = "np.sort(rng.gamma(2, means))"  # the first pilot is poor, and a second sketch is drawn


@pytest.mark.parametrize(
    ("estimator", "labels"),
    [
        ("LogisticRegression()", CLASSES),
        ("GeneralizedLinearRegression(family='poisson')", AMOUNTS),
        ("LinearRegression(loss='huber')", SORTED),
        ("SubsampledElasticNet()", SORTED),
        ("SubsampledElasticNet(family='gamma')", AMOUNTS),
        ("SubsampledElasticNetCV(family='binomial', pathLength=2, numFolds=3)", CLASSES),
    ],
)
def test_the_driver_holds_at_most_four_samples(tmp_path, estimator, labels):
    code = f"""
import tracemalloc
x = rng.standard_normal((120_000, 150))
means = np.exp(x[:, 0] / 2)
estimator, source = {estimator}, ArraySource(x, {labels}, partitions=40)
tracemalloc.start()
summary = estimator.fit(source).summary
str(summary)  # the error bars are found only now
print([tracemalloc.get_traced_memory()[1], summary.sketchSize])
"""
    peak, rows = capped(2, code, tmp_path)
    assert rows == 20_000 and peak < 8 * (4 * rows * 151 + 6 * 150**2)


def test_the_most_sparse_features(tmp_path):
    code = """
level = np.arange(600_000) % 200_000
x = sparse.csr_matrix((np.ones(600_000), level, np.arange(600_001)))
effects = SubsampledElasticNet(regParam=1e-9, elasticNetParam=0.5).fit(ArraySource(x, level / 1e5)).coefficients
print(effects[199_999] - effects[0])
"""
    assert capped(2, code, tmp_path) == pytest.approx(1.99999, abs=1e-3)


@pytest.mark.spark
def test_the_most_levels(tmp_path):
    level = np.arange(300_000) % 100_000
    write_parquet(tmp_path / "table", {"shop": [f"s{i}" for i in level], "y": level / 1e4})
    code = """
from spark_enet.cli.main import main
flags = "--label y --reference-levels shop=s0 --output model --report r.html --driver-memory 1g"
assert main(f"fit table {flags}".split()) == 0
main("predict model table --output scored --driver-memory 1g --json".split())
"""
    assert capped(3, code, tmp_path)["unseenLevels"] == {}
    scored = pq.read_table(tmp_path / "scored")
    np.testing.assert_allclose(scored["prediction"], scored["y"], atol=1e-6)
    assert (tmp_path / "r.html").stat().st_size < 1e6


def test_twice_as_wide_as_sparks_one_scan_solver(spark):
    rng = np.random.default_rng(0)
    rows = [
        (Vectors.sparse(8192, {i % 8191: 1.0, 8191: x}), 2 * x)
        for i, x in enumerate(rng.standard_normal(9000).tolist())
    ]
    model = SubsampledElasticNet(regParam=1e-3).fit(spark.createDataFrame(rows, ["features", "label"]))
    assert model.numFeatures == 8192 and model.coefficients[8191] == pytest.approx(2, abs=0.02)
