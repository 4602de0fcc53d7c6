"""A refit with statisticsPath reads only what is new, and gives the fit of all the rows."""

import os
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from pyspark.ml.feature import OneHotEncoder, StringIndexerModel, VectorAssembler

from spark_enet import (
    ArraySource,
    DeltaSource,
    InputError,
    LinearRegression,
    ParquetSource,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
)
from tests import delta_logs
from tests.incremental.days import (
    NUMBERS,
    PENALTY,
    WITH_LEVELS,
    assert_fits,
    assert_same,
    counts,
    day,
    refit,
    write,
    write_days,
)
from tests.support import estimate


def test_only_new_and_rewritten_files_are_read(session, tmp_path):
    table, store = tmp_path / "table", tmp_path / "store"
    source, days = ParquetSource(session, write_days(table, range(3))), {n: day(n) for n in range(4)}
    assert counts(refit(source, store, **WITH_LEVELS)) == (3, 0)
    write_days(table, [3])
    model = refit(source, store, **WITH_LEVELS)
    assert counts(model) == (1, 3)
    assert_fits(model, days.values())
    assert model.summary.numPasses == 0.25 and "1 read, and 3 taken from stored statistics" in str(model.summary)

    before, days[1] = (file := table / "001.parquet").stat(), day(1, seed=1)
    write(file, days[1])
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    (table / "000.parquet").unlink()
    del days[0]
    assert file.stat().st_size == before.st_size
    model = refit(source, store, **WITH_LEVELS)
    assert counts(model) == (1, 2)
    assert_fits(model, days.values())

    other = {**WITH_LEVELS, "regParam": 0.2, "referenceLevels": {"shop": "b"}, "kind": SubsampledElasticNet}
    model = refit(source, store, **other)
    assert counts(model) == (0, 3)
    assert_fits(model, days.values())
    assert "exact and not by method='posp'" in model.summary.notes[0]


WINDOWS = {
    "partitions": lambda spark, path, n: ParquetSource(spark, path, filter=[("day", ">=", n), ("x", "<", 1e9)]),
    "dates": lambda spark, path, n: ParquetSource(spark, path, filter=[("date", ">", date(2026, 1, n))]),
    "frame by partitions": lambda spark, path, n: spark.read.parquet(path).where(f"day >= {n} AND x < 1e9"),
    "frame by dates": lambda spark, path, n: spark.read.parquet(path).fillna(0).where(f"'2026-01-0{n}' < date"),
}


@pytest.mark.parametrize("window", WINDOWS)
def test_a_window_slides(spark, tmp_path, window):
    table, store = tmp_path / "table", tmp_path / "store"
    path = write_days(table, range(4), partitioned=True)
    assert counts(refit(WINDOWS[window](spark, path, 1), store)) == (3, 0)
    write_days(table, [4], partitioned=True)
    model = refit(WINDOWS[window](spark, path, 2), store)
    assert counts(model) == (1, 2)
    assert_fits(model, map(day, range(2, 5)))
    model = refit(WINDOWS[window](spark, path, 1), store)
    assert counts(model) == (1, 3)
    assert_fits(model, map(day, range(1, 5)))


@pytest.mark.parametrize(
    "as_column",
    [
        lambda n: n,
        lambda n: f"é{n}",
        lambda n: np.datetime64("2026-01-01", "ns") + np.timedelta64(n, "h"),
    ],
    ids=["integers", "texts", "times"],
)
def test_a_window_that_cuts_through_a_file_reads_that_again(spark, tmp_path, as_column):
    days = [day(n) for n in range(6)]
    for number in range(3):
        keys = pa.array(np.repeat([as_column(2 * number), as_column(2 * number + 1)], 4000))
        write(tmp_path / f"table/{number}.parquet", pa.concat_tables(days[2 * number :][:2]).append_column("k", keys))
    for first, expected in [(0, (3, 0)), (1, (1, 2)), (1, (0, 3)), (2, (0, 2)), (3, (1, 1))]:
        source = ParquetSource(spark, tmp_path / "table", filter=[("k", ">=", as_column(first))])
        model = refit(source, tmp_path / "store")
        assert counts(model) == expected
        assert_fits(model, days[first:])


