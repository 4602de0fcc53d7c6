"""ParquetSource fits exactly the rows that Spark's reader gives, or refuses."""

import json
import operator
import random
from datetime import date, datetime
from decimal import Decimal
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import fs
from pyspark.sql import functions as F

from spark_enet import InputError, ParquetSource, SubsampledElasticNet
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet import row_groups
from spark_enet.store.direct import for_arrow
from tests.support import ON_SPARK, write_parquet

NAN, INF = float("nan"), float("inf")
MOMENTS = [datetime(2020, 1, 2), datetime(2020, 1, 2, 3, 4, 5), datetime(1969, 12, 31, 23), datetime(9999, 12, 30)]
DAYS = [date(2020, 1, 2), date(2019, 12, 31), date(9999, 12, 30)]
# A type as Spark names it, the values that it holds, and others that a filter may ask for.
TYPES = {
    "tinyint": ([-1, 0, 7], [1000, 0.5]),
    "bigint": ([-1, 2**40, 2**40 + 1], [7.0]),
    "float": ([0.1, -0.0, 2.5, NAN], [0.0, 2, INF]),
    "double": ([0.1, -INF, 2.5, NAN], [0.0, 2]),
    "decimal(9,2)": ([Decimal("1.50"), Decimal("-2.00")], [1.5, -2, Decimal("1.505")]),
    "string": (["a", "a b/c=%", "é", "nan", "B"], ["", "b"]),
    "boolean": ([True, False], []),
    "date": (DAYS, ["2020-01-02", MOMENTS[1]]),
    "timestamp": (MOMENTS, ["2020-01-02 03:04:05", DAYS[0]]),
    "timestamp_ntz": (MOMENTS, ["2020-01-02 03:04:05"]),
}
COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ROWS = 36


def rows_fitted(source):
    """The labels, which number the rows, that the source's tasks read."""
    reader = source.bind(Roles(("x",), False, "label")).reader
    return sorted(label for block in reader.rows_of(range(len(reader.splits))) for label in block.y.tolist())


def numbered(rows, start=0, **more):
    return {"x": np.ones(rows), "label": np.arange(start, start + rows), **more}


def literal(value):
    """A time of day is on the session's clock, as in SQL."""
    return F.expr(f"TIMESTAMP_NTZ'{value}'") if isinstance(value, datetime) else F.lit(value)


def in_spark(name, op, value):
    if op in COMPARE:
        return COMPARE[op](F.col(name), literal(value))
    among = reduce(operator.or_, (F.col(name) == literal(each) for each in value))
    return among if op == "in" else ~among


@pytest.mark.parametrize("kind", TYPES)
def test_generated_folders_types_and_filters(spark, tmp_path, kind):
    """Each type is a stored column, and a partition of the same table; a second stored column is drawn."""
    session, path, draw = spark.newSession(), str(tmp_path / "t"), random.Random(kind)
    session.conf.set("spark.sql.session.timeZone", "+05:30" if kind == "date" else "America/New_York")
    kinds = {"stored": kind, "other": "timestamp" if kind == "date" else draw.choice(list(TYPES)), "folder": kind}
    session.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS" if kind == "date" else "INT96")

    def term():
        name, op = draw.choice(list(kinds)), draw.choice([*COMPARE, "in", "not in", "not in"])
        held, others = TYPES[kinds[name]]
        values = draw.choices([*held, *others, None], k=draw.randint(1, 3))
        return name, op, values[0] if op in COMPARE else values

    def column(name):
        values = [*TYPES[kinds[name]][0], None]
        which = F.pmod(F.hash("id", F.lit(name)), F.lit(len(values)))
        return F.array(*(literal(value).cast(kinds[name]) for value in values))[which].alias(name)

    chosen = map(column, kinds)
    table = session.range(0, ROWS, 1, 2).select(F.lit(1.0).alias("x"), F.col("id").alias("label"), *chosen)
    table.write.partitionBy("folder").parquet(path)

    shapes = [[1]] * 24 + [[2], [1, 1], [2, 1]] * 4  # the terms in each alternative
    filters, answers = [[[term() for _ in range(size)] for size in shape] for shape in shapes], {}
    for number, groups in enumerate(filters):
        try:
            answers[number] = rows_fitted(ParquetSource(session, path, filter=groups))
        except InputError:
            assert kind == "boolean", groups  # to Spark, such a folder's name is text
    assert len(answers) >= 15
    verdicts = [
        reduce(operator.or_, (reduce(operator.and_, (in_spark(*t) for t in g)) for g in filters[n])) for n in answers
    ]
    rows = session.read.parquet(path).select("label", *verdicts).collect()
    for at, (number, ours) in enumerate(answers.items(), 1):
        assert ours == sorted(row[0] for row in rows if row[at]), filters[number]


