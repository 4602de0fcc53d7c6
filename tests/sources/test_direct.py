"""`directRead` may never change an answer: each fit is compared with the same fit through Spark."""

import os
import random
import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F

from spark_enet import LinearRegression
from spark_enet.errors import Damaged, Unreadable
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.direct import bind_directly
from spark_enet.sources.parquet import scan as parquet_scan
from spark_enet.store.arrow import ArrowStore
from tests.support import assert_close, estimate, write_parquet

FEATURES = ["a", "b", "c"]


def rows(count, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.standard_normal(count), rng.integers(-50, 50, count), rng.standard_normal(count)
    label = a - 0.1 * b + (1 + seed) * c + rng.standard_normal(count)
    return {
        "a": a,
        "b": b.astype("i4"),
        "c": c.astype("f4"),
        "d": rng.random(count),
        "s": rng.choice([*"xyz"], count),
        "label": label,
    }


def written(folder, holes=False):
    for year in (1, 2, 3):
        table = rows(60, year)
        if holes and year == 2:
            table["a"][5], table["b"] = np.nan, pa.array(table["b"], mask=np.arange(60) == 9)
        write_parquet(folder / f"year={year}", table, [25, 35])
    return str(folder)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(tmp_path_factory.mktemp("direct"))


def assembled(frame, columns=FEATURES, mode="error"):
    return VectorAssembler(inputCols=columns, outputCol="features", handleInvalid=mode).transform(frame)


def outcome(frame, **params):
    try:
        return LinearRegression(method="exact", regParam=0.01, **params).fit(frame)
    except Exception as error:
        return error


def compared(frame, **params):
    """The summary with directRead on, or None if both ways fail alike."""
    on, off = outcome(frame, **params), outcome(frame, directRead=False, **params)
    assert type(on) is type(off), (on, off)
    if isinstance(off, Exception):
        return None
    assert_close(estimate(on), estimate(off), 1e-10)
    assert (on.featureNames, on.summary.numInstances, on.summary.numSkipped) == (
        off.featureNames,
        off.summary.numInstances,
        off.summary.numSkipped,
    )
    assert (off.summary.reader, off.summary.readerReason) == ("spark", "directRead is off")
    return on.summary


# Each keeps the columns' names; True if it also keeps the frame on the whitelist.
STEPS = {
    "select": (lambda f: f.select(*reversed(f.columns)), True),
    "rename": (
        lambda f: f.withColumnsRenamed({"a": "old a"}).withColumnRenamed("d", "a").withColumnRenamed("old a", "d"),
        True,
    ),
    "swap": (lambda f: f.withColumns({"a": F.col("c"), "c": F.col("a")}), True),
    "widen": (lambda f: f.withColumn("b", F.col("b").cast("double")), True),
    "partition as a feature": (lambda f: f.withColumn("b", F.col("year")), True),
    "partition filter": (lambda f: f.where("year != 2"), True),
    "narrow": (lambda f: f.withColumns({name: F.col(name).cast("int") for name in "acd"}), True),
    "withColumn": (lambda f: f.withColumn("label", F.col("label") + F.col("d")), True),
    "filter": (lambda f: f.where("label > -2"), True),
    "split": (lambda f: f.randomSplit([0.8, 0.2], 1)[0], True),
    "sine": (lambda f: f.withColumn("label", F.sin("label")), False),
    "limit": (lambda f: f.limit(100), False),
    "sample": (lambda f: f.sample(0.7, seed=1), True),
    "union": (lambda f: f.union(f), False),
    "join": (lambda f: f.join(f.sparkSession.range(2, 4).toDF("year"), "year"), False),
    "cache": (lambda f: f.cache(), True),
}
CHANGES = {  # to the folder, after Spark has listed it
    "none": lambda file: None,
    "a new file": lambda file: pq.write_table(pa.table(rows(40, 9)), file.with_name("part-new.parquet")),
    "a new partition": lambda file: write_parquet(file.parent.with_name("year=4"), rows(40, 9)),
    "rewritten": lambda file: pq.write_table(pa.table(rows(200, 9)), file),
    "deleted": os.remove,
}


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("seed", range(len(STEPS) + 4))
def test_random_plans_give_one_fit(spark, tmp_path, seed):
    rng, frame = random.Random(seed), spark.read.parquet(written(tmp_path))
    allowed = [name for name, (_, plain) in STEPS.items() if plain]
    steps = [*rng.sample(allowed, 2), [*STEPS, *allowed][seed]]
    rng.shuffle(steps)
    for name in steps:
        frame = STEPS[name][0](frame)
    frame, params = (assembled(frame), {}) if rng.random() < 0.6 else (frame, {"featuresCols": FEATURES})
    change = [*CHANGES][seed % 3 if seed < len(STEPS) else 3 + seed % 2]
    try:
        frame.count()  # fills any cache
        CHANGES[change](tmp_path / "year=3/part-00000.parquet")
        if change == "rewritten" and "cache" not in steps and all(STEPS[name][1] for name in steps):
            assert isinstance(outcome(frame, **params), Damaged)  # Spark would read a part of the file
            return
        summary = compared(frame, **params)
    finally:
        spark.catalog.clearCache()
    if change not in ("rewritten", "deleted"):
        assert (summary.reader == "direct") == all(STEPS[name][1] for name in steps), (steps, summary.readerReason)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("mode", "ours", "fitted"),
    [("error", "skip", None), ("skip", "error", (178, 0)), ("keep", "skip", (178, 2)), ("keep", "error", None)],
)
def test_the_assemblers_handle_invalid_is_honoured(spark, tmp_path, mode, ours, fitted):
    summary = compared(assembled(spark.read.parquet(written(tmp_path, holes=True)), mode=mode), handleInvalid=ours)
    assert (summary and (summary.numInstances, summary.numSkipped)) == fitted and (
        not summary or summary.reader == "direct"
    )