def with_doubles(folder, keys, kind="f8"):
    """A file for each list of keys, which its rows take in turn as column k."""
    tables = [day(n).append_column("k", pa.array(np.resize(each, 4000).astype(kind))) for n, each in enumerate(keys)]
    for number, table in enumerate(tables):
        write(folder / f"{number}.parquet", table)
    return pa.concat_tables(tables)


@pytest.mark.parametrize("source", ["frame", "doubles", "floats"])
def test_a_bound_on_doubles_reads_only_the_files_that_it_crosses(spark, tmp_path, source):
    path, store = tmp_path / "table", tmp_path / "store"
    rows = with_doubles(path, [[1, 2], [3, 4], [5, 6], [7, np.inf]], "f4" if source == "floats" else "f8")
    for bound, expected in [(0.5, (4, 0)), (0.75, (0, 4)), (1.5, (1, 3)), (3.5, (2, 2)), (3.75, (1, 3))]:
        frame = spark.read.parquet(str(path)).where(f"k > {bound}")
        model = refit(frame if source == "frame" else ParquetSource(spark, path, filter=[("k", ">", bound)]), store)
        assert counts(model) == expected
        assert_fits(model, [rows.filter(rows["k"].to_numpy() > bound)])


@pytest.mark.parametrize("op", [">=", "<", "="])
def test_no_footer_shows_a_nan_which_is_above_every_bound(spark, tmp_path, op):
    path = tmp_path / "table"
    rows = with_doubles(path, [[1, 2, np.nan], [3, np.nan], [5, 6, np.nan], [np.nan]])
    keys = np.nan_to_num(rows["k"].to_numpy(), nan=np.inf)
    for bound in (2.0, 3.0, 5.0, 6.0, 3.0):
        model = refit(ParquetSource(spark, path, filter=[("k", op, bound)]), tmp_path / "store")
        assert_fits(model, [rows.filter({">=": keys >= bound, "<": keys < bound, "=": keys == bound}[op])])


@pytest.mark.parametrize("doubt", [np.nan, -0.0])
def test_stored_sums_hide_no_value_that_spark_may_skip(spark, tmp_path, doubt):
    with_doubles(tmp_path / "table", [[-0.5, doubt] if np.isnan(doubt) else [doubt], [1, 2]])
    table = spark.read.parquet(str(tmp_path / "table"))
    for bound in (-1.0, 0.0):
        frame = table.where(f"k >= {bound}")
        model = refit(frame, tmp_path / "store")
        assert model.summary.numInstances == frame.count()
    assert model.summary.reader == "spark"


def test_an_old_writers_bounds_on_doubles_are_not_trusted(spark, tmp_path):
    with_doubles(tmp_path / "table", [[1, 2]])
    file = tmp_path / "table/0.parquet"
    writer = pq.read_metadata(file).created_by.encode()
    file.write_bytes(file.read_bytes().replace(writer, b"parquet-mr version 1.8.3".ljust(len(writer))))
    for bound in (0.25, 0.5):
        assert counts(refit(ParquetSource(spark, file.parent, filter=[("k", ">", bound)]), tmp_path / "s")) == (1, 0)