FOLDERS = ["", "k=1/", "k=2/", "k=__HIVE_DEFAULT_PARTITION__/", "_tmp/", ".k=3/", "k=1/_temporary/0/", "old/", "j=1/"]
FILES = ["a.parquet", "b", "_c.parquet", ".d.parquet", "e.parquet._COPYING_", "_metadata", "_f=1", "_common_metadata"]


@settings(ON_SPARK, max_examples=20)
@given(st.lists(st.tuples(st.sampled_from(FOLDERS), st.sampled_from(FILES)), max_size=3), st.sampled_from(FOLDERS[:2]))
def test_generated_listings(spark, tmp_path_factory, others, home):
    root = tmp_path_factory.mktemp("listing")
    for number, (folder, name) in enumerate([(home, "0.parquet"), *others]):
        (root / folder).mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(numbered(2, 2 * number)), root / folder / name)
    try:
        ours = rows_fitted(ParquetSource(spark, root))
    except InputError as refusal:
        assert "Hive partitions" in str(refusal) and any(folder != home for folder, _ in others)
    else:
        assert ours == sorted(row.label for row in spark.read.parquet(str(root)).collect())


def test_a_date_partition_may_still_be_compared_as_text(spark, tmp_path):
    for number, day in enumerate(["2020-01-01", "2020-01-02"]):
        write_parquet(tmp_path / f"day={day}", numbered(1, number))
    for each in (
        pc.field("day") == "2020-01-02",
        pc.field("day") == DAYS[0],
        [("DAY", ">", np.datetime64("2020-01-01"))],
    ):
        assert rows_fitted(ParquetSource(spark, tmp_path, filter=each)) == [1]


def test_a_column_that_a_file_lacks_is_null_to_a_filter(spark, tmp_path):
    pq.write_table(pa.table(numbered(2, k=[1.0, 2.0])), tmp_path / "a.parquet")
    pq.write_table(pa.table(numbered(2, 2)), tmp_path / "b.parquet")
    assert rows_fitted(ParquetSource(spark, tmp_path, filter=[("k", "not in", [1])])) == [1]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("checker", ["pyarrow's, if it has one", "ours"])
def test_no_flipped_bit_in_a_page_gives_other_rows(spark, tmp_path, monkeypatch, checker):
    if checker == "ours":
        monkeypatch.setattr(row_groups, "PYARROW_VERIFIES", False)
        monkeypatch.setattr(row_groups, "_AS_SPARK_READS", {})
    spark.range(0, 300, 1, 1).selectExpr("sin(id) AS x", "cos(id) AS label").write.parquet(str(tmp_path / "t"))
    [file] = (tmp_path / "t").glob("part-*")
    original, expected, refusals = file.read_bytes(), rows_fitted(ParquetSource(spark, file)), 0
    pages = sum(pq.read_metadata(file).row_group(0).column(j).total_compressed_size for j in range(2))
    for position in [*range(4, 60), *range(60, 4 + pages, 7)]:
        file.write_bytes(
            original[:position] + bytes([original[position] ^ 1 << position % 8]) + original[position + 1 :]
        )
        try:
            assert rows_fitted(ParquetSource(None, file)) == expected
        except InputError as error:
            refusals += file.name in str(error)
    assert refusals > pages / 8
    with pytest.raises(InputError, match="not a readable Parquet file"):
        SubsampledElasticNet(featuresCols=["x"]).fit(ParquetSource(spark, file))


