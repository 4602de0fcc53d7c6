"""Files that differ only in how a type is stored are one table, whichever library wrote each."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from spark_enet import DeltaSource, LinearRegression, ParquetSource, read_table
from spark_enet.sources.columns.roles import Roles
from tests.support import assert_close, estimate, reference

PARAMS = {"regParam": 0.05, "elasticNetParam": 0.5}
LEVELS = {"featuresCols": ["x", "shop"], "categoricalCols": ["shop"], **PARAMS}
NOON = datetime(2026, 1, 1, 12, tzinfo=timezone.utc)


def rows(seed, count=600):
    rng = np.random.default_rng(seed)
    x, shop, v = rng.standard_normal(count), rng.choice([*"abc"], count), rng.standard_normal((count, 2))
    at = pa.array(pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(rng.integers(24, size=count), "h"))
    label = x + (shop == "a") + v[:, 0] + rng.standard_normal(count)
    return pa.table({"x": x, "shop": shop, "v": v.tolist(), "at": at.cast(pa.timestamp("us", "UTC")), "label": label})


def by_pyarrow(text, lists, unit):
    def write(spark, table, file):
        shop = table["shop"].dictionary_encode() if text == "dictionary" else table["shop"].cast(getattr(pa, text)())
        stored = {"shop": shop, "v": pa.array(table["v"].to_pylist(), lists), "at": table["at"].cast(unit)}
        pq.write_table(pa.table({name: stored.get(name, table[name]) for name in table.column_names}), file)

    return write


def by_polars(spark, table, file):
    polars = pytest.importorskip("polars")
    polars.from_arrow(table).with_columns(polars.col("shop").cast(polars.Categorical)).write_parquet(file)


def by_duckdb(spark, table, file):
    pytest.importorskip("duckdb").from_arrow(table).write_parquet(str(file))


def by_spark(spark, table, file):
    """Its timestamps are INT96."""
    pq.write_table(table, plain := file.parent.parent / "plain.parquet")
    spark.read.parquet(str(plain)).write.parquet(str(folder := file.parent.parent / "sparks"))
    next(folder.glob("part-*")).rename(file)


def by_deltalake(spark, table, file):
    """A deletion writes the file again, with views for its text."""
    deltalake, folder = pytest.importorskip("deltalake"), file.parent.parent / "delta"
    deltalake.write_deltalake(folder, pa.concat_tables([table, rows(0, 1).set_column(0, "x", pa.array([99.0]))]))
    deltalake.DeltaTable(folder).delete("x > 50")
    [written] = deltalake.DeltaTable(folder).file_uris()
    file.write_bytes((folder / written).read_bytes())


WRITERS = [
    by_pyarrow("large_string", pa.large_list(pa.float64()), pa.timestamp("ms", "Europe/Oslo")),
    by_pyarrow("dictionary", pa.list_(pa.float64(), 2), pa.timestamp("us", "UTC")),
    by_polars,
    by_duckdb,
    by_spark,
    by_deltalake,
]
if int(pa.__version__.partition(".")[0]) >= 21:
    WRITERS.append(by_pyarrow("string_view", pa.list_(pa.float64()), pa.timestamp("us", "UTC")))


@pytest.fixture(scope="module")
def files(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("writers") / "files"
    folder.mkdir()
    for number, write in enumerate(WRITERS):
        write(spark, rows(number), folder / f"{number}.parquet")
    return sorted(folder.iterdir())


def expected(table, vectors=False):
    x = np.stack(table["v"]) if vectors else pd.get_dummies(table[["x", "shop"]], dtype=float).to_numpy()
    return reference(x, table["label"].to_numpy(), 0.05, 0.5)


@pytest.mark.parametrize("first", [0, 2, 4, 5])
def test_mixed_files_are_one_table(spark, files, tmp_path, first):
    """The `first` file gives the table its schema."""
    for number, file in enumerate(files):
        (tmp_path / f"{(number - first) % len(files)}.parquet").symlink_to(file)
    table = pa.concat_tables(map(rows, range(len(files)))).to_pandas()
    kept = table[(table["at"] >= NOON) & table["shop"].isin(["a", "b"])]
    conditions = [("at", ">=", NOON), ("shop", "in", ["a", "b"])]
    frame = spark.read.parquet(str(tmp_path))
    for data, its_rows in [
        (ParquetSource(spark, tmp_path), table),
        (ParquetSource(spark, tmp_path, filter=conditions), kept),
        (frame.where("shop > 'a'"), table[table["shop"] > "a"]),
        (read_table(spark, tmp_path), table),
    ]:
        model = LinearRegression(**LEVELS).fit(data)
        assert model.summary.reader == "direct"
        assert_close(estimate(model), expected(its_rows), 1e-7)
    for data in (ParquetSource(spark, tmp_path), frame):
        model = LinearRegression(featuresCol="v", **PARAMS).fit(data)
        assert model.summary.reader == "direct"
        assert_close(estimate(model), expected(table, vectors=True), 1e-7)


def test_a_pyarrow_expression_keeps_the_writers_zone_and_durations(tmp_path):
    hours = pa.array(np.arange(24) * 3600 * 10**6)
    at, stay = hours.cast(pa.timestamp("us", "Asia/Tokyo")), hours.cast(pa.duration("us"))
    pq.write_table(pa.table({"at": at, "stay": stay, "x": np.arange(24), "y": np.ones(24)}), tmp_path / "t.parquet")
    for expression, kept in [(pc.hour(pc.field("at")) == 9, [0]), (pc.field("stay") > timedelta(hours=21), [22, 23])]:
        reader = ParquetSource(None, tmp_path, filter=expression).bind(Roles(("x",), False, "y")).reader
        assert [block.x.ravel().tolist() for block in reader.rows_of([0])] == [kept]


def test_a_nightly_refit_goes_on_after_deltalake_deletes_rows(spark, tmp_path):
    deltalake, tables = pytest.importorskip("deltalake"), [rows(day, 3000) for day in range(3)]
    estimator, path = LinearRegression(**LEVELS, statisticsPath=tmp_path / "sums"), tmp_path / "table"
    for table in tables[:2]:
        deltalake.write_deltalake(path, table, mode="append")
    estimator.fit(DeltaSource(spark, path))
    deltalake.DeltaTable(path).delete("x > 2")
    deltalake.write_deltalake(path, tables[2], mode="append")
    left = pd.concat([pa.concat_tables(tables[:2]).to_pandas().query("x <= 2"), tables[2].to_pandas()])
    for _ in range(2):
        model = estimator.fit(DeltaSource(spark, path, filter=[("shop", "!=", "z")]))
        assert_close(estimate(model), expected(left), 1e-7)
    assert model.summary.numFilesRead == 0 and DeltaSource(spark, path).to_frame().count() == len(left)