def test_a_script_is_known_again_and_a_changed_one_is_not(spark, tmp_path):
    path, store = write_days(tmp_path / "table", range(2)), tmp_path / "store"

    def script(labels=("a", "b"), factor=2):
        rows = spark.read.parquet(path).where("x < 3").selectExpr(f"x * {factor} AS x", "shop", "label")
        rows = StringIndexerModel.from_labels(list(labels), "shop", "index", "keep").transform(rows)
        rows = OneHotEncoder(inputCol="index", outputCol="hot").fit(rows).transform(rows)
        return VectorAssembler(inputCols=["x", "hot"], outputCol="features").transform(rows)

    stored, plain = LinearRegression(**PENALTY, statisticsPath=store), LinearRegression(**PENALTY, directRead=False)
    stored.fit(script())
    assert counts(stored.fit(script())) == (0, 2)
    write_days(tmp_path / "table", [2])
    for frame, expected in [(script(), (1, 2)), (script(factor=3), (3, 0)), (script(("b", "a"), 3), (3, 0))]:
        model = stored.fit(frame)
        assert counts(model) == expected
        assert_same(model, plain.fit(frame))
    assert "every file was read again" in model.summary.notes[0]


def test_tuning_is_that_of_a_fit_from_nothing(spark, tmp_path):
    source = ParquetSource(spark, write_days(tmp_path / "table", range(2)))
    params = {**WITH_LEVELS, "pathLength": 4, "numFolds": 3, "method": "exact", "referenceLevels": "most frequent"}
    tuner = SubsampledElasticNetCV(**params, statisticsPath=tmp_path / "store")
    tuner.fit(source)
    write_days(tmp_path / "table", [2])
    for seed, expected in [(tuner.getSeed(), (1, 2)), (1, (3, 0))]:
        model, plain = tuner.setSeed(seed).fit(source), SubsampledElasticNetCV(**params, seed=seed).fit(source)
        assert counts(model) == expected
        assert_same(model, plain)
        np.testing.assert_allclose(model.summary.tuning.fold_errors, plain.summary.tuning.fold_errors, rtol=1e-9)


