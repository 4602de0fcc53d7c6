import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from spark_enet import InputError, ParquetSource, SubsampledElasticNet
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet import reader as parquet_reader
from spark_enet.sources.parquet import row_groups
from tests.support import assert_close, columns, estimate, excess, names, reference, regression, write_parquet

X, Y = regression(6000, 3)
YEAR = 2020 + np.arange(6000) % 3
PARAMS = {"featuresCols": names(X), "regParam": 0.05, "elasticNetParam": 0.5}
SAMPLED = {"pilotSize": 500, "sketchSize": 1000}


def exact(data, **params):
    return estimate(SubsampledElasticNet(**{**PARAMS, "method": "exact", **params}).fit(data))


@pytest.fixture
def hive(tmp_path):
    table = pa.table(columns(X, Y + YEAR, year=YEAR, city=["a/b", "c", None, "c"] * 1500))
    pq.write_to_dataset(table, tmp_path / "hive", partition_cols=["year", "city"])
    (tmp_path / "hive/_SUCCESS").write_text("not data")
    return str(tmp_path / "hive")


def test_partition_columns_are_features_as_in_spark(spark, hive):
    params = {"featuresCols": ["year", *names(X)]}
    assert_close(exact(ParquetSource(spark, hive), **params), exact(spark.read.parquet(hive), **params), 1e-11)


@pytest.mark.parametrize(
    ("row_filter", "condition"),
    [
        ([("year", ">=", 2021), ("city", "=", "a/b")], "year >= 2021 AND city = 'a/b'"),
        ((pc.field("x0") > 0) & (pc.field("year") != 2020), "x0 > 0 AND year != 2020"),
        ((pc.field("x1") < 0) | pc.field("city").is_null(), "x1 < 0 OR city IS NULL"),
    ],
    ids=["partitions", "both", "either"],
)
def test_filters(spark, hive, row_filter, condition):
    source, peer = ParquetSource(spark, hive, filter=row_filter), spark.read.parquet(hive).where(condition)
    assert_close(exact(source), exact(peer), 1e-11)
    summary = SubsampledElasticNet(pilotSize=300, sketchSize=400, **PARAMS).fit(source).summary
    assert (summary.numInstances, summary.numScans) == (peer.count(), 1)


def test_a_bad_filter_is_named(spark, hive):
    with pytest.raises(InputError, match="yaer"):
        exact(ParquetSource(spark, hive, filter=[("yaer", "=", 1)]))
    with pytest.raises(InputError, match="SQL"):
        ParquetSource(spark, hive, filter="year = 2020")
    with pytest.raises(InputError, match="empty"):
        exact(ParquetSource(spark, hive, filter=[("year", "=", 1999)]))


def test_one_file_is_split_among_tasks(spark, tmp_path):
    x, y = regression(200_000, 3)
    source = ParquetSource(spark, write_parquet(tmp_path, columns(x, y), row_group_size=10_000) + "/part-00000.parquet")
    assert source.bind(Roles(tuple(names(x)), False, "label")).parts().tasks == 2
    assert_close(exact(source), reference(x, y, 0.05, 0.5), 1e-8)


def test_a_huge_row_group_is_streamed(tmp_path, monkeypatch):
    reader = (
        ParquetSource(None, write_parquet(tmp_path, columns(X, Y))).bind(Roles(tuple(names(X)), False, "label")).reader
    )
    monkeypatch.setattr(parquet_reader, "WHOLE_GROUP_BYTES", 1000)
    monkeypatch.setattr(row_groups, "BATCH_BYTES", 50_000)
    blocks = list(reader.rows_of([0]))
    assert len(blocks) > 5 and np.array_equal(np.vstack([block.x for block in blocks]), X)


def test_thousands_of_small_files(spark, tmp_path):
    model = SubsampledElasticNet(**PARAMS, **SAMPLED).fit(
        ParquetSource(spark, write_parquet(tmp_path, columns(X, Y), [3] * 2000))
    )
    assert excess(X, Y, model) < 5e-4 and model.summary.numInstances == 6000


def test_files_are_matched_by_name(spark, tmp_path):
    table = pa.table(columns(X, Y))
    pq.write_table(table.slice(0, 2000), tmp_path / "a.parquet")
    pq.write_table(
        table.slice(2000).select([3, 2, 0, 1]).rename_columns(["label", "x2", "X0", "x1"]), tmp_path / "b.parquet"
    )
    assert_close(exact(ParquetSource(spark, tmp_path)), reference(X, Y, 0.05, 0.5), 1e-8)
    pq.write_table(table.slice(0, 5).drop_columns("x1"), tmp_path / "c.parquet")
    with pytest.raises(InputError, match="'x1' holds a null"):
        exact(ParquetSource(spark, tmp_path))
    pq.write_table(table.slice(0, 1).set_column(1, "x1", pa.array(["7"])), tmp_path / "c.parquet")
    with pytest.raises(InputError, match=r"'x1' has type string in .*c\.parquet"):
        exact(ParquetSource(spark, tmp_path))


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), (".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
@pytest.mark.parametrize("inside", ["..", "", "data", "data/part-00000.parquet"])
def test_table_formats_are_never_read_as_bare_files(tmp_path, log, kind, inside):
    root = tmp_path / "table"
    write_parquet(root / "data", columns(X, Y))
    (root / log).parent.mkdir()
    (root / log).write_text("{}")
    with pytest.raises(InputError, match=f"{kind} table.*deleted"):
        ParquetSource(None, root / inside)


def test_bad_paths_and_files(spark, tmp_path):
    write_parquet(tmp_path / "sales", columns(X, Y))
    with pytest.raises(InputError, match="Did you mean 'sales'"):
        ParquetSource(spark, tmp_path / "slaes")
    (tmp_path / "sales/notes.txt").write_text("not Parquet at all")
    with pytest.raises(InputError, match=r"notes\.txt is not a readable Parquet"):
        exact(ParquetSource(spark, tmp_path / "sales"))


def test_a_damaged_page_is_named(spark, tmp_path):
    write_parquet(tmp_path, columns(X, Y))
    with (tmp_path / "part-00000.parquet").open("r+b") as file:
        file.seek(4)
        file.write(b"\xff" * 100)
    with pytest.raises(InputError, match=r"part-00000\.parquet is not a readable"):
        exact(ParquetSource(spark, tmp_path))


@pytest.mark.parametrize("condition", [("c", "not in", "US"), ("c", "in", b"US"), ("c", "in", 3), ("c", "=", ["US"])])
def test_a_text_is_no_list_of_values(spark, tmp_path, condition):
    with pytest.raises(InputError, match=f"{condition[1]!r} takes"):
        ParquetSource(spark, write_parquet(tmp_path, {"c": ["US"]}), filter=[condition])


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_levels_in_a_delta_encoding_are_read(spark, tmp_path, encoding):
    table = {"c": ["ab", "abc", "b"] * 20, "label": [1.0, 2.0, 4.0] * 20}
    path = write_parquet(tmp_path, table, use_dictionary=False, column_encoding={"c": encoding})
    model = SubsampledElasticNet(featuresCols=["c"], categoricalCols=["c"]).fit(ParquetSource(spark, path))
    np.testing.assert_allclose(model.toLocal().predict({"c": ["ab", "abc", "b"]}), [1, 2, 4])
