"""Proof that this Spark sorts and samples as our tasks do. A wrong split would train on test rows, and not show."""

import math
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.session import named_stage
from spark_enet.sources.query import xorshift
from spark_enet.sources.query.ordering import Key, sorted_rows

ROWS, SPLIT_SEED, RAND_SEED = 105, 7, -11  # rows in each of two partitions
_TEXTS = {"'b'": "b", "NULL": None, "''": "", "'\u00e9'": "\u00e9", "'B'": "B"}
_NUMBERS = {"0D": 0.0, "double('NaN')": math.nan, "NULL": None, "double('-0.0')": -0.0, "-1D": -1.0, "1D": 1.0}
_outcomes: WeakKeyDictionary[SparkSession, bool] = WeakKeyDictionary()


def require_same_random_rows(spark: SparkSession) -> None:
    """It takes one tiny job a session."""
    if spark not in _outcomes:
        _outcomes[spark] = _by_spark(spark) == [row for partition in range(2) for row in _by_us(partition)]
    if not _outcomes[spark]:
        raise Unreadable("this Spark draws other random rows than the direct reader would")


def _by_spark(spark: SparkSession) -> list[tuple[int, float]]:
    keys = [f"array({', '.join(values)})[int(id % {len(values)})]" for values in (_TEXTS, _NUMBERS)]
    table = spark.range(0, 2 * ROWS, 1, 2).selectExpr(f"{keys[0]} AS text", f"{keys[1]} AS number", "id")
    with named_stage(spark, "check the split"):
        rows = table.randomSplit([0.25, 0.75], SPLIT_SEED)[1].selectExpr("id", f"rand({RAND_SEED})").collect()
    return [tuple(row) for row in rows]


def _by_us(partition: int) -> list[tuple[int, float]]:
    ids = np.arange(2 * ROWS)
    columns = [pa.array(list(values.values())).take(ids % len(values)) for values in (_TEXTS, _NUMBERS)]
    order = sorted_rows(ids[partition * ROWS :][:ROWS], (Key(column.take) for column in columns))
    kept = order[xorshift.uniform(SPLIT_SEED + partition, ROWS) >= 0.25]
    return list(zip(kept.tolist(), xorshift.uniform(RAND_SEED + partition, len(kept)).tolist(), strict=True))