def test_only_files_that_databricks_committed_count(tmp_path):
    folder = tmp_path / "k=1"
    folder.mkdir()
    names = [f"part-0000{n}-tid-{tid}-abc-1-c000.snappy.parquet" for n, tid in enumerate([11, 22, 22, 33, 44])]
    for number, name in enumerate(names):
        pq.write_table(pa.table(numbered(1, number)), folder / name)
    (folder / "_committed_11").write_text(json.dumps({"added": names[:1], "removed": []}))
    (folder / "_committed_22").write_text(json.dumps({"added": names[1:2], "removed": names[:1]}))  # one task ran twice
    for started in (11, 22, 33):  # 33 never committed, and the markers of 44 have been vacuumed
        (folder / f"_started_{started}").touch()
    assert rows_fitted(ParquetSource(None, tmp_path)) == [1, 4]
    (folder / "_committed_33").write_text('{"added": [')
    with pytest.raises(InputError, match=r"Cannot tell which files .*_committed_33 commits"):
        ParquetSource(None, tmp_path)


class TestThePlaceIsSparks:
    def test_the_default_filesystem_and_its_mounts(self, spark, tmp_path):
        write_parquet(tmp_path / "here", numbered(2))
        write_parquet(tmp_path / "there", numbered(2, 10))
        other = spark.newSession()
        other.conf.set("fs.defaultFS", "viewfs://elsewhere")
        other.conf.set(f"fs.viewfs.mounttable.elsewhere.link.{tmp_path}/here", (tmp_path / "there").as_uri())
        for path in (f"{tmp_path}/here", f"viewfs://elsewhere{tmp_path}/here"):
            assert rows_fitted(ParquetSource(other, path)) == [10, 11]
        assert rows_fitted(ParquetSource(other, f"file:{tmp_path}/here")) == [0, 1]
        with pytest.raises(InputError, match="no filesystem for viewfs://elsewhere"):
            ParquetSource(other, tmp_path)

    def test_connect_reads_the_servers_disk(self, connect, tmp_path):
        """/proc/self is one path that leads elsewhere in the server's process."""
        write_parquet(tmp_path / "table", numbered(2))
        assert rows_fitted(ParquetSource(connect, f"file:{tmp_path}/table")) == [0, 1]
        with (
            (tmp_path / "table/part-00000.parquet").open() as file,
            pytest.raises(InputError, match=r"Spark (reads|cannot)"),
        ):
            rows_fitted(ParquetSource(connect, f"file:/proc/self/fd/{file.fileno()}"))

    def test_a_relative_path_that_spark_would_find_elsewhere(self, spark, tmp_path, monkeypatch):
        write_parquet(tmp_path / "docs", numbered(2))
        monkeypatch.chdir(tmp_path)
        with pytest.raises(InputError, match=r"to Spark, but .* to Python"):
            ParquetSource(spark, "docs")

    @pytest.mark.parametrize(
        ("path", "inner"),
        [
            ("s3a://bucket/t", "bucket/t"),
            ("gs://bucket/t#1/", "bucket/t#1"),
            ("hdfs://namenode:8020/data/t", "/data/t"),
            ("hdfs://service/data/t", "/data/t"),
            ("abfss://container@account.dfs.core.windows.net/t", "container/t"),
            ("file:/data/t", "/data/t"),
            ("bucket/t", "bucket/t"),
        ],
    )
    def test_a_host_beside_a_filesystem(self, path, inner):
        assert for_arrow(None, path, fs.LocalFileSystem()).key == inner
