"""A row from the other side of a split is the worst fault that the direct reader can have."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression as SparkLinearRegression
from pyspark.ml.tuning import CrossValidator

from spark_enet import LinearRegression, SubsampledElasticNet
from spark_enet.errors import Unreadable
from spark_enet.pipeline.scans.collect import Collect
from spark_enet.sources import direct
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.direct import bind_directly
from spark_enet.sources.parquet import reader as parquet_reader
from spark_enet.sources.parquet import row_groups
from spark_enet.sources.query import xorshift
from spark_enet.sources.query.ordering import Key, sorted_rows
from tests.sources.query.rows import assert_same_rows, read_by_spark, read_directly, write_awkward
from tests.support import assert_close, columns, estimate, names, regression, write_parquet


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_awkward(tmp_path_factory.mktemp("awkward"))


@pytest.fixture
def small_partitions(spark):
    session = spark.newSession()
    session.conf.set("spark.sql.files.maxPartitionBytes", 9000)
    session.conf.set("spark.sql.files.openCostInBytes", 100)
    yield session
    spark.catalog.clearCache()


def half(frame):
    return frame.randomSplit([1.0, 1.0], 5)[0]


def assert_as_spark(frame, features):
    assert_same_rows(read_directly(frame, features), read_by_spark(frame, features), inexact=True)


@pytest.mark.parametrize("seed", [0, -1, 2**63 - 1, 42])
def test_the_generator_is_sparks(spark, seed):
    drawn = spark.range(0, 5000, 1, 1).selectExpr(f"rand({seed}L)").collect()
    assert xorshift.uniform(seed, 5000).tolist() == [number for (number,) in drawn]


@given(st.lists(st.tuples(*[st.sampled_from([None, -0.0, 0.0, 1.5, np.inf, np.nan])] * 3), max_size=60))
def test_lazy_sorting_is_a_stable_sort_by_every_key(rows):
    def place(value):
        return (0, 0) if value is None else (2, 0) if value != value else (1, value)

    keys = (Key(pa.array([row[at] for row in rows], pa.float64()).take) for at in range(3))
    expected = sorted(range(len(rows)), key=lambda at: [*map(place, rows[at])])
    assert sorted_rows(np.arange(len(rows)), keys).tolist() == expected


@pytest.mark.parametrize("first", "tmbkfs")
def test_each_type_sorts_as_in_spark(small_partitions, path, first):
    assert_as_spark(half(small_partitions.read.parquet(path).select(first, "u", "id")), ["u"])


def test_a_logarithm_as_the_first_key(spark, path):
    assert_as_spark(half(spark.read.parquet(path).selectExpr("log(i) AS i", "log(u) AS u", "id").fillna(0)), ["i", "u"])


def test_stored_vectors_as_the_first_key(spark, path, tmp_path):
    table = spark.read.parquet(path).selectExpr("n", "i", "k", "n = 1 AS one", "n = 2 AS two", "id").dropna()
    vectors = VectorAssembler(inputCols=table.columns[:-1], outputCol="features").transform(table)
    vectors.select("features", "id").write.parquet(str(tmp_path / "vectors"))
    assert_as_spark(half(spark.read.parquet(str(tmp_path / "vectors"))), "features")
    assert_as_spark(half(vectors.select("features", "id")), "features")


def test_row_groups_that_are_read_in_batches(spark, path, monkeypatch):
    monkeypatch.setattr(parquet_reader, "WHOLE_GROUP_BYTES", 10)
    monkeypatch.setattr(row_groups, "BATCH_BYTES", 2000)
    assert_as_spark(half(spark.read.parquet(path).where("s > 'B'")).where("n > 0"), ["x", "u"])


def test_partitions_that_a_newer_spark_joins_in_one_task(small_partitions, path):
    if not small_partitions.conf.isModifiable(setting := "spark.sql.optimizer.singleTaskExecution.enabled"):
        pytest.skip("this Spark has no such setting")
    small_partitions.conf.set(setting, "true")
    small_partitions.conf.set("spark.sql.optimizer.singleTaskExecution.maxNumFiles", 10)
    small_partitions.conf.set("spark.sql.files.maxPartitionBytes", 2**20)
    frame = small_partitions.read.parquet(path).where("rand(1) < 0.5")
    summary = LinearRegression(featuresCols=["u"], labelCol="id").fit(frame).summary
    assert summary.numInstances == len(frame.collect()) and "single task" in summary.readerReason


def test_a_cache_keeps_its_partitions_when_the_settings_change(small_partitions, path):
    train = half(small_partitions.read.parquet(path)).cache()
    before = read_by_spark(train, ["u"])
    small_partitions.conf.set("spark.sql.files.maxPartitionBytes", 2**27)
    assert_same_rows(read_directly(train, ["u"]), before)


def test_a_cache_whose_file_was_written_again_at_the_same_size(spark, tmp_path):
    def write(shift):
        table = pa.table({"u": np.arange(50.0) + shift, "id": np.arange(50)})
        pq.write_table(table, tmp_path / "a.parquet", compression="none", use_dictionary=False)
        os.utime(tmp_path / "a.parquet", (1e9 + shift, 1e9 + shift))

    write(1)
    frame = spark.read.parquet(str(tmp_path)).cache()
    try:
        assert_as_spark(frame, ["u"])
        write(2)
        with pytest.raises(Unreadable, match="has changed since Spark listed it"):
            read_directly(frame, ["u"])
    finally:
        frame.unpersist()


def test_a_nan_that_the_statistics_hide_is_left_to_spark(spark, tmp_path):
    """NaN is above 5, but Spark skips the first row group, whose maximum is 1. Every later row's number then shifts."""
    table = pa.table({"u": [1.0, np.nan, 7.0, 8.0], "id": range(4)})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=2)
    frame = spark.read.parquet(str(tmp_path)).where("u > 5")
    assert frame.count() == 2
    with pytest.raises(Unreadable, match="Spark's reader may skip"):
        read_directly(frame, ["u"])


