"""No key is in any file that Spark or the package writes, even where the driver is killed and nothing is tidied."""

import base64
import signal
import sys

import pyspark
import pytest

from jobs.bench.store import SECRET_KEY
from tests.processes import ROOT, python, run
from tests.stores import stored_table
from tests.support import columns, regression

# It reads a frame, stores sums, has its tasks turned away, and dies in a fit whose tasks have just ended.
KILLED_DRIVER = """
import logging, os, sys
import psutil, pyspark
from pyspark.sql import SparkSession
from jobs.bench.store import Store
from spark_enet import LinearRegression, ParquetSource, SparkEnetError, read_table

def die(*_):
    for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
        process.kill()

mode, store = sys.argv[1], Store(int(sys.argv[2]), int(sys.argv[3]), "moto")
builder = SparkSession.builder.config(map=dict(each.split("=") for each in sys.argv[4:]))
spark = (builder.master("local[2]") if mode == "classic" else builder.remote("local[2]")).getOrCreate()
logging.basicConfig(filename="python.log", level=logging.DEBUG)
estimator = LinearRegression(featuresCols=["x0", "x1"])

frame = read_table(spark, store.uri_with_keys("table"))
assert frame.repartition(2).count() == 3000
estimator.copy().setStatisticsPath(os.path.abspath("sums")).fit(ParquetSource(spark, store.uri_with_keys("table")))
store.obey([("^GET /bucket/table/", 403, "AccessDenied", 10**6)])
try:
    frame.collect()
except Exception as error:
    print("failed:", error)
store.obey([])

pyspark.Broadcast.destroy = die
estimator.fit(ParquetSource(spark, "bucket/table", filesystem=store.filesystem))
die()
"""
LOG_EVERYTHING = """
rootLogger.level = debug
rootLogger.appenderRef.file.ref = file
appender.file.type = File
appender.file.name = file
appender.file.fileName = spark.log
"""

pytestmark = pytest.mark.spark


def settings_for(folder):
    """Spark writes everything under the folder, and compresses none of it."""
    for name in ("local", "events", "tmp"):
        (folder / name).mkdir()
    settings = {"local.dir": folder / "local", "eventLog.dir": folder / "events", "eventLog.enabled": "true"}
    settings |= {f"{name}.compress": "false" for name in ("eventLog", "broadcast", "shuffle")}
    settings |= {"ui.enabled": "false", "connect.grpc.binding.address": "127.0.0.1"}
    return [f"spark.{key}={value}" for key, value in settings.items()]


def files_with(text, folder):
    """As it is, or in base64, where its spelling depends on its offset modulo 3."""
    plain = text.encode()
    forms = [plain, *(base64.b64encode(plain[start:])[:-4] for start in range(3))]
    contents = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    return [file for file, content in contents.items() if any(form in content for form in forms)]


@pytest.mark.parametrize("mode", ["classic", "connect"])
def test_a_killed_driver_leaves_no_key(s3, tmp_path, tmp_path_factory, mode):
    if mode == "connect" and pyspark.__version__.startswith("3."):
        pytest.skip("this PySpark ships no Connect server")
    stored_table(s3, tmp_path_factory.mktemp("table"), columns(*regression(3000, 2)), [1000] * 3)
    (tmp_path / "log4j2.properties").write_text(LOG_EVERYTHING)
    # At this threshold PySpark would broadcast a function that held the package's code.
    settings = [*settings_for(tmp_path), "spark.broadcast.UDFCompressionThreshold=64k"]
    places = {"TMPDIR": str(tmp_path / "tmp"), "SPARK_CONF_DIR": str(tmp_path), "SPARK_CONNECT_LOG_LEVEL": "debug"}
    done = python(KILLED_DRIVER, tmp_path, mode, s3.port, s3.own_port, *settings, check=False, **places)
    assert done.returncode == -signal.SIGKILL and "ACCESS_DENIED" in done.stdout, done.stderr[-3000:]
    assert files_with("spark_enet: ", tmp_path / "events") and files_with("ACCESS_DENIED", tmp_path / "events")
    assert (tmp_path / "spark.log") in files_with("ACCESS_DENIED", tmp_path)
    assert mode == "connect" or files_with("bucket/table", tmp_path / "local"), "the task's broadcast is still there"
    (tmp_path / "printed").write_text(done.stdout + done.stderr)
    assert files_with(SECRET_KEY, tmp_path) == []


def test_the_event_log_of_the_command_line_has_no_key_of_its_settings(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,5\n2,7\n4,11\n")
    names = ("fs.s3a.secret.key", "fs.azure.account.key.shop.dfs.core.windows.net", "fs.s3a.encryption.key")
    settings = [*settings_for(tmp_path), *(f"spark.hadoop.{name}=dummy-value" for name in names)]
    flags = ["--label", "y", "--output", "model", "--run-record", "run.json", "--verbose"]
    flags += [f"--conf={setting}" for setting in settings]
    done = run([sys.executable, "-m", "spark_enet", "fit", "t.csv", *flags], tmp_path, PYTHONPATH=str(ROOT))
    assert files_with("fs.azure.account.key", tmp_path / "events")
    assert files_with("dummy-value", tmp_path) == [] and "dummy-value" not in done.stdout + done.stderr
