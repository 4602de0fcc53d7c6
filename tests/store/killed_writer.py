"""Overwrites a table with the tests' own Spark, and is killed just before its STEP-th change to the store.

python killed_writer.py OUTPUT STEP SETTINGS_AS_JSON
"""

import itertools
import json
import os
import signal
import sys

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from spark_enet.store import writing
from spark_enet.store.arrow import ArrowStore
from spark_enet.store.paths import Place
from tests.store.test_overwriting import NEW, rows

output, step, settings = sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])
steps = itertools.count()


def dying(change):
    def run(*arguments, **options):
        if next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)
        return change(*arguments, **options)

    return run


if "SPARK_REMOTE" in os.environ:
    spark = SparkSession.builder.getOrCreate()
    writer = type(spark.range(1).write)
    writer.save = dying(writer.save)
else:
    SparkContext._ensure_initialized()
    running = SparkContext._jvm.JavaSparkContext(SparkContext._jvm.org.apache.spark.SparkContext.getOrCreate())
    spark = SparkSession(SparkContext(conf=SparkConf(_jconf=running.getConf()), jsc=running)).newSession()
for key, value in settings.items():
    spark.conf.set(key, value)

place = Place.of(spark, output)
if "SPARK_REMOTE" not in os.environ:
    store = type(place.through_spark().store) if place.through_spark() else ArrowStore
    for name in ("write", "move", "delete"):
        setattr(store, name, dying(getattr(store, name)))
writing.write_table(rows(spark, NEW), place, overwrite=True)
os._exit(0)  # an ordinary exit would stop the tests' Spark
