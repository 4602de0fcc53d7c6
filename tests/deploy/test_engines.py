"""Sessions that Spark's extensions or settings have changed. We fit the rows that Spark's own estimator does."""

import json
import sys

import numpy as np
import pytest

from tests.processes import ROOT, python, run
from tests.support import write_parquet

REPACKED = "draws random rows, and as Spark would run it, its plan has a Coalesce"
UNKNOWN = "draws random rows, and as Spark would run it, an extension may change its adaptive plan"
# The kind of extension, whether every plan is adaptive, and the plan: then why Spark reads it, or None if we do.
CASES = {
    ("columnar", False, "whole"): None,
    ("columnar", False, "split"): REPACKED,
    ("columnar", False, "sample"): REPACKED,
    ("columnar", False, "rand"): REPACKED,
    ("columnar", False, "cache, then split"): "Coalesce",
    ("columnar", False, "split, then cache"): "Coalesce",
    ("columnar", False, "folds"): None,
    ("columnar", True, "whole"): None,
    ("columnar", True, "split"): UNKNOWN,
    ("adaptive", True, "split"): UNKNOWN,
    ("idle", False, "split"): None,
    ("analysis", False, "split"): None,
    ("analysis", False, "cache, then split"): None,
    ("analysis", True, "split"): None,
}


def write_table(folder):
    x, noise = np.random.default_rng(0).standard_normal((2, 2000))
    table = {"x": x + 1, "label": x + noise}
    return write_parquet(folder / "table", table, [500] * 4, compression="none", use_dictionary=False)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engine")
    command = [sys.executable, "-m", "tests.deploy.engine", write_table(folder), json.dumps(list(CASES))]
    printed = run(command, folder, PYTHONPATH=str(ROOT)).stdout
    return dict(zip(CASES, json.loads(printed.splitlines()[-1]), strict=True))


@pytest.mark.spark
@pytest.mark.parametrize("case", CASES, ids=str)
def test_an_extension_changes_no_answer(outcomes, case):
    found, cause = outcomes[case], CASES[case]
    assert found["ours"] == pytest.approx(found["sparks"], abs=1e-9)
    assert found.get("reason") is None if cause is None else cause in found["reason"]


@pytest.mark.spark
def test_a_cache_outlives_its_files_when_spark_has_forgotten_filling_it(tmp_path):
    write_table(tmp_path)
    code = """
import pathlib
from pyspark.sql import SparkSession
from spark_enet import LinearRegression
from tests.sources.test_stale_views import rewrite_unseen

builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
spark = builder.config("spark.ui.retainedStages", 5).getOrCreate()
table = spark.read.parquet("table").cache()
before = LinearRegression(featuresCols=["x"], directRead=False).fit(table)
rewrite_unseen(pathlib.Path("table/part-00000.parquet"))
for _ in range(10):
    table.count()
print(LinearRegression(featuresCols=["x"]).fit(table).intercept - before.intercept)
"""
    assert abs(float(python(code, tmp_path).stdout)) < 1e-12
