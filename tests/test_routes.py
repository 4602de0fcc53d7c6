"""The same rows get the same prediction by every route."""

import sqlite3
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F

from spark_enet import InputError, LocalModel, SubsampledElasticNet, SubsampledElasticNetModel, read_table
from spark_enet.cli.main import main
from tests.support import ON_SPARK, write_parquet

WHOLE = st.sampled_from([0, 1, -7, 12, 10**7, 123_456_789_012])
# What a column held in training, the type that it had, and the type that it comes back in.
KINDS = {
    "text": (st.text("ab'\"\\$ {}é1.0", max_size=4), pa.string(), pa.string()),
    "integers": (WHOLE, pa.int64(), pa.int64()),
    "integers, then doubles": (WHOLE, pa.int64(), pa.float64()),
    "doubles, then integers": (WHOLE, pa.float64(), pa.int64()),
    "integers, then text": (WHOLE, pa.int64(), pa.string()),
    "doubles": (st.sampled_from([0.1, -2.5, 1e-5, 3.25e9, 1e22, 4.0]), pa.float64(), pa.float64()),
    "floats": (st.sampled_from([0.1, -2.5, 1e-5, 4.0]), pa.float32(), pa.float32()),
    "decimals": (st.sampled_from([*map(Decimal, ("1.50", "2.00", "-0.25"))]), pa.decimal128(9, 2), pa.decimal128(9, 2)),
    "booleans": (st.booleans(), pa.bool_(), pa.bool_()),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("kind", KINDS)
@settings(ON_SPARK, max_examples=2)
@given(data=st.data())
def test_every_route_gives_one_prediction(spark, tmp_path_factory, kind, data):
    """The label is exactly 2 x + the level's position, so the right predictions need no model."""
    values, before, after = KINDS[kind]
    folder, drawn = tmp_path_factory.mktemp("routes"), data.draw(st.lists(values, min_size=2, max_size=6, unique=True))
    levels, unseen = (drawn[:-1], drawn[-1:]) if len(drawn) > 2 else (drawn, [])
    position, x = np.arange(4 * len(levels)) % len(levels), np.sin(np.arange(4 * len(levels)) ** 2)
    training = {"c": pa.array(levels, before).take(position), "x": x, "label": 2 * x + position}
    estimator = SubsampledElasticNet(featuresCols=["c", "x"], categoricalCols=["c"], method="exact")
    model = estimator.fit(spark.read.parquet(write_parquet(folder / "training", training)))
    model.save(str(folder / "model"))

    column = pa.array([*levels, *unseen, None, levels[0]], before).cast(after)
    expected = np.array([*range(2, len(levels) + 2), *[2 + model.intercept] * len(unseen), np.nan, np.nan])
    table = pa.table({"c": column, "x": [1.0] * (len(column) - 1) + [None], "label": np.nan_to_num(expected)})
    frame = spark.read.parquet(path := write_parquet(folder / "new", table))
    local = LocalModel.load(folder / "model")
    assert main(["predict", str(folder / "model"), path, "--output", str(folder / "scored")]) == 0
    routes = {
        "transform": [row.prediction for row in model.transform(frame).collect()],
        "Spark SQL": [row[0] for row in frame.selectExpr(model.toSQL()).collect()],
        "predict": pq.read_table(folder / "scored")["prediction"].to_pylist(),
        "pyarrow": local.predict(table),
        "pandas": local.predict(table.to_pandas()),
        "one row": [local.predict({"c": value, "x": 1.0}) for value in table.to_pandas()["c"].to_numpy()[:-1]] + [None],
    }
    if kind not in (
        "floats",
        "decimals",
        "booleans",
        "doubles",
    ):  # SQLite lacks the first three, and has its own 1.0e-05
        with sqlite3.connect(":memory:") as database:
            table.to_pandas().to_sql("t", database)
            routes["ANSI SQL"] = [value for (value,) in database.execute(f"SELECT {model.toSQL('ansi')} FROM t")]
    for route, found in routes.items():
        np.testing.assert_allclose(np.array(found, dtype=float), expected, atol=1e-9, err_msg=route)
    scanned = model.setHandleInvalid("skip").evaluate(frame)  # the route of a fit
    assert scanned.numSkipped == 2 and scanned.rootMeanSquaredError < 1e-9


@pytest.mark.parametrize("escaped", ["true", "false"])
def test_levels_that_are_hard_to_write_in_sql(spark, tmp_path, escaped):
    levels = [b"$", b"$$", b"${x}", b"a\\b", b"\\", b"it's", b"Z\xfcrich", b"Z\xe4rich", "Z\ufffdrich".encode()]
    position, other = np.arange(45) % 9, spark.newSession()
    other.conf.set("spark.sql.parser.escapedStringLiterals", escaped)
    table = pa.table({"c": pa.array(levels).take(position).view(pa.string()), "label": position})
    frame = other.read.parquet(write_parquet(tmp_path / "t", table))
    SubsampledElasticNet(featuresCols=["c"], categoricalCols=["c"]).fit(frame).save(str(tmp_path / "model"))
    model = SubsampledElasticNetModel.load(str(tmp_path / "model"))
    np.testing.assert_allclose(
        model.transform(frame).select("prediction").toPandas()["prediction"], position, atol=1e-9
    )
    np.testing.assert_allclose(model.toLocal().predict(table), position, atol=1e-9)
    assert "c=Z\\xfcrich" in model.featureNames and str(model.summary).encode()


def test_text_files_are_read_alike_with_escaped_string_literals(spark, tmp_path):
    other = spark.newSession()
    other.conf.set("spark.sql.parser.escapedStringLiterals", "true")
    (tmp_path / "t.csv").write_bytes('y|c\r\n1,5|"a ""b"""\r\n\\N|$\r\n'.encode("utf-16"))
    (tmp_path / "t.libsvm").write_text("1\t2:3\n")
    assert [tuple(row) for row in read_table(other, tmp_path / "t.csv").collect()] == [(1.5, 'a "b"'), (None, "$")]
    assert read_table(other, tmp_path / "t.libsvm").first().features.toArray().tolist() == [0, 3]


def test_a_level_that_appears_during_the_fit_is_an_error(spark):
    def level(number):
        from pyspark import TaskContext

        return "ab"[number % 2] + "!" * ("levels" not in TaskContext.get().getLocalProperty("spark.job.description"))

    frame = spark.range(40).select(F.udf(level, useArrow=False)("id").alias("c"), F.col("id").alias("label"))
    with pytest.raises(InputError, match="'c' holds a level that the scan for levels did not find"):
        SubsampledElasticNet(featuresCols=["c"], categoricalCols=["c"], pilotSize=20, sketchSize=20).fit(frame)
