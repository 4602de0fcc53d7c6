"""What needs a Spark session of its own, or thousands of tasks."""

import json
import re

import numpy as np
import pyspark
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler

from spark_enet import SubsampledElasticNet
from tests.processes import python
from tests.support import excess, frame, names, regression


def test_a_pipeline_model_loads_in_a_fresh_process(spark, tmp_path):
    x, y = regression()
    stages = [VectorAssembler(inputCols=names(x), outputCol="features"), SubsampledElasticNet(regParam=0.1)]
    model = Pipeline(stages=stages).fit(frame(spark, tmp_path, x, y))
    model.save(str(tmp_path / "pipeline"))
    code = """
from pyspark.ml import PipelineModel
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
print(PipelineModel.load("pipeline").transform(spark.read.parquet("table")).agg({"prediction": "max"}).first()[0])
"""
    assert json.loads(python(code, tmp_path).stdout) == pytest.approx(max(map(model.stages[-1].predict, x)), rel=1e-12)


def test_a_local_connect_server_logs_nothing_while_a_model_is_saved(tmp_path):
    if pyspark.__version__.startswith("3."):
        pytest.skip("this PySpark ships no Connect server")
    code = """
import sys
from pyspark.sql import SparkSession
from spark_enet import ArraySource, LinearRegression, LinearRegressionModel

builder = SparkSession.builder.config("spark.connect.grpc.binding.address", "127.0.0.1")
spark = builder.config("spark.ui.enabled", "false").remote("local[1]").getOrCreate()
for _ in range(2):
    LinearRegression().fit(ArraySource([[1], [2]], [1, 3])).write().overwrite().save(sys.argv[1])
assert round(LinearRegressionModel.load(sys.argv[1]).intercept) == -1
try:
    spark.read.text("/the/users/own/mistake").schema
except Exception:
    pass
"""
    missing = re.findall(r"Path does not exist: (\S+)\.", (logged := python(code, tmp_path, tmp_path / "m").stderr))
    assert set(missing) == {"file:/the/users/own/mistake"} and str(tmp_path / "m") not in logged


def test_two_thousand_partitions(spark):
    """Six rows each, sorted by a feature and nearly by the label."""
    table = spark.range(0, 12_000, 1, 2000).selectExpr(
        "id AS x0", "sin(id) AS x1", "id / 300 + sin(id) + cos(id * id) AS label"
    )
    row = np.arange(12_000.0)
    x, y = np.column_stack([row, np.sin(row)]), row / 300 + np.sin(row) + np.cos(row * row)
    model = SubsampledElasticNet(
        featuresCols=names(x), regParam=0.05, elasticNetParam=0.5, pilotSize=500, sketchSize=1000
    ).fit(table)
    assert excess(x, y, model) < 10 * 2**2 / (500 * 1000) and model.summary.numCandidates < 2000
