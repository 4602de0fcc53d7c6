"""What a default fit makes Spark compute."""

import io
import re
import sys
import time

import numpy as np
import pytest
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F

from spark_enet import ParquetSource, SubsampledElasticNet
from spark_enet.runtime import progress
from spark_enet.sources.spark import partitions
from tests.support import beta, columns, excess, names, regression, write_parquet

ROWS = 48_000
SMALL = {"pilotSize": 600, "sketchSize": 600, "regParam": 0.01, "elasticNetParam": 0.5}
X, Y = regression(ROWS, 4, noise=4.0)
BY_MONTH = 5 * np.random.default_rng(1).standard_normal((12, 4))  # each file has effects of its own
CLOSE = 10 * (4 / 600) ** 2  # ten times the expected excess


def fitted(data, **params):
    return SubsampledElasticNet(featuresCols=names(X), **SMALL, **params).fit(data)


def counting(spark, frame):
    """The same rows, and how many of them Spark has computed."""
    computed = spark.sparkContext.accumulator(0)

    def count(batches):
        for batch in batches:
            computed.add(batch.num_rows)
            yield batch

    return frame.mapInArrow(count, frame.schema), computed


def noisy(spark, partitions):
    rows = spark.range(0, ROWS, 1, partitions).select("id", *(F.randn(j).alias(f"x{j}") for j in range(4)))
    return rows.withColumn("label", F.col("x0") - 2 * F.col("x1") + F.randn(9))


def test_a_filtered_frame_is_computed_once_and_a_twenty_fourth(spark):
    frame, computed = counting(spark, noisy(spark, 48))
    model = fitted(frame.where("id % 10 > 0"))
    assert computed.value == ROWS * 50 // 48
    assert model.summary.numPasses == pytest.approx(50 / 48) and "count" not in model.summary.stageSeconds
    assert (model.summary.numInstances, model.summary.pilotSize) == (0.9 * ROWS, 600)
    np.testing.assert_allclose(beta(model), [1, -2, 0, 0], atol=0.04)


def test_what_feeds_a_shuffle_is_computed_once(spark):
    frame, computed = counting(spark, noisy(spark, 2))
    model = fitted(frame.repartition(8, "id"))
    assert computed.value == model.summary.numInstances == ROWS


@pytest.mark.parametrize(
    ("kind", "order"),
    [("filtered frame", "by month"), ("assembled", "shuffled"), ("files", "by month"), ("filtered files", "shuffled")],
)
def test_files_are_skipped_and_a_sorted_table_is_scanned_again(session, tmp_path, kind, order):
    x, y = (
        (X, Y)
        if order == "shuffled"
        else (X, Y + np.sum(X / X.std(axis=0) * BY_MONTH[np.arange(ROWS) // 4000], axis=1))
    )
    keep = np.arange(ROWS) % 5 > 0 if "filtered" in kind else np.ones(ROWS, bool)
    path = write_parquet(tmp_path / "a table", columns(x, y, keep=keep), [4000] * 12)
    session.conf.set("spark.sql.files.maxPartitionBytes", 1 << 20)  # a partition a file
    try:
        if kind == "assembled":
            model = SubsampledElasticNet(**SMALL).fit(assembled(session.read.parquet(path)))
        elif kind == "filtered frame":
            model = fitted(session.read.parquet(path).where("keep"), directRead=False)
        else:
            model = fitted(ParquetSource(session, path, filter=[("keep", "=", True)] if "filtered" in kind else None))
    finally:
        session.conf.unset("spark.sql.files.maxPartitionBytes")
    assert model.summary.numPasses == pytest.approx((1 if order == "shuffled" else 2) + 2 / 12)
    assert model.summary.numInstances == keep.sum() and excess(x[keep], y[keep], model) < CLOSE


def assembled(frame):
    return VectorAssembler(inputCols=names(X), outputCol="features").transform(frame)


def test_where_no_partition_can_be_skipped_the_pilot_counts_as_a_pass(session, monkeypatch):
    monkeypatch.setattr(partitions, "pinned", lambda frame: None)  # as on Connect
    frame = noisy(session, 8).randomSplit([0.8, 0.2], seed=1)[0]
    model, rows = fitted(frame), frame.toPandas()
    assert model.summary.numPasses == 2 and "count" not in model.summary.stageSeconds
    assert excess(rows[names(X)].to_numpy(), rows["label"].to_numpy(), model) < CLOSE


def test_the_driver_and_the_tasks_draw_one_pilot(spark, tmp_path, monkeypatch):
    source = ParquetSource(spark, write_parquet(tmp_path / "table", columns(X, Y), row_group_size=1000))
    here = fitted(source)
    monkeypatch.setattr("spark_enet.sources.parquet.scan.DRIVER_BYTES", 0)
    there = fitted(source)
    np.testing.assert_allclose(beta(here), beta(there), rtol=1e-9)
    assert there.summary.driverBytes > here.summary.driverBytes


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_drawn_on_a_terminal_only(session, monkeypatch, terminal):
    def slow(batches):
        time.sleep(0.4)
        yield from batches

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    frame = noisy(session, 20 if terminal else 2)
    fitted(frame.mapInArrow(slow, frame.schema), method="exact")
    drawn = stream.getvalue()
    if terminal:
        assert re.search(r"exact scan: \d+ of 20 tasks, about \d+ s left", drawn) and drawn.endswith(progress.CLEAR)
    else:
        assert "\r" not in drawn and "tasks" not in drawn


def test_the_time_left_follows_the_pace_so_far():
    assert progress.describe("scan", 0, 48, 5, 0) == "scan: 0 of 48 tasks"
    assert progress.describe("scan", 12, 48, 11, 10) == "scan: 12 of 48 tasks, about 29 s left"
    assert progress.describe("scan", 100, 2000, 60, 60) == "scan: 100 of 2,000 tasks, about 19 min left"
