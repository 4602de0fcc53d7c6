"""Executors run the driver's code, whatever they have, and stored sums serve only the code that wrote them."""

import json

import pytest

from tests.copies import append, copy_of_package, with_windows_line_ends, zipped
from tests.incremental.days import write_days
from tests.processes import python

# One session, whose one Python worker is reused. The driver changes its copy as a notebook does after %pip install.
ONE_SESSION = """
import json, os, pathlib, sys
from pyspark.sql import SparkSession

spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
spark.sparkContext.addPyFile(os.path.abspath("executors.zip"))

def install(path):
    for name in [name for name in sys.modules if name.partition(".")[0] == "spark_enet"]:
        del sys.modules[name]
    sys.path.insert(0, os.path.abspath(path))
    return __import__("spark_enet")

def mark(package):
    return package.simulated_frame(spark, 1, 4, partitions=1).collect()[0].y

def users_own(batches):
    import pyarrow, spark_enet.datasets, spark_enet.files
    list(batches)
    seen = [spark_enet.datasets.MARK, os.getpid(), id(spark_enet.datasets)]
    yield pyarrow.record_batch([seen], names=["seen"])

def seen_by_user():
    return [row.seen for row in spark.range(0, 1, 1, 1).mapInArrow(users_own, "seen long").collect()]

def files_read(package):
    estimator = package.LinearRegression(featuresCols=["x", "u"], statisticsPath=os.path.abspath("sums"))
    return estimator.fit(package.ParquetSource(spark, os.path.abspath("table"))).summary.numFilesRead

found = {"marks": [mark(install("first"))], "user": [seen_by_user()]}
found["marks"] += [mark(install(path)) for path in ("second.zip", "first")]
package = install("upgraded")
pathlib.Path("upgraded/spark_enet/datasets.py").write_text("raise ImportError('the new code ran')")
found["marks"].append(mark(package))
found["user"].append(seen_by_user())
found["read"] = [files_read(install(path)) for path in ("first", "first-again.zip", "other-ml")]
print(json.dumps(found))
"""

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("copies")
    marks = {"executors": 9, "first": 1, "first-again": 1, "other-ml": 1, "second": 2, "upgraded": 3}
    copies = {name: copy_of_package(folder / name, mark) for name, mark in marks.items()}
    append(copies["other-ml"] / "spark_enet/ml/params.py", "changed = True\n")
    for name in ("executors", "first-again", "second"):
        zipped(with_windows_line_ends(copies[name]))
    write_days(folder / "table", range(3), 2000)
    return json.loads(python(ONE_SESSION, folder).stdout)


def test_a_reused_worker_runs_each_drivers_code(found):
    assert found["marks"] == [1, 2, 1, 3]


def test_a_users_function_in_that_worker_keeps_the_executors_own_copy(found):
    before, after = found["user"]
    assert before == after and before[0] == 9


def test_stored_sums_follow_the_code(found):
    assert found["read"] == [3, 0, 3]


def test_each_client_of_a_connect_server_runs_its_own_code(connect_url, tmp_path):
    code = """
import sys, pyspark.sql, spark_enet
spark = pyspark.sql.SparkSession.builder.remote(sys.argv[1]).getOrCreate()
print(spark_enet.simulated_frame(spark, 1, 4).collect()[0].y)
"""
    for mark in (1, 2):
        copy = copy_of_package(tmp_path / f"copy{mark}", mark)
        assert float(python(code, tmp_path, connect_url, PYTHONPATH=str(copy)).stdout) == mark