def test_a_spark_with_another_generator_gets_no_direct_split(spark, path, monkeypatch):
    monkeypatch.setattr(xorshift, "ARRAY_SEED", 1)
    with pytest.raises(Unreadable, match="draws other random rows"):
        read_directly(half(spark.newSession().read.parquet(path)), ["u"])


def test_a_partition_that_would_not_fit_goes_through_spark(spark, path, monkeypatch):
    monkeypatch.setattr(direct, "MOST_SORTED_ROWS", 100)
    summary = LinearRegression(featuresCols=["u"], labelCol="id").fit(half(spark.read.parquet(path))).summary
    assert summary.reader == "spark" and "maxPartitionBytes" in summary.readerReason


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("formula", ["l + l", "u / n", "int(x)", "abs(l)"])
def test_where_spark_raises_so_do_we(spark, path, formula):
    """The column is no feature, but a split computes it."""
    session = spark.newSession()
    session.conf.set("spark.sql.ansi.enabled", True)
    frame = half(session.read.parquet(path).selectExpr("id", "u", f"{formula} AS other"))
    with pytest.raises(Exception, match=r"OVERFLOW|DIVIDE_BY_ZERO"):
        LinearRegression(featuresCols=["u"], labelCol="id").fit(frame)


@pytest.fixture
def assembled(small_partitions, tmp_path):
    x, y = regression(6000)
    write_parquet(tmp_path, {**dict(zip(names(x), x.T, strict=True)), "label": y}, [1000] * 6)
    small_partitions.conf.set("spark.sql.files.maxPartitionBytes", 70_000)
    frame = small_partitions.read.parquet(str(tmp_path))
    return VectorAssembler(inputCols=names(x), outputCol="features").transform(frame)


@pytest.mark.parametrize("pilot", ["partitions", "rows"])
def test_a_sampled_fit_draws_only_training_rows(assembled, pilot):
    train = half(assembled)
    summary = SubsampledElasticNet(pilotSize=200, sketchSize=400, pilotFrom=pilot).fit(train).summary
    labels = {label for (label,) in train.select("label").collect()}
    assert (summary.reader, summary.numInstances) == ("direct", len(labels))
    assert set(summary.sketch.to_arrow()["label"].to_pylist()) <= labels


@pytest.mark.slow
def test_sparks_cross_validator_scores_as_with_its_own_estimator(assembled):
    def tuned(estimator):
        grid = [{estimator.regParam: value} for value in (0.01, 0.5)]
        options = {"evaluator": RegressionEvaluator(), "numFolds": 2, "seed": 3, "collectSubModels": True}
        return CrossValidator(estimator=estimator, estimatorParamMaps=grid, **options).fit(half(assembled))

    ours, sparks = tuned(LinearRegression()), tuned(SparkLinearRegression())
    assert {model.summary.reader for fold in ours.subModels for model in fold} == {"direct"}
    assert_close(ours.avgMetrics, sparks.avgMetrics, 1e-9)
    assert_close(estimate(ours.bestModel), estimate(sparks.bestModel), 1e-9)


@pytest.mark.parametrize("keeps_the_number", [False, True])
def test_later_scans_of_cut_partitions_keep_sparks_rows(spark, tmp_path, monkeypatch, keeps_the_number):
    """A split and a fold are remembered from the first scan. A random number that is itself a feature cannot be."""
    monkeypatch.setattr("spark_enet.sources.parquet.splits.SPLIT_BYTES", 1000)
    x, y = regression(3000, 2)
    table = spark.read.parquet(write_parquet(tmp_path, columns(x, y), [1000] * 3, row_group_size=250))
    frame = table.where("x0 < 1").randomSplit([0.7, 0.3], 5)[0].selectExpr("*", "rand(3) AS drawn")
    frame = frame.where("NOT (drawn >= 0.25D AND drawn < 0.5D)")
    source = bind_directly(frame, Roles(("x0", "drawn" if keeps_the_number else "x1"), False, "label"), None)
    expected = sorted(row.label for row in frame.collect())
    assert len(source.reader.splits) > len(source.reader.partitions)
    for _ in range(2):
        blocks = source.scan(Collect(3000), "rows").result
        assert sorted(np.concatenate([block.y for block in blocks])) == expected
        assert len(source.reader.known) == (0 if keeps_the_number else len(source.reader.partitions))