def test_levels_weights_and_filters_together(spark, tmp_path):
    frame = spark.read.parquet(written(tmp_path, holes=True)).where("year BETWEEN 2 AND 3").dropna(subset=["a", "b"])
    summary = compared(
        frame.toDF(*(f"{name}`. #1" for name in frame.columns)),
        featuresCols=["s`. #1", "a`. #1", "year`. #1"],
        categoricalCols=["s`. #1", "year`. #1"],
        labelCol="label`. #1",
        weightCol="d`. #1",
    )
    assert (summary.reader, summary.numInstances) == ("direct", 118) and "Reader:    the files, directly" in str(
        summary
    )


def test_stored_vectors_on_a_mounted_filesystem(spark, path, tmp_path, remote):
    assembled(spark.read.parquet(path)).write.parquet(str(tmp_path / "vectors"))
    summary = compared(spark.read.parquet(f"{remote(tmp_path)}/vectors"))
    assert summary.readerReason is None and 0.7 < summary.r2 < 1


def test_views_catalog_tables_and_ignored_options(spark, path):
    spark.sql(f"CREATE TABLE by_year USING parquet LOCATION '{path}'")
    try:
        spark.sql("MSCK REPAIR TABLE by_year")
        spark.sql("CREATE VIEW recent AS SELECT a, b, c, label FROM by_year WHERE year > 1 AND s != 'x'")
        frames = [spark.table("by_year"), spark.table("recent"), spark.read.options(header=True).parquet(path)]
        assert [compared(assembled(frame)).reader for frame in frames] == ["direct"] * 3
    finally:
        spark.sql("DROP VIEW IF EXISTS recent")
        spark.sql("DROP TABLE by_year")


def test_everything_else_says_why_not(spark, path, tmp_path):
    plain, read = spark.read.parquet(path), spark.read
    spark.catalog.createTable("direct_table", f"{path}/year=1", "parquet")
    spark.sql("ALTER TABLE direct_table SET TBLPROPERTIES ('rowFilter' = 'only_mine')")
    write_parquet(tmp_path, {**rows(50, 1), "A": np.arange(50.0)})
    frames = {
        "row filters or masks": spark.table("direct_table"),
        "read option 'ignorecorruptfiles'": read.option("ignoreCorruptFiles", True).parquet(path),
        "lacks column 'b', or has it with another type": spark.read.schema(
            "a double, b long, c float, label double"
        ).parquet(path),
        "lacks column 'a'": spark.read.schema("a double, b int, c float, label double").parquet(str(tmp_path)),
        "its filter uses Rand": plain.where("a > 0 OR rand(1) < 0.5"),
        "its filter uses Sin": plain.where("year = 1 OR sin(d) > 0.5"),
        "column 'a' casts string to double": plain.withColumn("a", F.col("s").cast("double")),
        "EvalPython": plain.withColumn("b", F.udf(abs, "int")("b")),
        "has a Sample with replacement": plain.sample(True, 0.5, 1),
        "has a Sort of the whole table": plain.orderBy("a"),
        "has a Sort that leaves a column out": plain.sortWithinPartitions("b").sample(0.5, 1),
        "has a Repartition": plain.repartition(2),
        "one twice": spark.read.parquet(f"{path}/year=1", f"{path}/year=1"),
    }
    try:
        for reason, frame in frames.items():
            with pytest.raises(Unreadable, match=reason):
                bind_directly(frame, Roles(tuple(FEATURES), False, "label"), None)
        assert outcome(assembled(plain)).summary.reader == "direct"  # whatever else is cached
    finally:
        spark.catalog.clearCache()
        spark.sql("DROP TABLE direct_table")
    summary = compared(plain.withColumn("b", F.col("b").cast("double")), featuresCols=["a", "b"], categoricalCols=["b"])
    assert "Reader:    Spark had to read the table: column 'b' has a type" in str(summary)


@pytest.mark.parametrize("seen", ["nothing", "another file"])
def test_files_that_the_tasks_see_differently_go_through_spark(spark, path, tmp_path, monkeypatch, seen):
    """The tasks get a filesystem that leads elsewhere, as on a machine with its own disk."""
    if seen == "another file":
        shutil.copytree(path, tmp_path / path.lstrip("/"))
        pq.write_table(pa.table(rows(70, 9)), tmp_path / path.lstrip("/") / "year=2/part-00001.parquet")
    elsewhere, run = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem()), parquet_scan.run_splits

    def run_elsewhere(spark, task, stage):
        reader = task.rows_of.__self__
        splits = [[replace(piece, path=piece.path.lstrip("/")) for piece in split] for split in reader.splits]
        moved = replace(reader, storage=ArrowStore.of(elsewhere), splits=splits)
        return run(spark, replace(task, rows_of=moved.rows_of), stage)

    monkeypatch.setattr(parquet_scan, "run_splits", run_elsewhere)
    summary = compared(assembled(spark.read.parquet(path)))
    assert (
        summary.reader == "spark"
        and ("cannot be found" if seen == "nothing" else "where Spark listed") in summary.readerReason
    )


def test_connect_goes_through_spark(connect, path):
    assert "Connect" in outcome(connect.read.parquet(path), featuresCols=FEATURES).summary.readerReason