def test_tasks_share_large_files_and_skip_empty_ones(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_enet.sources.parquet.scan.DRIVER_BYTES", 0)
    write_days(tmp_path / "table", [0, 2])
    write(tmp_path / "table/empty.parquet", day(0).slice(0, 0))
    pq.write_table(day(1, 40_000), tmp_path / "table/001.parquet", row_group_size=2000)
    source = ParquetSource(spark, tmp_path / "table", split_mb=0.3)
    assert counts(refit(source, tmp_path / "store", **WITH_LEVELS)) == (4, 0)
    model = refit(source, tmp_path / "store", **WITH_LEVELS)
    assert counts(model) == (0, 4)
    assert_fits(model, [day(0), day(1, 40_000), day(2)])
    (tmp_path / "table/001.parquet").unlink()
    assert_fits(refit(source, tmp_path / "store", **WITH_LEVELS), [day(0), day(2)])


class Watched(fs.FSSpecHandler):
    """The local disk, as a filesystem that has only sizes and times of modification, and that notes what is opened."""

    def __init__(self):
        self.inner, self.opened = fs.LocalFileSystem(), set()

    def get_type_name(self):
        return "watched"

    def normalize_path(self, path):
        return path

    def get_file_info(self, paths):
        return self.inner.get_file_info(paths)

    def get_file_info_selector(self, selector):
        return self.inner.get_file_info(selector)

    def open_input_file(self, path):
        self.opened.add(os.path.basename(path))
        return self.inner.open_input_file(path)


def test_no_file_that_is_reused_is_opened(spark, tmp_path):
    table, watched = tmp_path / "table", Watched()
    source = ParquetSource(spark, write_days(table, range(40)), filesystem=fs.PyFileSystem(watched))
    refit(source, tmp_path / "store")
    write_days(table, [40])
    (table / "000.parquet").unlink()
    watched.opened.clear()
    model = refit(source, tmp_path / "store")
    assert counts(model) == (1, 39)
    r2 = model.summary.r2
    assert watched.opened == {"040.parquet"} and r2 == pytest.approx(model.evaluate(source).r2, rel=1e-9)
    assert_fits(model, map(day, range(1, 41)))


def test_deletion_vectors_renamed_columns_and_time_travel(spark, tmp_path):
    pytest.importorskip("deltalake")
    table, days = tmp_path / "table", [day(n, 60).select(["x", "u", "label"]) for n in range(2)]
    columns = [delta_logs.Column(name, "double", f"col-{name}") for name in days[0].column_names]
    table.mkdir()
    delta_logs.write_table(table, columns, [delta_logs.File(each.to_pydict()) for each in days], "name")
    previous = None
    for version, rows in [(1, (0, 1)), (2, (0, 2))]:  # two vectors of one size, for a file that stays as it is
        kept = (table / "1.parquet").rename(tmp_path / "kept")
        added = delta_logs.add_action(
            table, "1.parquet", columns, delta_logs.File(days[1].to_pydict(), {}, rows), "name"
        )
        kept.rename(table / "1.parquet")
        removed = {"path": "1.parquet", "dataChange": True, **({"deletionVector": previous} if previous else {})}
        delta_logs.commit(table, version, [{"remove": removed}, added])
        previous = added["add"]["deletionVector"]
    swapped = [
        delta_logs.Column(name, "double", old.physical) for name, old in zip(["u", "x", "label"], columns, strict=True)
    ]
    delta_logs.commit(table, 3, [delta_logs.metadata_action(swapped, mapping="name")])
    found = []
    for version in (0, 1, 2, 3, 0):
        source = DeltaSource(spark, table, version)
        assert_same(model := refit(source, tmp_path / "store"), LinearRegression(**NUMBERS, **PENALTY).fit(source))
        assert model.summary.tableVersion == version and counts(refit(source, tmp_path / "store")) == (0, 2)
        found.append(model.coefficients[0])
    assert len(set(found[:4])) == 4


def nearly_collinear(spark, path):
    return spark.read.parquet(path).selectExpr("x", "x + 1e-7 * (u - 1e6) AS u", "label")


@pytest.mark.parametrize(
    ("source", "params", "why"),
    [
        (ParquetSource, {"loss": "huber"}, "the Huber loss"),
        (ParquetSource, {"handleInvalid": "impute"}, "impute"),
        (ParquetSource, {"method": "posp", "loss": "huber", "pilotSize": 500, "sketchSize": 900}, "the Huber loss"),
        (lambda spark, path: spark.read.parquet(path).randomSplit([1.0, 1.0], 0)[0], {}, "a split"),
        (lambda spark, path: spark.read.parquet(path).limit(5000), {}, "cannot be read directly"),
        (nearly_collinear, {"regParam": 0}, "needs QR"),
        (lambda spark, path: ArraySource(np.eye(3), [1, 2, 4]), {}, "no files"),
    ],
)
def test_where_sums_cannot_serve_the_fit_is_as_without_them(spark, tmp_path, source, params, why):
    dataset = source(spark, write_days(tmp_path / "table", range(2)))
    model, plain = (refit(dataset, store, **params) for store in (tmp_path / "store", None))
    assert estimate(model).tolist() == estimate(plain).tolist() and model.summary.numFilesReused == 0
    assert why in model.summary.notes[-1] and model.summary.notes[:-1] == plain.summary.notes


def test_bad_rows_are_refused_or_counted_as_without_a_store(spark, tmp_path):
    source, store = ParquetSource(spark, write_days(tmp_path / "table", range(2))), tmp_path / "store"
    refit(source, store)
    write(tmp_path / "table/002.parquet", day(2).set_column(0, "x", pa.array([None, *range(3999)], pa.float64())))
    with pytest.raises(InputError, match="'x' holds a null"):
        refit(source, store)
    refit(source, store, handleInvalid="skip")
    model = refit(source, store, handleInvalid="skip")
    assert (counts(model), model.summary.skippedBy) == ((0, 3), {"x": 1})
    with pytest.raises(InputError, match="'x' holds a null"):
        refit(source, store)
    with pytest.raises(InputError, match="no rows"):
        refit(ParquetSource(spark, tmp_path / "table", filter=[("date", "<", "2020-01-01")]), store)
