"""Each limit in docs/limits.md, reached in a process whose memory is capped."""

import json
import sys

import numpy as np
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


@pytest.mark.spark
def test_the_most_levels(tmp_path):
    level = np.arange(60_000) % 1000
    write_parquet(tmp_path / "table", {"shop": [f"s{i:03d}" for i in level], "y": level / 100})
    code = """
from spark_enet.cli.main import main
main("fit table --label y --reg-param 1e-6 --output model --driver-memory 1g --json".split())
"""
    effects = capped(3, code, tmp_path)["coefficients"]
    assert len(effects) == 1000 and effects["shop=s999"] - effects["shop=s000"] == pytest.approx(9.99, abs=1e-3)


def test_twice_as_wide_as_sparks_one_scan_solver(spark):
    rng = np.random.default_rng(0)
    rows = [
        (Vectors.sparse(8192, {i % 8191: 1.0, 8191: x}), 2 * x)
        for i, x in enumerate(rng.standard_normal(9000).tolist())
    ]
    model = SubsampledElasticNet(regParam=1e-3).fit(spark.createDataFrame(rows, ["features", "label"]))
    assert model.numFeatures == 8192 and model.coefficients[8191] == pytest.approx(2, abs=0.02)
